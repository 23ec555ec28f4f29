"""List the ids and levels that added observations introduced, which may be typing errors."""

from difflib import get_close_matches

from sidefill.ingest.dataset import Description
from sidefill.ingest.text.labels import find_labels, normalize_id
from sidefill.schemas.preview import LabelKind, NewLabel, NewLabels

_MAX_LISTED, _MAX_COMPARED = 10, 5000
_MIN_SIMILARITY = 0.7


def list_new_labels(base: Description, extended: Description) -> list[NewLabels]:
    base_labels, groups = _collect_labels(base), []
    for (kind, name), labels in _collect_labels(extended).items():
        known = base_labels.get((kind, name), [])
        known_set = set(known)
        if new := [label for label in labels if label not in known_set]:
            listed = [
                NewLabel(label=label, similar=_find_similar(label, known))
                for label in new[:_MAX_LISTED]
            ]
            groups.append(NewLabels(kind=kind, name=name, count=len(new), labels=listed))
    return groups


def _collect_labels(description: Description) -> dict[tuple[LabelKind, str | None], list[str]]:
    levels = description.categories | {column.name: column.levels for column in description.context}
    return {
        ("row", None): description.rows.ids,
        ("column", None): description.columns.ids,
        **{("level", name): labels for name, labels in levels.items()},
    }


def _find_similar(label: str, known: list[str]) -> str | None:
    [index] = find_labels([label], known, normalize_id)
    if index >= 0:
        return known[index]
    matches = get_close_matches(label, known[:_MAX_COMPARED], 1, _MIN_SIMILARITY)
    return matches[0] if matches else None
