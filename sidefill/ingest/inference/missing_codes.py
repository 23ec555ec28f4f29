"""Find numbers that mean missing: sentinels such as -999, codes beside a scale, and zeros."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from sidefill.core.arrays import Array, iterate_blocks, iterate_groups
from sidefill.core.data import EXACT, Observations
from sidefill.ingest.build.cells import mask_missing_codes, parse_numbers
from sidefill.ingest.build.response import Response
from sidefill.ingest.reporting import Suggestion, can_set_options, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Severity

# Each sentinel, with the fraction of it that no true value of its sign may exceed.
_SENTINELS = {-9: 0.0} | dict.fromkeys((-99, -999, -9999, -99999, -99.9, -999.9), 0.25)
_SENTINELS |= dict.fromkeys((99, 999, 9999, 99999), 0.1)
SCALE_CODES = np.array([*range(-9, 0), 7, 8, 9, 66, 77, 88, 96, 97, 98, 99, 997, 998, 999])
_MAX_SCALE_LEVEL = 11
_SCALE_VALUES = np.union1d(np.arange(_MAX_SCALE_LEVEL + 1), SCALE_CODES)
_MIN_VALUE_COUNT, _MIN_CODE_COUNT, _MIN_EVIDENCE_COUNT = 20, 2, 8
# The values expected in the empty levels between a scale and its codes. By chance, those levels
# are empty with probability exp(-count).
_MIN_POSSIBLE_COUNT, _MIN_CERTAIN_COUNT = 5, 8
_MIN_MEDIAN_SDS, _MIN_LOWEST_SDS = 3.5, 1.25  # by which the other values are above an outlying 0
_MIN_INTENSITY = 1000  # No count or amount jumps from 0 to this.


class _CodeClass(IntEnum):
    """How certain it is that a number is a missing-value code."""

    NUMBER, POSSIBLE, CODE = range(3)


def infer_sentinels(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """A sentinel repeats, and is far from the values of every column that holds it."""
    schema, values = schema.extend("missing", []), table.pool.get_values(schema.decimal)
    extremes = values[table.is_entry_used & (np.abs(values) >= 9)]
    if not (sentinels := [code for code in _SENTINELS if (extremes == code).any()]):
        return schema
    numbers = parse_numbers(mask_missing_codes(table, schema), schema)
    for code in sentinels:
        holders = (numbers == code).any(axis=0)
        count, text = int((numbers[:, holders] == code).sum()), f"{code:g}"
        is_true = ~np.isnan(numbers) & ~np.isin(numbers, sentinels)
        near_counts = (is_true & (numbers / code > _SENTINELS[code])).sum(axis=0)
        true_counts = is_true.sum(axis=0)
        is_far = true_counts[holders].any() and not near_counts[holders].any()
        # A few true values prove little if other columns have values near the sentinel.
        has_evidence = true_counts[holders].sum() >= _MIN_EVIDENCE_COUNT and (
            code < 0 or schema.name != "y"
        )
        is_certain = (
            is_far and count > 1 and (has_evidence or not (near_counts.any() or code == -9))
        )
        is_repeated = (numbers == code).sum(axis=0) > 1
        far_columns = np.flatnonzero(
            is_repeated & (true_counts >= _MIN_EVIDENCE_COUNT) & (near_counts == 0)
        )
        if is_certain and can_set_options():
            suggestion = Suggestion("Is it a number?", "missing", schema.missing)
            report_issue(
                "missing_code", f"{count:,} cells hold {text}, read as missing.", suggestion
            )
            schema = schema.extend("missing", [text])
        elif len(far_columns) and not is_far:
            name = table.get_key(far_columns[0])
            report_issue(
                "possible_missing_code",
                f"{text} is read as a number, since some columns have values near it, but in "
                f"column {name!r} it looks like a code.",
                Suggestion("Does it mean missing?", f"missing.{name}", [text]),
            )
        elif (
            count
            and code < 0
            and (is_far or (code < -9 and not (numbers[is_true] < code / 2).any()))
        ):
            message = f"{count:,} cells hold {text}, read as a number."
            _report_possible_code(message, schema.suggest_extension("", "missing", [text]))
    return schema


def _report_possible_code(
    message: str, suggestion: Suggestion, severity: Severity = "info"
) -> None:
    advice = "Does it mean missing?" if can_set_options() else "If it means missing, send null."
    report_issue("possible_missing_code", f"{message} {advice}", suggestion, severity=severity)


def infer_value_codes(y: Response, schema: ReadSchema) -> ReadSchema:
    """Classify Y's numeric columns, except those that `missing_in` names."""
    ids, observations = y.entities[1].ids, y.observations
    excluded = {*y.levels, *y.categories, *(schema.missing_in or {})}
    if excluded or observations.censored is not None:
        is_eligible = ~np.isin(ids, list(excluded))[observations.columns]
        observations = observations.select_subset(is_eligible & (observations.relations == EXACT))
    values, columns = observations.values, observations.columns
    has_other_values = np.zeros(len(ids), bool)
    for block in iterate_blocks(len(values)):
        is_level = values[block] == np.floor(values[block])
        is_level[is_level] = np.isin(values[block][is_level], _SCALE_VALUES)
        has_other_values[columns[block][~is_level]] = True
    is_scale = ~has_other_values[columns]
    _check_outlying_zeros(observations, is_scale, ids, schema)
    scales = observations.select_subset(is_scale)
    classes = _classify_scales(scales).clip(
        0, _CodeClass.CODE if can_set_options() else _CodeClass.POSSIBLE
    )
    codes_by_id = dict(schema.missing_in or {})
    for code_class in (_CodeClass.CODE, _CodeClass.POSSIBLE):
        if not len(cells := scales.select_subset(classes == code_class)):
            continue
        codes = {
            ids[j]: _format_codes(cells.values[rows]) for j, rows in iterate_groups(cells.columns)
        }
        message = f"{len(cells):,} cells in {quote_list(list(codes))} hold"
        message = f"{message} {' or '.join(_format_codes(cells.values))}, unlike the rest,"
        if code_class == _CodeClass.CODE:
            suggestion = Suggestion("Are they numbers?", "missing", schema.missing or [])
            report_issue("missing_code", f"{message} and are read as missing.", suggestion)
            codes_by_id |= codes
        else:
            suggestion = Suggestion("", f"missing.{(name := next(iter(codes)))}", codes[name])
            _report_possible_code(f"{message} but are read as numbers.", suggestion)
            codes_by_id = {id_: [] for id_ in codes} | codes_by_id
    if not classes.any() and _are_zeros_unrated(values):
        message = f"{np.mean(values == 0):.0%} of the values are 0, and count as the lowest rating."
        _report_possible_code(message, schema.suggest_extension("", "missing", ["0"]), "warning")
    return schema.update(missing_in=codes_by_id) if classes.any() and can_set_options() else schema


def _format_codes(values: Array) -> list[str]:
    return [f"{value:g}" for value in np.unique(values)]


def _are_zeros_unrated(values: Array) -> bool:
    """On a scale, a 0 that is far more frequent than 1 is unlike the other levels if those rise."""
    if len(values) < _MIN_VALUE_COUNT or values.min() != 0 or values.max() not in range(4, 11):
        return False
    steps = 2 * values if (values % 1).any() else values  # Stars may come in halves.
    if (steps % 1).any():
        return False
    counts = np.bincount(steps.astype(np.intp))
    is_trough = (
        counts[2:].max() - counts[1] > 3 * counts[2:].max() ** 0.5 and counts[0] > 3 * counts[1]
    )
    return bool(is_trough and counts.argmax() == 0 and counts[1] < counts[1:].mean())


def _check_outlying_zeros(
    observations: Observations,
    is_scale: Array,
    ids: Sequence[str],
    schema: ReadSchema,
) -> None:
    """A failed plot yields 0, but an instrument may write 0 for no reading. Only the user knows."""
    values, columns = observations.values, observations.columns
    zero_counts = np.bincount(columns[values == 0], minlength=len(ids))
    if zero_counts.sum() < _MIN_CODE_COUNT or is_scale.all():
        return
    if is_global := _are_zeros_outlying(values):
        names = [ids[column] for column in np.flatnonzero(zero_counts)]
    else:
        is_negative = np.bincount(columns[values < 0], minlength=len(ids)) > 0
        cells = observations.select_subset(
            ((zero_counts >= _MIN_CODE_COUNT) & ~is_negative)[columns] & ~is_scale
        )
        names = [
            ids[j]
            for j, rows in iterate_groups(cells.columns)
            if _are_zeros_outlying(cells.values[rows], is_one_column=True)
        ]
    if not names:
        return
    count = zero_counts[np.isin(ids, names)].sum()
    message = f"{count:,} cells in {quote_list(names)} hold 0, far below the other values."
    codes = (schema.missing_in or {}) | {name: ["0"] for name in names}
    as_missing = Suggestion("Do the zeros mean missing?", "missing_in", codes)
    if is_global:
        as_missing = schema.suggest_extension(as_missing.question, "missing", ["0"])
    if can_set_options():
        as_values = Suggestion("Are they true zeros?", "missing", schema.missing or [])
        raise create_error("ambiguous_zero", message, as_missing, as_values)
    _report_possible_code(message, as_missing, "warning")


def _are_zeros_outlying(values: Array, is_one_column: bool = False) -> bool:
    """One column among others may be an amount that is often 0, so it needs more evidence."""
    others = values[values != 0]
    if not 0 < len(others) <= len(values) - _MIN_CODE_COUNT or (lowest := others.min()) < 0:
        return False
    sd = others.std()
    is_far = lowest > _MIN_LOWEST_SDS * sd and np.median(others) > _MIN_MEDIAN_SDS * sd
    if is_one_column:
        is_outlying = is_far and 2 * len(others) > len(values)
    else:
        is_outlying = is_far or lowest >= _MIN_INTENSITY
    return bool(is_outlying and len(np.unique(others)) >= _MIN_EVIDENCE_COUNT)


def _classify_scales(observations: Observations) -> Array:
    """Classify all columns together, which is more certain, and then each alone."""
    values = observations.values
    classes = _classify_scale(values)
    if classes.any():
        # A column that would be left constant may be a factor, such as a dose of 1 or 8.
        is_beside_code = np.isin(observations.columns, observations.columns[classes > 0])
        _, lows, highs = observations.select_subset(
            is_beside_code & (classes == 0)
        ).compute_column_ranges()
        return classes if (lows < highs).any() else classes.clip(0, _CodeClass.POSSIBLE)
    if not ((values < 0) | (values > 6)).any():
        return classes
    has_codes = np.zeros(len(values), bool)
    for _, indices in iterate_groups(observations.columns):
        has_codes[indices] = _split_scale(values[indices])[0].any()
        classes[indices] = _classify_scale(values[indices])
    # Where other columns use the levels that one skips, that one proves little.
    classes = np.where(
        np.abs(values) > _MAX_SCALE_LEVEL, classes, classes.clip(0, _CodeClass.POSSIBLE)
    )
    if has_codes.mean() > 0.5:
        classes[has_codes] = np.maximum(classes[has_codes], _classify_scale(values[has_codes]))
    return classes


def _split_scale(values: Array) -> tuple[Array, Array]:
    """Return a mask of the codes outside a run of consecutive levels, and that run."""
    levels = np.flatnonzero(np.bincount(values.astype(np.intp) + 9)) - 9
    start = int(np.searchsorted(levels, 0))
    stop = start + 1 + int(np.cumprod(np.diff(levels[start:]) == 1).sum())
    scale, codes = levels[start:stop], np.delete(levels, slice(start, stop))
    is_scale = (
        len(scale) >= 2 and scale[0] <= 2 and len(codes) <= 4 and np.isin(codes, SCALE_CODES).all()
    )
    return np.isin(values, codes if is_scale else []), scale


def _classify_scale(values: Array) -> Array:
    is_code, scale = _split_scale(values)
    if len(values) < _MIN_VALUE_COUNT or not _MIN_CODE_COUNT <= is_code.sum() < len(values) / 2:
        return np.zeros(len(values), np.int8)
    classes = []
    if len(above := values[is_code & (values > 0)]):
        level_count = min(
            np.sum(values == scale[-1]), np.unique(above, return_counts=True)[1].max()
        )
        expected = (above.min() - scale[-1] - 1) * level_count
        classes.append(int(expected >= _MIN_POSSIBLE_COUNT) + int(expected >= _MIN_CERTAIN_COUNT))
    if len(below := values[is_code & (values < 0)]):
        classes.append(_classify_negatives(below, scale, len(below) / len(values)))
    return is_code * np.int8(min(classes))


def _classify_negatives(negatives: Array, scale: Array, fraction: float) -> _CodeClass:
    """A scale may itself run from -2 to 2, with or without 0, and a tail may cross 0."""
    codes, counts = np.unique(negatives, return_counts=True)
    if codes[-1] < -2:
        return _CodeClass.CODE
    if -codes[0] >= scale[-1] >= 2 or fraction > 0.3:
        return _CodeClass.NUMBER
    is_asymmetric = scale[-1] >= 2 - codes[0]
    if scale[0] > 0:
        return _CodeClass.CODE if is_asymmetric else _CodeClass.POSSIBLE
    if len(codes) != 2 or 2 * counts[0] < counts[1] or counts[0] < _MIN_POSSIBLE_COUNT:
        return _CodeClass.NUMBER  # a tail
    return _CodeClass.CODE if is_asymmetric and fraction < 0.1 else _CodeClass.POSSIBLE
