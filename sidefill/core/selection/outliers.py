"""Find probable errors: flag extreme observations, hold them out, and predict them."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import BLOCK_SIZE, Array, iterate_groups
from sidefill.core.config import AdaptationResult, LikelihoodSpec, ModelSpec
from sidefill.core.data import EXACT, Observations, Problem
from sidefill.core.families.profile import ValueProfile
from sidefill.core.families.registry import FAMILIES
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.models.registry import MODELS
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext
from sidefill.core.selection.family_inference import has_lone_negatives
from sidefill.core.selection.holdout import Fold

_PILOT_SECONDS = 0.03  # Each value is tested alone, so its Monte Carlo error does not average out.


class Outliers(NamedTuple):
    """Sorted with the most extreme first."""

    indices: Array = np.zeros(0, np.intp)  # into the problem's observations
    expected: Array = np.zeros(0)  # the predicted value of each
    skip_reason: Literal["", "few_values", "no_time"] = ""  # if no pilot checked the observations
    adaptation: AdaptationResult | None = None  # a by-product of the robust chain

    def mask_unsupported(self, observations: Observations, likelihood: LikelihoodSpec) -> Array:
        """Mask the outliers outside their family's support, which therefore cannot be fitted."""
        mask = np.zeros(len(self.indices), bool)
        for column, members in iterate_groups(observations.columns[self.indices]):
            name, floor, ceiling = likelihood.get_family_spec(column)
            subset = observations.select_subset(self.indices[members])
            mask[members] = ~FAMILIES[name].mask_supported_within(subset, floor, ceiling)
        return mask

    def drop_clustered(self, observations: Observations, likelihood: LikelihoodSpec) -> Outliers:
        """Drop the rows that are extreme in the same several columns, which form a cluster."""
        min_size = thresholds.MIN_OUTLIER_CLUSTER_SIZE
        rows, columns = (indices[self.indices] for indices in observations.indices)
        _, value_indices, value_counts = np.unique(
            observations.values[self.indices], return_inverse=True, return_counts=True
        )
        # A repeated value is more likely a missing-value code, such as −999.
        is_code = value_counts[value_indices] >= min_size
        is_joint = (np.bincount(rows, minlength=1)[rows] > 1) & ~is_code
        is_in_shared_column = np.bincount(columns, is_joint, 1)[columns] >= min_size
        is_kept = ~np.isin(rows, rows[is_joint & is_in_shared_column])
        is_kept |= self.mask_unsupported(observations, likelihood)
        return self._replace(indices=self.indices[is_kept], expected=self.expected[is_kept])

    def merge_with(self, added: Outliers, observations: Observations) -> Outliers:
        """Prepend `added`, and drop the outliers that then corroborate each other."""
        if not len(added.indices):
            return self
        merged = Outliers(
            np.append(added.indices, self.indices), np.append(added.expected, self.expected)
        )
        is_outlier = merged.to_mask(len(observations))
        is_kept = _mask_isolated(observations, is_outlier)[merged.indices]
        return Outliers(merged.indices[is_kept], merged.expected[is_kept])

    def to_mask(self, observation_count: int) -> Array:
        mask = np.zeros(observation_count, bool)
        mask[self.indices] = True
        return mask


class PredictionErrors(NamedTuple):
    """One entry for each held-out observation."""

    error: Array  # absolute, on the link scale, and infinite outside the family's support
    sd: Array  # predictive, on the link scale
    expected: Array  # the predictive mean, in Y's units


def mask_extreme_values(
    observations: Observations,
    min_sds: float = thresholds.EXTREME_VALUE_SDS,
    context: RunContext | None = None,
) -> Array:
    """Mask the values that are over `min_sds` robust sds from their column's median.

    In a skewed column they must be extreme on the log scale too. A lone negative among amounts
    counts however small it is, since it would change the family.
    """
    values, is_extreme = observations.values, np.zeros(len(observations), bool)
    floor = values.min(where=values > 0, initial=np.inf) / 2 if (values > 0).any() else 1.0
    weighted = observations.normalize_weights(observations)

    def mask_block(_: RunContext, indices: Array) -> None:
        block = weighted.select_subset(indices)
        is_extreme[indices] = _mask_extreme_in_block(block, min_sds, floor)

    (context or RunContext()).map_items(mask_block, _list_column_blocks(observations))
    if has_lone_negatives(observations):
        is_extreme |= values < 0
    return _mask_isolated(observations, is_extreme)


def _list_column_blocks(observations: Observations) -> list[Array]:
    """Return the indices of whole columns. The short ones, which are pooled, stay together."""
    counts = observations.entity_counts[1]
    blocks = np.cumsum(counts) // BLOCK_SIZE * (counts >= thresholds.MIN_VALUES_FOR_SD)
    return [indices for _, indices in iterate_groups(blocks[observations.columns])]


def _mask_extreme_in_block(block: Observations, min_sds: float, floor: float) -> Array:
    """`floor` replaces 0 on the log scale."""
    values, columns = block.values, block.columns
    distance = _compute_robust_z(columns, values)
    low, median, high = _compute_group_quantiles(columns, values, (0.1, 0.5, 0.9))
    is_skewed = (low >= 0) & (values >= 0) & (high - median > 1.5 * (median - low))
    if (is_skewed & (distance > min_sds)).any():
        log_distance = _compute_robust_z(columns, np.log(np.maximum(values, floor)))
        log_distance = log_distance * min_sds / thresholds.EXTREME_VALUE_SDS
        distance = np.where(is_skewed, np.minimum(distance, log_distance), distance)
    # An observation with a low weight has more noise.
    distance *= np.sqrt(block.all_weights.clip(max=1))
    # A censored value is extreme only if its whole interval is.
    is_extreme = (distance > min_sds) & (block.relations * np.sign(values - median) >= 0)
    for _, indices in iterate_groups(columns) if (values < 0).any() else ():
        if has_lone_negatives(block.select_subset(indices)):
            is_extreme[indices] |= values[indices] < 0
    return is_extreme


def find_outliers(
    context: RunContext, problem: Problem, is_extreme: Array, spec: ModelSpec
) -> Outliers:
    """The values in `is_extreme` are always tested, and may be outside the family's support."""
    observations, is_flagged = problem.observations, is_extreme.copy()
    if len(observations) < thresholds.MIN_VALUES_FOR_OUTLIERS:
        return Outliers(skip_reason="few_values")
    if screen_outliers := MODELS[spec.model].screen_outliers:
        data = build_model_data(problem.select_subset(~is_extreme), spec)
        flagged, adaptation = screen_outliers(context.create_step("robust", 0, 0.7), data, spec)
        spec = replace(spec, adaptation=adaptation)
        is_flagged[np.flatnonzero(~is_extreme)[data.source_indices[flagged]]] = True
        del data
    # In a column with a spike, a robust chain flags every other value.
    for _, indices in iterate_groups(observations.columns):
        if is_flagged[indices].any():
            is_flagged[indices] &= not ValueProfile(observations.select_subset(indices)).has_spike
    is_flagged &= observations.relations == EXACT
    is_flagged = is_extreme | _mask_isolated(observations, is_flagged)
    return confirm_outliers(context.create_step("pilot", 0.7, 1), problem, is_flagged, spec)


def confirm_outliers(
    context: RunContext, problem: Problem, is_flagged: Array, spec: ModelSpec
) -> Outliers:
    """Test the flagged observations against a pilot fit to the others."""
    if not is_flagged.any():
        return Outliers(adaptation=spec.adaptation)
    training, held_out, _ = Fold.from_mask(problem, is_flagged)
    pilot = run_pilot(context, training, spec, _PILOT_SECONDS)
    errors = compute_prediction_errors(pilot, held_out)
    outliers = rank_outliers(problem.observations, is_flagged, pilot, errors)
    return outliers._replace(adaptation=spec.adaptation)


def rank_outliers(
    observations: Observations, is_flagged: Array, predictive: Predictive, errors: PredictionErrors
) -> Outliers:
    """`errors` are those of the flagged observations, which `predictive` was not fitted to."""
    upper_ends = predictive.links.extend_tails().compute_intervals(observations)[1]
    link_values = np.nan_to_num(upper_ends, posinf=0, neginf=0)
    column_sd = _compute_deviations(observations.columns, link_values)[1][is_flagged]
    threshold = (thresholds.OUTLIER_COLUMN_SDS * column_sd).clip(
        thresholds.OUTLIER_PREDICTIVE_SDS * errors.sd, thresholds.CERTAIN_OUTLIER_SDS * errors.sd
    )
    ratio = errors.error / threshold
    # Errors in Y's units break the ties among the values outside the family's support.
    order = np.lexsort([-np.abs(observations.values[is_flagged] - errors.expected), -ratio])
    order = order[ratio[order] > 1]
    return Outliers(np.flatnonzero(is_flagged)[order], errors.expected[order])


def find_outliers_without_fit(observations: Observations) -> Outliers:
    """With no time for a pilot, only values very far from their column's median are outliers."""
    is_outlier = mask_extreme_values(observations, thresholds.CERTAIN_OUTLIER_SDS)
    medians, distances = np.empty((2, len(observations)))
    for indices in _list_column_blocks(observations):
        if not is_outlier[indices].any():
            continue
        block = observations.select_subset(indices)
        medians[indices] = _compute_group_quantiles(block.columns, block.values, (0.5,))[0]
        distances[indices] = _compute_robust_z(block.columns, block.values)
    indices = np.flatnonzero(is_outlier)[np.argsort(-distances[is_outlier], kind="stable")]
    return Outliers(indices, medians[indices], "no_time")


def compute_prediction_errors(predictive: Predictive, held_out: Observations) -> PredictionErrors:
    low, high = predictive.links.extend_tails().compute_intervals(held_out)
    is_supported = predictive.links.mask_supported(held_out) & (low < np.inf) & (high > -np.inf)
    error, sd, expected = np.empty((3, len(held_out)))
    for indices, cells in predictive.iterate_observations(held_out):
        signal = cells.draws.mean(axis=1)
        error[indices] = np.abs(signal - signal.clip(low[indices], high[indices]))
        sd[indices] = np.sqrt(cells.draws.var(axis=1) + cells.variance)
        expected[indices] = cells.compute_mean()
    return PredictionErrors(np.where(is_supported, error, np.inf), sd, expected)


def _mask_isolated(observations: Observations, is_flagged: Array) -> Array:
    """Unflag values that corroborate each other: half of a row or a cell, or a third of a column.

    A column's limit is lower, since three close values of five make its robust sd tiny.
    One value that repeats along a row or a column is more likely a code, and stays flagged.
    """
    is_isolated = is_flagged & (len(observations) >= thresholds.MIN_VALUES_FOR_OUTLIERS)
    if not is_isolated.any():
        return is_isolated
    for groups, must_differ, min_ratio in (
        (observations.rows, True, 2),
        (observations.columns, True, 3),
        (observations.compute_cell_indices(), False, 2),
    ):
        counts = np.bincount(groups)
        flagged_counts = distinct_counts = np.bincount(groups[is_flagged], minlength=len(counts))
        if must_differ:
            pairs = np.unique([groups[is_flagged], observations.values[is_flagged]], axis=1)
            distinct_counts = np.bincount(pairs[0].astype(np.intp), minlength=len(flagged_counts))
        is_isolated &= ((distinct_counts < 2) | (min_ratio * flagged_counts < counts))[groups]
    return is_isolated


def _compute_robust_z(columns: Array, values: Array) -> Array:
    deviations, sd = _compute_deviations(columns, values)
    return np.divide(deviations, sd, out=np.zeros(len(values)), where=sd > 0)


def _compute_deviations(columns: Array, values: Array) -> tuple[Array, Array]:
    """Return each value's absolute deviation from its column's median, and the robust sd."""
    counts = np.bincount(columns)[columns]
    groups = np.where(counts >= thresholds.MIN_VALUES_FOR_SD, columns + 1, 0)  # Pool short columns.
    deviations = np.abs(values - _compute_group_quantiles(groups, values, (0.5,))[0])
    # Most values may equal the median, so zero deviations are a group of their own.
    median, tail = _compute_group_quantiles(2 * groups + (deviations > 0), deviations, (0.5, 0.9))
    # These quantiles of a standard normal's deviations are 0.67 and 1.64.
    tail_sd = np.where(counts >= thresholds.MIN_VALUES_FOR_TAILS, tail / 1.64, 0)
    return deviations, np.maximum(median / 0.67, tail_sd)


def _compute_group_quantiles(
    groups: Array, values: Array, probabilities: tuple[float, ...]
) -> list[Array]:
    """Return, for each probability and value, that quantile of the value's group."""
    sorted_values = np.empty(len(values))
    counts = np.bincount(groups)
    starts = np.cumsum(counts) - counts
    for group, indices in iterate_groups(groups):  # several times as fast as `np.lexsort`
        sorted_values[starts[group] : starts[group] + len(indices)] = np.sort(values[indices])
    return [
        sorted_values.take(starts + (probability * (counts - 1)).astype(int), mode="clip")[groups]
        for probability in probabilities
    ]
