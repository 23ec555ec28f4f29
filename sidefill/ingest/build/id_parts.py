"""Describe the parts of composite ids, such as the site and the year of `Ames/2025`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from sidefill.core.arrays import Array
from sidefill.ingest.build.records import Entities
from sidefill.ingest.dataset import AXIS_NAMES, IdPart
from sidefill.ingest.factors import Factor
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.dates import is_date
from sidefill.ingest.text.formatting import format_id
from sidefill.ingest.text.headers import TIME_MEANINGS, get_meaning, is_treatment_header
from sidefill.ingest.text.labels import get_natural_sort_key, sort_chronologically, sort_numerically


def build_id_parts(
    entities: Entities,
    y_rows: Array,
    axis: int,
    level_orders: Mapping[str, list[str]],
    schema: ReadSchema,
) -> list[IdPart]:
    """An id of one column has a part only if it is a treatment, or a column's time or trait."""
    parts, is_single = list[IdPart](), len(entities.parts) == 1
    keys = dict(zip(entities.parts, schema.list_headers(AXIS_NAMES[axis]), strict=False))
    if is_single and len(entities.ids) == 1 and not keys:
        return []
    for name, labels in reversed(list(entities.parts.items())):
        used, meaning = {labels[row] for row in y_rows[y_rows >= 0]}, get_meaning(name)
        kind: Any = "time" if meaning in TIME_MEANINGS or all(map(is_date, used)) else "other"
        if meaning == "trait" and all(part.kind != "trait" for part in parts):
            kind = "trait"
        if keys.get(name) in schema.treatments or (axis == 1 and is_treatment_header(name)):
            kind = "treatment"
        if is_single and (kind == "other" or (axis == 0 and kind != "treatment")):
            return []
        if used <= set(order := level_orders.get(name, [])):
            levels = [level for level in order if level in used]
        else:
            levels = _sort_levels(used, kind, schema)
        index = {level: code for code, level in enumerate(levels)}
        codes = [index[labels[row]] if row >= 0 else -1 for row in y_rows.tolist()]
        parts.insert(0, IdPart(name=name, kind=kind, levels=levels, codes=codes))
    return parts


def extend_id_part(
    part: IdPart, new_entities: Iterable[Mapping[str, Any]], schema: ReadSchema
) -> IdPart:
    labels = [part.levels[code] if code >= 0 else "" for code in part.codes]
    labels += [format_id(entity.get(part.name)) for entity in new_entities]
    levels = list(dict.fromkeys([*part.levels, *filter(None, labels)]))
    is_dose = part.kind == "treatment" and part.levels == sort_numerically(part.levels)
    if (part.kind == "time" or is_dose) and len(levels) > len(part.levels):
        levels = _sort_levels(levels, part.kind, schema)
    codes = Factor.from_labels(labels).sort_levels(lambda _: levels).codes
    return part.model_copy(update={"levels": levels, "codes": codes.tolist()})


def _sort_levels(levels: Collection[str], kind: str, schema: ReadSchema) -> list[str]:
    if kind == "time" or (kind == "treatment" and all(map(is_date, levels))):
        return sort_chronologically(levels, schema.day_first)
    if kind == "treatment":
        return sort_numerically(levels)
    return sorted(levels, key=get_natural_sort_key)
