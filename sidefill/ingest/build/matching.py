"""Align one axis of Y with its covariate table, by id or by position."""

import difflib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.build.records import Entities
from sidefill.ingest.reporting import Suggestion, create_error, report_issue, require_distinct
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import ID_SEPARATOR, quote_list, quote_text
from sidefill.ingest.text.labels import have_same_signs, normalize_case, normalize_id

MATCH_RULES = ("exact", "case", "spelling", "prefix")  # from the strictest
_MAX_TYPO_SEARCHES, _MAX_TYPO_CANDIDATES = 50, 1000


class Axis(NamedTuple):
    """Y's rows or columns, as a covariate table is matched to them."""

    name: str
    entities: Entities
    is_long: bool = False  # Then two spellings may be one entity.
    dropped_ids: Collection[str] = ()  # X or Z does not add these back.
    header: str | None = None  # of its id column

    @property
    def size(self) -> int:
        return len(self.entities.ids)

    @property
    def explicit_ids(self) -> list[str]:
        return self.entities.ids if self.entities.has_ids else []


class Alignment(NamedTuple):
    ids: list[str]  # Y's, followed by those that only the table has
    y_indices: Array  # for each of Y's entities, its index in `ids`
    table_rows: Array  # for each of `ids`, its row in the table, or -1

    def rename_table_rows(self, table_ids: list[str]) -> list[str]:
        """Return the table's ids in Y's spelling."""
        renamed = dict(zip(self.table_rows.tolist(), self.ids, strict=True))
        return [renamed.get(row, id_) for row, id_ in enumerate(table_ids)]


def align_table(
    axis: Axis, table_ids: list[str] | None, size: int, schema: ReadSchema
) -> Alignment:
    require_distinct(table_ids or [], f"The ids of {schema.name}")
    ids, identity = axis.entities.ids, np.arange(axis.size)
    if schema.match == "position":
        if size != axis.size:
            raise create_error(
                "unmatched_ids",
                f"there are covariates for {size}, but y has {axis.size} {axis.name}s. For an n×q "
                "y, x is n×p and z is k×q, or else they share y's ids.",
            )
        return Alignment(axis.explicit_ids or table_ids or ids, identity, identity)
    if table_ids is None:
        message = "there are no ids to match."
        raise create_error("unmatched_ids", message, Suggestion("", "match", "position"))
    if (keys := choose_join_keys(axis, table_ids, schema.match or "exact")) != ids:
        distinct_keys, codes = np.unique(keys, return_inverse=True)
        rows = _find_rows(axis._replace(is_long=True), distinct_keys.tolist(), table_ids, schema)
        _report_unmatched(distinct_keys[rows < 0].tolist(), [], axis)
        return Alignment(ids, identity, rows[codes])
    rows = _find_rows(axis, ids, table_ids, schema)
    unused = np.setdiff1d(np.arange(size), rows).tolist()
    added_rows = np.array(
        [row for row in unused if table_ids[row] not in axis.dropped_ids], np.intp
    )
    added = [table_ids[row] for row in added_rows]
    _report_unmatched([ids[index] for index in np.flatnonzero(rows < 0)], added, axis)
    if added:
        message = f"ids that y lacks are added as unobserved {axis.name}s: {quote_list(added)}."
        report_issue("unobserved_ids", message)
    # Ids of a long Y that match the same row are one entity, under its first spelling.
    targets = np.where(rows < 0, size + identity, rows)
    _, first_indices, inverse = np.unique(targets, return_index=True, return_inverse=True)
    kept = np.sort(first_indices)
    return Alignment(
        [ids[index] for index in kept] + added,
        np.searchsorted(kept, first_indices[inverse]),
        np.concatenate([rows[kept], added_rows]),
    )


def match_ids(ids: list[str], table_ids: list[str], loosest_rule: str) -> list[list[int]]:
    """Return the rows that match each id, under the strictest rule that finds any."""
    matches: list[list[int]] = [[] for _ in ids]
    for rule in MATCH_RULES[: MATCH_RULES.index(loosest_rule) + 1]:
        if all(matches):
            break
        normalizers: dict[str, Callable[[str], str]] = {"exact": str, "case": normalize_case}
        normalize = normalizers.get(rule, normalize_id)
        keys, table_keys = list(map(normalize, ids)), list(map(normalize, table_ids))
        if rule == "prefix":
            keys, table_keys = _strip_prefixes(keys, table_keys)
        # A respelling of an id that already has its match is another entity.
        used = {row for rows in matches for row in rows} if rule in MATCH_RULES[2:] else set()
        rows_by_key = defaultdict(list)
        for row, key in enumerate(table_keys):
            if row not in used:
                rows_by_key[key].append(row)
        for id_, key, rows in zip(ids, keys, matches, strict=True):
            candidates = [] if rows else rows_by_key.get(key, [])
            rows += [
                row for row in candidates if rule == "exact" or have_same_signs(id_, table_ids[row])
            ]
    return matches


def _strip_prefixes(first: list[str], second: list[str]) -> tuple[list[str], list[str]]:
    """Remove the letters that start all of one list's keys, as from site_7 to 7."""
    prefixes = [os.path.commonprefix(keys).partition(" ")[0] for keys in (first, second)]  # noqa: RUF071
    shorter, longer = sorted(prefixes, key=len)
    if not longer.endswith(shorter):
        return first, second
    return [key[len(prefixes[0]) :] for key in first], [key[len(prefixes[1]) :] for key in second]


def choose_join_keys(axis: Axis, table_ids: list[str], rule: str) -> list[str]:
    """Return Y's ids, or the part of each id by which the table is keyed."""
    parts = list(axis.entities.parts.values())
    if len(parts) < 2:
        return axis.entities.ids
    without_trait = list(map(ID_SEPARATOR.join, zip(*parts[:-1], strict=True)))
    candidates = [axis.entities.ids, *parts, without_trait]
    return max(candidates, key=lambda keys: sum(map(bool, match_ids(keys, table_ids, rule))))


def _find_rows(axis: Axis, ids: list[str], table_ids: list[str], schema: ReadSchema) -> Array:
    matches = match_ids(ids, table_ids, schema.match or "exact")
    unmatched = [id_ for id_, rows in zip(ids, matches, strict=True) if not rows]
    if 2 * len(unmatched) >= len(ids):
        may_align = len(table_ids) == axis.size
        raise create_error(
            "unmatched_ids",
            f"these {axis.name} ids of y are not here: {quote_list(unmatched)}. The ids here "
            f"include {quote_list(table_ids[:3])}. Add the missing ones, or correct their "
            "spelling.",
            Suggestion("Are they in the same order?", "match", "position") if may_align else None,
        )
    first_rows = [rows[0] if rows else -1 for rows in matches]
    use_counts = Counter(first_rows)
    ambiguous = {
        id_: [table_ids[row] for row in rows]
        for id_, rows in zip(ids, matches, strict=True)
        if rows and id_ != table_ids[rows[0]]
        if len(rows) > 1 or (use_counts[rows[0]] > 1 and not axis.is_long)
    }
    if ambiguous:
        others = list(dict.fromkeys(id_ for candidates in ambiguous.values() for id_ in candidates))
        raise create_error(
            "unmatched_ids",
            f"these {axis.name} ids match only in another spelling, and then more than once: "
            f"{quote_list(list(ambiguous))} in y, and {quote_list(others)} here. Spell them alike.",
            Suggestion("Do they differ?", "match", "exact"),
        )
    return np.array(first_rows)


def _report_unmatched(unmatched: list[str], added: list[str], axis: Axis) -> None:
    if not unmatched:
        return
    message = f"these {axis.name} ids of y are not here, so their covariates are missing"
    message = f"{message}: {quote_list(unmatched)}."
    if pairs := _find_typos(unmatched[:_MAX_TYPO_SEARCHES], added[:_MAX_TYPO_CANDIDATES]):
        examples = (
            f"{quote_text(id_)} in y and {quote_text(other)} here" for id_, other in pairs[:5]
        )
        message += (
            f" Are these one id in two spellings? Then spell them alike: {', '.join(examples)}."
        )
    report_issue("unmatched_ids", message)


def _find_typos(ids: list[str], candidates: list[str]) -> list[tuple[str, str]]:
    """Pair similar ids. Those that differ only in their digits are different entities."""
    by_key = {normalize_id(candidate): candidate for candidate in candidates}
    by_digits = {re.sub(r"\D", "", key): key for key in by_key if re.search(r"\d", key)}
    pairs = []
    for id_ in ids:
        key = normalize_id(id_)
        similar = difflib.get_close_matches(key[:60], by_key, n=1, cutoff=0.8)
        similar = [other for other in similar if re.sub(r"\d", "", other) != re.sub(r"\d", "", key)]
        candidates_by_rank = [key, by_digits.get(re.sub(r"\D", "", key), key), *similar]
        pairs += [(id_, by_key[other]) for other in candidates_by_rank if other in by_key][:1]
    return pairs
