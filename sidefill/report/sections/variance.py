"""An experiment's variance components, or the decomposition of any other table's variance."""

from collections.abc import Iterator, Sequence

import numpy as np

from sidefill.assessment.formatting import format_number
from sidefill.core.predictive.variance_components import RESIDUAL_TERM
from sidefill.report.findings import Findings
from sidefill.report.formatting import (
    Column,
    NumberColumn,
    build_bar_column,
    build_table,
    format_interval_name,
    format_range,
    join_phrases,
)
from sidefill.schemas.experiments import Variances
from sidefill.schemas.queries import Effects
from sidefill.schemas.report import Section

_MIN_COVARIATE_FRACTION = 0.005


def build_variance_sections(findings: Findings) -> Iterator[Section]:
    if findings.analysis:
        yield _build_component_section(findings, findings.analysis.variances)
    elif findings.effects and findings.has_common_unit:
        yield _build_fraction_section(findings, findings.effects)


def _build_component_section(findings: Findings, variances: Variances) -> Section:
    bounds = zip(variances.lower, variances.upper, strict=True)
    columns = [
        Column("Random effect", variances.components),
        NumberColumn("Variance", list(map(format_number, variances.variance))),
        NumberColumn(
            format_interval_name(variances.level),
            [format_range(*pair, 0) for pair in bounds],
            is_minor=True,
        ),
        NumberColumn("Sd", list(map(format_number, variances.sd))),
        *_build_share_columns(variances.variance),
    ]
    # The heritability is that of the main trait, and is meaningless for a few fixed entries.
    has_random_entries = findings.design and findings.design.entry in variances.components
    has_heritability = has_random_entries and findings.main_trait in (None, variances.trait)
    return Section(
        id="variances",
        title="Variance components",
        about="Posterior medians. The residual is the error of a single observation. Fixed "
        "effects, such as treatments, are not part of the total.",
        table=build_table(columns),
        notes=list(_describe_heritability(findings)) if has_heritability else [],
    )


def _build_share_columns(variances: list[float]) -> list[Column]:
    texts = [f"{value}%" if value else "under 1%" for value in apportion_total(variances, 100)]
    return [
        NumberColumn("Share", texts),
        build_bar_column(np.divide(variances, sum(variances) or 1)),
    ]


def _describe_heritability(findings: Findings) -> Iterator[str]:
    effects, noun = findings.effects, findings.names.row
    if effects and effects.heritability and effects.terms and findings.purpose.name == "choose":
        yield f"The heritability of the {noun.plural}' means is {effects.heritability.mean:.2f}."


def _build_fraction_section(findings: Findings, effects: Effects) -> Section:
    fractions = _list_sources(findings, effects)
    percentages, notes = apportion_total([fraction for _, fraction, _ in fractions], 100), []
    for (label, fraction, parts), percentage in zip(fractions, percentages, strict=True):
        # Apportioning within the rounded whole keeps the parts from exceeding it.
        remainder = max(fraction - sum(parts.values()), 0)
        rounded = apportion_total([*parts.values(), remainder], percentage)
        if texts := [f"{name} {part}%" for name, part in zip(parts, rounded, strict=False) if part]:
            notes.append(f"{label}: the {percentage}% includes {join_phrases(texts)}.")
    notes += _describe_heritability(findings)
    has_id_parts = any(labels.parts for labels in findings.fit.description.sides)
    covariates = effects.shares.covariates
    if covariates and covariates.mean > _MIN_COVARIATE_FRACTION and not has_id_parts:
        notes.append(f"The covariates explain {covariates.mean:.0%} of the total.")
    columns = [
        Column("Source", [label for label, _, _ in fractions]),
        *_build_share_columns([fraction for _, fraction, _ in fractions]),
    ]
    return Section(
        id="shares", title="Sources of variance", table=build_table(columns), notes=notes
    )


def apportion_total(weights: Sequence[float], total: int) -> list[int]:
    """Split `total` into integers proportional to `weights`, by the largest remainder method."""
    exact = total * np.array(weights) / (sum(weights) or 1)
    rounded = np.floor(exact).astype(int)
    rounded[np.argsort(rounded - exact, kind="stable")[: total - rounded.sum()]] += 1
    return rounded.tolist()


def _list_sources(
    findings: Findings, effects: Effects
) -> list[tuple[str, float, dict[str, float]]]:
    """Return each source's label, its fraction and those of its parts. The sources sum to 1."""
    (rows, columns), shares = findings.names.sides, effects.shares
    parts: dict[str, dict[str, float]] = {name: {} for name, _ in shares}
    axis_nouns = {"row": rows.singular, "column": columns.singular, "cell": "single cells"}
    for name, parent in effects.term_parents.items():
        label = name
        if parent == "interaction":
            label = " × ".join(axis_nouns.get(factor, factor) for factor in name.split(" × "))
        parts[parent][label] = effects.terms[name].mean
    residual = parts["noise"].pop(RESIDUAL_TERM, shares.noise.mean)
    return [
        (f"Between {rows.plural}", shares.rows.mean, parts["rows"]),
        (f"Between {columns.plural}", shares.columns.mean, parts["columns"]),
        (
            f"Interaction of {rows.plural} with {columns.plural}",
            shares.interaction.mean,
            parts["interaction"],
        ),
        *(
            ("Spatial trend" if name == "surface" else f"Effect of {name}", fraction, {})
            for name, fraction in parts["noise"].items()
        ),
        ("Residual error", residual, {}),
    ]
