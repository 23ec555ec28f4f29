"""The effect of each covariate in each entity, such as a species, as sentences and a heat map."""

from collections.abc import Iterator

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.ingest.nouns import capitalize_phrase
from sidefill.queries.effects.entity_effects import EntityEffects
from sidefill.queries.effects.sentences import format_copula
from sidefill.report.findings import Findings
from sidefill.report.formatting import Column, build_table, join_phrases
from sidefill.schemas.report import Section, TableCell

_MAX_HEADLINE_IDS, _MAX_NAMED_IDS, _MAX_SENTENCES = 4, 10, 8
_MAX_TABLE_ENTITIES, _MAX_TABLE_TERMS = 25, 7
# Without a discovery, a term is mentioned if more intervals than both of these exclude 0.
# The fraction is twice the false positive rate.
_MAX_NULL_COUNT, _MAX_NULL_FRACTION = 3, 0.1
_SYMBOLS = (("", "△", "▲"), ("", "▽", "▼"))  # by sign, then by evidence


def describe_entity_effects(findings: Findings, is_brief: bool = False) -> Iterator[str]:
    """Yield a sentence for each term, in order of the number of its discoveries."""
    if (effects := findings.entity_effects) is None:
        return
    ids = np.array(findings.fit.description.sides[effects.axis].ids, object)[effects.indices]
    noun, subject = findings.names.sides[effects.axis], format_copula(findings.names.value)
    max_ids = _MAX_HEADLINE_IDS if is_brief else _MAX_NAMED_IDS
    for term in _sort_terms(effects):
        condition, is_positive = effects.terms[term].text.condition, effects.effect_size[term] > 0
        order = np.argsort(effects.q_value[term], kind="stable")
        discoveries = order[effects.is_discovery[term, order]]
        weaker = order[(effects.is_significant & ~effects.is_discovery)[term, order]]
        weaker_text = _describe_directions(ids[weaker], is_positive[weaker], max_ids)
        if len(discoveries) == len(ids) and len(set(is_positive)) == 1:
            direction = "higher" if is_positive[0] else "lower"
            yield f"{condition}, {subject} {direction} for all {noun.format_count(len(ids))}."
        elif len(discoveries):
            text = _describe_directions(ids[discoveries], is_positive[discoveries], max_ids)
            rest = f"it affects {len(weaker):,} more" if is_brief else f"{subject} {weaker_text}"
            suffix = f" With weaker evidence, {rest}." if len(weaker) else ""
            yield f"{condition}, {subject} {text}.{suffix}"
        elif len(weaker) > max(_MAX_NULL_COUNT, _MAX_NULL_FRACTION * len(ids)):
            yield f"{condition}, {findings.names.value or 'values'} may be {weaker_text}."


def build_entity_effect_sections(findings: Findings) -> Iterator[Section]:
    if (effects := findings.entity_effects) is None or not effects.is_significant.any():
        return
    noun, labels = findings.names.sides[effects.axis], findings.fit.description.sides[effects.axis]
    terms = _sort_terms(effects)[:_MAX_TABLE_TERMS]
    evidence = effects.is_significant.astype(int) + effects.is_discovery
    entities = np.arange(len(effects.indices))
    if len(entities) > _MAX_TABLE_ENTITIES:
        strongest = evidence[terms].max(axis=0)
        order = np.lexsort((effects.q_value[terms].min(axis=0), -strongest))
        entities = order[: np.clip(np.count_nonzero(strongest), 1, _MAX_TABLE_ENTITIES)]
    shades = effects.effect_size / np.abs(effects.effect_size[np.ix_(terms, entities)]).max()
    ids = [labels.ids[index] for index in effects.indices[entities]]
    columns = [Column(capitalize_phrase(noun.singular), ids)]
    for term in terms:
        pairs = zip(shades[term, entities].tolist(), evidence[term, entities], strict=True)
        cells = [
            TableCell(text=_SYMBOLS[shade < 0][strength], shade=round(shade, 2))
            for shade, strength in pairs
        ]
        text = effects.terms[term].text
        columns.append(Column(text.short_label or text.label, cells))
    notes = [
        f"▲ and ▼ pass a false discovery rate of {thresholds.FALSE_DISCOVERY_RATE:.0%}. "
        f"△ and ▽ have an interval that excludes 0, but among so many {noun.plural} some of those "
        "are false positives."
    ]
    if len(entities) < len(labels.ids):
        total = noun.format_count(len(effects.indices))
        notes.append(f"Shown are the {len(entities)} with the strongest evidence, of {total}.")
    if len(terms) < len(effects.terms):
        notes.append(f"Of {len(effects.terms)} comparisons, the strongest {len(terms)} are shown.")
    yield Section(
        id="moves",
        title=f"Which covariate affects which {noun.singular}",
        about="Blue is higher, and orange is lower. The deeper the colour, the larger the effect.",
        points=[*describe_entity_effects(findings)][:_MAX_SENTENCES],
        table=build_table(columns),
        notes=notes,
    )


def _describe_directions(ids: Array, is_positive: Array, max_ids: int) -> str:
    groups = {"higher": ids[is_positive].tolist(), "lower": ids[~is_positive].tolist()}
    return ", and ".join(
        f"{direction} for {join_phrases(members, max_ids)}"
        for direction, members in groups.items()
        if members
    )


def _sort_terms(effects: EntityEffects) -> Array:
    return np.lexsort((-effects.is_significant.sum(axis=1), -effects.is_discovery.sum(axis=1)))
