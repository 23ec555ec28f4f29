"""Find the rows and columns that summarize the others. A name is not enough: SE may be Sweden."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.preprocessing.sums import SumConstraint
from sidefill.ingest.build.records import Records
from sidefill.ingest.reporting import report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import ID_SEPARATOR, quote_list
from sidefill.ingest.text.labels import normalize_id
from sidefill.ingest.text.tokens import Kind

_SCOPE = r"((grand|overall|trial|site|row|col(umn)?|general|test|all) )?"
_NAMES = {
    "mean": r"means?|average|avg|mittel(wert)?|moyenne|promedio",
    "total": r"(sub)?totals?|sums?|summe",
    "rank": r"rank(ing)?",
    "median": r"median",
    "min": r"min(imum)?",
    "max": r"max(imum)?",
    "sd": r"s ?d|std( ?dev)?|st ?dev|standard deviation",
    "se": r"s ?e( ?m)?|std ?err(or)?|standard error",
    "cv": r"c ?v",
    "count": r"n|count|n ?obs",
    "other": r"l ?s ?d|h ?s ?d|c ?d|sed|mse|p( ?value)?|f( ?(value|test|prob))?|prob|range|h2|"
    r"significance|heritability|r2|df|error|percent|ci",
}
_MARGIN_NAME = re.compile(r"all|overall|combined|across \w+")
_INTERIOR_STEMS = ("mean", "ave", "avg", "tot", "sum", "rank", "mittel", "moyenne", "promedio")
_INTERIOR_NAME = re.compile("|".join(_INTERIOR_STEMS), re.IGNORECASE)
# These need no proof at the end of a table. LSD alone is also a drug.
_EVIDENT_NAME = re.compile(
    r"(?i)mean|average|lsd.*\d|l\.s\.d|cv ?\(?%|p.?value|signific|heritab|0[.,]05"
)
_FORMULAS: dict[str, Callable[[Array], Array]] = {
    "mean": lambda rows: np.nanmean(rows, axis=0),
    "total": lambda rows: np.nansum(rows, axis=0),
    "median": lambda rows: np.nanmedian(rows, axis=0),
    "min": lambda rows: np.nanmin(rows, axis=0),
    "max": lambda rows: np.nanmax(rows, axis=0),
    "sd": lambda rows: np.nanstd(rows, axis=0, ddof=1),
    "se": lambda rows: np.nanstd(rows, axis=0, ddof=1) / np.isfinite(rows).sum(axis=0) ** 0.5,
    "cv": lambda rows: 100 * np.nanstd(rows, axis=0, ddof=1) / np.nanmean(rows, axis=0),
    "count": lambda rows: np.isfinite(rows).sum(axis=0),
}
_MAX_NAME_LENGTH, _MAX_TRAILING_COUNT, _MAX_CANDIDATE_COUNT = 40, 12, 200
_MAX_PIVOTED_CELLS = 10**6


class _Statistic(NamedTuple):
    kind: str
    is_whole_name: bool  # as in `Mean`, and not in `Mean yield`


def _parse_statistic(name: str, is_trailing: bool = True) -> _Statistic | None:
    """Only sums, means and ranks are expected inside a table."""
    if len(name) > _MAX_NAME_LENGTH:
        return None
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    text = " ".join(re.findall(r"[^\W_]+", spaced.casefold()))
    if is_trailing and _MARGIN_NAME.fullmatch(text):
        return _Statistic("margin", True)
    for template, is_whole in (
        (rf"^{_SCOPE}({{}})( (at )?(p )?[\d ]+)?$", True),
        (r"\b({})\b", False),
    ):
        for kind in list(_NAMES)[: None if is_trailing else 3]:
            if re.search(template.format(_NAMES[kind]), text):
                return _Statistic(kind, is_whole)
    return _Statistic("other", False) if is_trailing and "%" in name else None


def is_evident_statistic(name: str) -> bool:
    statistic = _parse_statistic(name)
    return bool(statistic and statistic.is_whole_name and _EVIDENT_NAME.search(name))


def _is_sum_or_mean(name: str) -> bool:
    return _parse_statistic(name, False) in (("mean", True), ("total", True))


def _get_numbers(table: RawTable) -> Array:
    """The decimal mark is not inferred yet."""
    tokens = table.pool.tokens
    return np.fmin(tokens.point_values, tokens.comma_values)[table.cells]


def infer_total_row(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """Drop a last row of sums that has no id, or in a long table lacks one of its ids."""
    last, decided = table.shape[0] - 1, (schema.drop_rows or []) + (schema.keep_rows or [])
    if last < 3 or table.shape[1] < 3 or last in decided:
        return schema
    kinds = table.take_rows(slice(-4, None)).kinds[:, :8]
    lacks_id = (kinds[:-1] > Kind.NUMBER).all(axis=0) & (kinds[-1] == Kind.EMPTY)
    if lacks_id[0]:
        numbers = _get_numbers(table)[:, 1:]
        is_total = _follows_formula(numbers[-1], numbers[:-1], "margin")
    else:
        is_total = lacks_id.any() and _is_sum_or_mean(table.get_row_labels(last)[0])
    if not is_total:
        return schema
    message = "the last row is left out as a summary."
    return schema.drop_with_note("rows", [last], "summary_ignored", message)


def infer_record_summaries(
    records: Records, schema: ReadSchema, keys: Sequence[Collection[str]]
) -> ReadSchema:
    rows, columns = records.entities
    if not records.is_long:
        return infer_summaries(records.values, schema, keys)
    # With several traits, the first stands for all.
    trait_count, column_ids = records.values.shape[1], columns.ids
    if trait_count > 1:
        column_ids = [id_.rpartition(ID_SEPARATOR)[0] for id_ in columns.ids[::trait_count]]
    names = filter(_INTERIOR_NAME.search, rows.ids + column_ids)
    if len(rows.ids) * len(column_ids) > _MAX_PIVOTED_CELLS or not any(map(_is_sum_or_mean, names)):
        return schema
    cells = np.zeros((len(rows.ids), len(column_ids)), np.intp)
    cells[records.row_codes, records.column_codes[:, 0] // trait_count] = records.values.cells[:, 0]
    table = RawTable.from_cells(records.values.pool, cells).set_headers(column_ids)
    return infer_summaries(replace(table, ids=rows.ids), schema, keys)


def infer_summaries(
    table: RawTable, schema: ReadSchema, keys: Sequence[Collection[str]]
) -> ReadSchema:
    """`keys` has, for each axis to search, the ids that another table has. Those need proof."""
    labels = [table.ids or [], table.headers or []][: len(keys)]
    statistics = [_find_statistics(ids) for ids in labels]
    for axis, (ids, candidates) in enumerate(zip(labels, statistics, strict=True)):
        axis_name = ("rows", "columns")[axis]
        known = {index for index in candidates if normalize_id(ids[index]) in keys[axis]}
        if schema.name != "y":
            candidates = {index: candidates[index] for index in candidates.keys() - known}
        if not candidates:
            continue
        crossing = statistics[1 - axis] if len(keys) > 1 else {}
        numbers = _get_numbers(table).T if axis else _get_numbers(table)
        numbers = np.delete(numbers, [j for j in crossing if crossing[j].is_whole_name], axis=1)
        proven = _prove_summaries(numbers, ids, dict(sorted(candidates.items())), known, axis)
        unproven = [
            index
            for index, (kind, is_whole) in candidates.items()
            if index not in proven and (kind in ("mean", "total") or ids[index].lower() == "lsd")
            if is_whole or not axis  # A column may be a trait such as `Total protein`.
        ]
        if axis:
            parts = np.delete(numbers, proven + unproven, axis=0)
            proven = [j for j in proven if not _determines_missing(numbers[j], parts)]
            unproven = [j for j in unproven if not _determines_missing(numbers[j], parts)]
        kept = getattr(schema, f"keep_{axis_name}") or []
        if names := _map_option_keys(table, axis, proven, kept):
            quoted = quote_list([*names.values()])
            message = f"these {axis_name} are left out as summaries: {quoted}."
            schema = schema.drop_with_note(axis_name, [*names], "summary_ignored", message)
        names, option = _map_option_keys(table, axis, unproven, kept), f"drop_{axis_name}"
        if names and getattr(schema.explicit, option) is None:
            suggestion = schema.suggest_extension("Are they summaries?", option, [*names])
            quoted = quote_list([*names.values()])
            message = f"these {axis_name} are fitted like any other: {quoted}."
            report_issue("possible_summary", message, suggestion)
            schema = schema.extend(option, [])
    return schema


def _map_option_keys(
    table: RawTable, axis: int, indices: list[int], kept: Collection[str | int]
) -> dict[str | int, str]:
    """Map the key by which options refer to each row or column to its name, unless it is kept."""
    ids = (table.ids, table.headers)[axis] or []
    names = {table.get_key(index) if axis else ids[index]: ids[index] for index in indices}
    return {key: name for key, name in names.items() if key not in kept and name not in kept}


def _find_statistics(ids: list[str]) -> dict[int, _Statistic]:
    start, text = max(len(ids) - _MAX_TRAILING_COUNT, 0), " ".join(ids).lower()
    has_interior = any(stem in text for stem in _INTERIOR_STEMS)
    statistics = [
        (index, statistic)
        for index in range(0 if has_interior else start, len(ids))
        if index >= start or _INTERIOR_NAME.search(ids[index])
        if (statistic := _parse_statistic(ids[index], index >= start))
    ]
    return dict(statistics[-_MAX_CANDIDATE_COUNT:])


def _prove_summaries(
    numbers: Array, ids: list[str], candidates: dict[int, _Statistic], known: set[int], axis: int
) -> list[int]:
    """Return those that arithmetic proves, and a trailing run from its first certain member."""
    count = run_start = len(ids)
    while run_start - 1 in candidates:
        run_start -= 1
    proven, indices = list[int](), np.arange(count)
    is_data = ~np.isin(indices, [index for index in candidates if candidates[index].is_whole_name])
    for index, (kind, is_whole) in candidates.items() if count > 2 else ():
        above = (indices < index) & ~np.isin(indices, proven)
        groups = above, above & (indices > max(proven, default=-1)), is_data & (indices != index)
        is_proven = (is_whole or kind in ("mean", "total")) and any(
            _follows_formula(numbers[index], numbers[group], kind) for group in groups
        )
        is_last_total = (kind, is_whole, axis, index) == ("total", True, 0, count - 1)
        is_evident = (is_evident_statistic(ids[index]) or is_last_total) and index not in known
        if index >= max(run_start, 1) and (is_proven or is_evident):
            return proven + list(range(index, count))
        if is_proven and kind in ("mean", "total", "rank"):
            proven.append(index)
    return proven


def _determines_missing(total: Array, parts: Array) -> bool:
    """Whether it is an exact sum that includes missing parts, and so is informative."""
    if len(parts) < 2:
        return False
    signs = np.append(np.ones(len(parts)), -1)
    exact = SumConstraint.from_signs(np.vstack([parts, total]).T, signs)
    surplus = np.abs(total - np.nansum(parts, axis=0))[np.isnan(parts).any(axis=0)]
    return exact is not None and bool((surplus > exact.tolerance + 1e-6).any())


def _follows_formula(row: Array, others: Array, kind: str) -> bool:
    """Whether nearly every cell follows from `others`, up to rounding."""
    values = row[is_present := np.isfinite(row)]
    if len(values) < 2 or len(others) < 2:
        return False
    if kind == "rank":
        are_ranks = (2 * values % 1 == 0).all() and len(set(values)) > 0.7 * len(values)
        return bool(are_ranks and values.min() <= 1.5 and values.max() <= len(row))
    if kind not in _FORMULAS:
        return kind == "margin" and any(_follows_formula(row, others, k) for k in ("mean", "total"))
    with catch_warnings(action="ignore"):  # about columns with no value
        expected = _FORMULAS[kind](others)[is_present]
        precisions = (n for n in range(6) if np.allclose(values, values.round(n), 0, 1e-9))
        step = 10.0 ** -next(precisions, 6)
        tolerance = step * (0.51 if step == 1 else 1.01) + 1e-4 * np.abs(expected)
        return bool(np.mean(np.abs(values - expected) <= tolerance) >= 0.9)
