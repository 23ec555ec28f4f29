"""Drop the added observations that the data set already has."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.ingest.reporting import create_error, report_issue

_MIN_RESENT_FRACTION = 0.8
_MAX_P_VALUE = 1e-6  # of the number of equal values, if they were independent replicates
_MAX_COLLISION_PROBABILITY = 0.02  # that two values of a continuous variable are equal
_MAX_DECIMALS = 12


def drop_duplicates(
    added: Observations, base: Observations, has_positional_rows: bool
) -> Observations:
    """Equal values are duplicates if the whole table is resent, or if they are improbably many.

    Otherwise they are replicates. Without ids, only the values identify the old rows.
    """
    fields = [] if added.context is None else np.flatnonzero(~np.isnan(added.context).all(axis=0))
    versions = _round_values(base, added.values)
    is_duplicate = np.any([added.is_in(version, fields) for version in versions], axis=0)
    duplicate_count = is_duplicate.sum()
    repeat_count = added.is_in(base, fields, by_value=False).sum()
    frequencies = np.unique(versions[0].values, return_counts=True)[1] / len(base)
    collision_probability = float(frequencies @ frequencies)
    are_distinct = len(frequencies) == len(base)
    is_continuous = collision_probability < _MAX_COLLISION_PROBABILITY or are_distinct
    is_significant = is_continuous and collision_probability**duplicate_count < _MAX_P_VALUE
    is_in_added = np.any([version.is_in(added, fields) for version in versions], axis=0)
    is_resent = is_in_added.mean() >= _MIN_RESENT_FRACTION
    if is_resent or (is_significant and duplicate_count >= _MIN_RESENT_FRACTION * repeat_count):
        if is_duplicate.all():
            raise create_error("empty_table", "the data set has all of these values already.")
        report_issue(
            "duplicate_records",
            f"{duplicate_count:,} values are in the data set already, and are not added again.",
        )
        return added.select_subset(~is_duplicate)
    if has_positional_rows and repeat_count:
        raise create_error(
            "missing_id",
            "the rows have no ids, and by their positions they are not the data set's own. Number "
            f"new rows from {base.rows.max() + 1:,} in a column id, or send the whole table.",
        )
    return added


def _round_values(base: Observations, added_values: Array) -> list[Observations]:
    """Round the base to the added values' decimals, with halves going up and going down."""
    for decimals in range(1, _MAX_DECIMALS):
        if np.array_equal(added_values.round(decimals), added_values):
            offset = 10.0 ** -(decimals + 4)
            return [
                replace(base, values=(base.values + sign * offset).round(decimals))
                for sign in (1, -1)
            ]
    return [base]
