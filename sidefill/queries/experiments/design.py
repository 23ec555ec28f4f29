"""The factors of a fit's experimental design, from its ids, covariates and categories."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, is_nested
from sidefill.core.terms.experiment import has_replicates
from sidefill.core.terms.strata import FactorKind
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES, IdPart
from sidefill.ingest.nouns import Noun, get_main_trait, list_id_headers
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.stored_fit import StoredFit


@dataclass(frozen=True, eq=False)
class EntityFactor:
    """A factor that has one level for each row, or for each column."""

    name: str
    kind: FactorKind
    axis: int
    levels: list[str]
    codes: Array  # (entities,) indices into `levels`, or −1 where unknown
    aliases: tuple[str, ...] = ()


class Design(NamedTuple):
    factors: list[EntityFactor]
    attributes: list[EntityFactor]  # further categories, which are modeled only if a query asks
    trait_factor: EntityFactor | None
    main_trait: str | None
    has_replicates: bool

    @property
    def entry(self) -> str | None:
        """The name of the varieties. Rows that receive a treatment are units instead."""
        entries = [factor.name for factor in self.select_fixed([]) if factor.kind == "entry"]
        return entries[0] if entries else None

    @property
    def treatments(self) -> list[str]:
        return [factor.name for factor in self.factors if factor.kind == "treatment"]

    @property
    def environments(self) -> list[str]:
        return [factor.name for factor in self.factors if factor.kind in ("site", "season")]

    @property
    def traits(self) -> list[str]:
        return self.trait_factor.levels if self.trait_factor else []

    def find_factors(self, names: list[str]) -> list[EntityFactor]:
        """An exact name takes precedence over an alias, and over a difference in case."""
        known = self.factors + self.attributes
        lookup = {key.casefold(): f for f in reversed(known) for key in (f.name, *f.aliases)}
        lookup |= {factor.name: factor for factor in reversed(known)}
        factors = []
        for name in names:
            if (factor := lookup.get(name) or lookup.get(name.casefold())) is None:
                raise InputError(
                    f"by has {quote_text(name)}, which is not a factor. The factors are "
                    f"{quote_list([factor.name for factor in known])}.",
                    code="unknown_name",
                )
            factors.append(factor)
        if len(set(factors)) < len(factors):
            raise InputError("by names a factor twice.", code="invalid_argument")
        return factors

    def select_fixed(self, by: list[EntityFactor]) -> list[EntityFactor]:
        """Entries are random if they are nested in a fixed factor, as subjects are in a diet."""
        fixed = [f for f in self.factors if f.kind == "treatment" or f in by]
        fixed += [factor for factor in self.attributes if factor in by]
        for entry in self.factors:
            if entry.kind == "entry" and entry not in by:
                parents = [f.codes for f in fixed if f.axis == entry.axis]
                if not any(is_nested(entry.codes, codes) for codes in parents):
                    fixed.insert(0, entry)
        return fixed

    def resolve_trait(self, trait: str | None) -> str | None:
        name = self.main_trait if trait is None else trait
        if name in self.traits or (name is None and not self.traits):
            return name
        if not self.traits:
            raise InputError("Y has one trait, so omit trait.", code="invalid_argument")
        raise InputError(f"Set trait to one of {quote_list(self.traits)}.", code="invalid_argument")


def describe_design(fit: StoredFit) -> Design:
    labels, reading = fit.description.columns, fit.reading
    factors, attributes = _list_id_factors(fit, 0)
    columns, trait_factor, main_trait = _list_id_factors(fit, 1)[0], None, None
    if part := labels.find_part("trait"):
        trait_factor = _convert_part(part, 1)
        main_trait = get_main_trait(labels) or part.levels[0]
    elif fit.predictive.has_separate_scales and reading.get("y_layout") != "long":
        codes = np.full(len(labels.ids), -1)
        codes[fit.numeric_columns] = np.arange(len(fit.numeric_columns))
        trait_factor, columns = EntityFactor("trait", "treatment", 1, fit.numeric_ids, codes), []
        main_trait = fit.numeric_ids[0] if len(fit.numeric_ids) == 1 else None
    id_names = {factor.name for factor in factors + columns + attributes}
    for factor in _iterate_categories(fit):
        if factor.name not in id_names:
            is_treatment = (reading.get("roles") or {}).get(factor.name) == "treatment"
            (factors if is_treatment else attributes).append(factor)
    factors = [factor for factor in factors + columns if np.ptp(factor.codes)]
    is_replicated = fit.raw_observations is not None and has_replicates(fit.raw_observations)
    return Design(factors, attributes, trait_factor, main_trait, is_replicated)


def _list_id_factors(fit: StoredFit, axis: int) -> tuple[list[EntityFactor], list[EntityFactor]]:
    """Return the factors, and the attributes, which the parts of an entry's id are."""
    labels = fit.description.sides[axis]
    parts = [_convert_part(part, axis) for part in labels.parts if part.kind != "trait"]
    if labels.parts and (axis or labels.find_part("treatment")):
        return parts, []
    noun = fit.names.sides[axis]
    whole = EntityFactor(
        name="/".join(list_id_headers(fit.description, axis)) or noun.singular,
        kind="site" if axis else "entry",
        axis=axis,
        levels=labels.ids,
        codes=np.arange(len(labels.ids)),
        aliases=(*noun, AXIS_NAMES[axis], f"{AXIS_NAMES[axis]}s"),
    )
    return [whole], [replace(part, kind="treatment") for part in parts]


def _convert_part(part: IdPart, axis: int) -> EntityFactor:
    """An occasion, such as a week, is fixed like a treatment. A season is random."""
    kind: FactorKind = "treatment"
    if part.kind == "other":
        kind = "site" if axis else "entry"
    elif part.kind == "time" and part.is_season:
        kind = "season"
    aliases = Noun.from_any_header(part.name)
    return EntityFactor(part.name, kind, axis, part.levels, np.array(part.codes), aliases)


def _iterate_categories(fit: StoredFit) -> Iterator[EntityFactor]:
    """Yield the categorical covariates of both axes, and the categorical columns of Y."""
    for axis, labels in enumerate(fit.description.sides):
        encoded = fit.source.get("xz"[axis])
        for index, covariate in enumerate(labels.encoding):
            if covariate.kind == "category" and encoded is not None:
                is_level = encoded[:, labels.sources == index] == 1
                codes = np.where(is_level.any(axis=1), is_level.argmax(axis=1), -1)
                yield EntityFactor(covariate.name, "treatment", axis, covariate.levels, codes)
    for id_, levels in fit.description.categories.items():
        if fit.categories:
            is_selected = fit.categories.columns == fit.description.columns.position[id_]
            codes = np.full(fit.observed.shape[0], -1)
            codes[fit.categories.rows[is_selected]] = fit.categories.values[is_selected]
            yield EntityFactor(id_, "treatment", 0, levels, codes)
