"""Store what a fit on more data can reuse, and align a previous fit with the new data."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Problem
from sidefill.core.selection.outliers import Outliers
from sidefill.core.selection.warm_start import WarmStart, WarmStartState
from sidefill.errors import InputError
from sidefill.fitting.state_codec import SOURCE_DIGEST, read_state, write_state
from sidefill.ingest.dataset import Dataset, Description, Labels
from sidefill.ingest.limits import Limits
from sidefill.ingest.timestamps import remove_time_covariates
from sidefill.issues import Issue
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization.dataset_codec import decode_source_arrays, encode_source_arrays
from sidefill.stored_fit import StoredFit

_OPTIONS_IGNORED_BY_SELECTION = {"purpose", "chains", "warmup", "draws", "max_seconds", "seed"}
_MAX_SOURCE_BYTES = 2e8  # of covariates in a result
_COLD_START = "Model selection was repeated, with no warm start, because"


def encode_warm_start(state: WarmStartState) -> Array:
    write_state(buffer := io.BytesIO(), "handover", [SOURCE_DIGEST], state)
    return np.frombuffer(buffer.getbuffer(), np.uint8)


def extract_source_arrays(dataset: Dataset, options: FitOptions) -> dict[str, Array]:
    """Return the arrays of `dataset` that a result would not otherwise hold."""
    # Explicit censoring limits alter the observations that the result holds.
    include_observations = not isinstance(options.censoring, str)
    return encode_source_arrays(dataset, include_observations, _MAX_SOURCE_BYTES)


def extend_dataset(
    fit: StoredFit, tables: tuple[Any, Any, Any], reading: Mapping[str, Any]
) -> Dataset:
    """Rebuild the data set of `fit`, and append `tables`, which are Y, X and Z."""
    from sidefill.ingest.append.pipeline import append_tables  # A fit needs no reader.

    if not fit.source:
        raise InputError(
            "This result does not hold all of its data, because it is from an earlier release or "
            "its covariates are very large. Fit the whole table, with this result as start_from.",
            code="source_data_missing",
        )
    rows, columns = map(remove_time_covariates, fit.description.sides)
    description = fit.description.model_copy(update={"rows": rows, "columns": columns})
    observations = fit.raw_observations or fit.observed
    if fit.categories:
        observations = observations.merge_with(fit.categories)
    dataset = decode_source_arrays(fit.source, description, observations)
    return append_tables(dataset, tables, ReadOptions.parse_input(reading), Limits())


def prepare_warm_start(
    previous: StoredFit, problem: Problem, description: Description, options: FitOptions
) -> WarmStart | Issue:
    """Return an issue instead if the selection of `previous` cannot be reused."""
    data = b"" if previous.warm_start_state is None else previous.warm_start_state.tobytes()
    state = read_state(data, "handover", [SOURCE_DIGEST])
    if state is None:
        cause = "the previous fit is from another version of sidefill, or was incomplete or poor"
        return Issue("warm_start_unavailable", "info", f"{_COLD_START} {cause}.")
    selection_options = options.model_dump(mode="json", exclude=_OPTIONS_IGNORED_BY_SELECTION)
    needs_validation = state.comparison.skip_reason == "fixed_work" and not options.draws
    if needs_validation or not selection_options.items() <= previous.options.items():
        return Issue("warm_start_options_changed", "info", f"{_COLD_START} the options differ.")
    old = previous.description
    if not _is_compatible(old, description):
        cause = "the data lack some previous rows, columns or covariates, or have new covariates"
        return Issue("warm_start_schema_changed", "info", f"{_COLD_START} {cause}.")

    rows = description.rows.locate_ids(old.rows.ids)
    columns = description.columns.locate_ids(old.columns.ids)
    observations, reindexed = problem.observations, previous.raw_observations or previous.observed
    reindexed = replace(
        reindexed,
        rows=rows[reindexed.rows],
        columns=columns[reindexed.columns],
        shape=observations.shape,
    )
    is_added = ~observations.is_in(reindexed)
    added_count, net_count = int(is_added.sum()), len(observations) - len(reindexed)
    changed_count = state.changed_count + max(2 * added_count - net_count, net_count)
    if changed_count > thresholds.MAX_CHANGED_FRACTION * state.observation_count:
        cause = f"over {thresholds.MAX_CHANGED_FRACTION:.0%} of the values are new or changed"
        return Issue("warm_start_too_much_new_data", "info", f"{_COLD_START} {cause}.")
    outliers = previous.outliers
    outliers = outliers._replace(rows=rows[outliers.rows], columns=columns[outliers.columns])
    outlier_indices, ranks = outliers.match_observations(observations)
    return WarmStart(
        previous=state._replace(changed_count=changed_count),
        predictive=previous.predictive,
        index_maps=(rows, columns),
        is_known=(reindexed.entity_counts[0] > 0, reindexed.entity_counts[1] > 0),
        covariates=(
            _match_covariates(old.rows, description.rows),
            _match_covariates(old.columns, description.columns),
        ),
        is_added=is_added,
        outliers=Outliers(outlier_indices, outliers.expected[ranks]),
        has_same_context_codes=all(
            new_column.levels[: len(old_column.levels)] == old_column.levels
            for old_column, new_column in zip(old.context, description.context, strict=True)
        ),
    )


def describe_warm_start(start: WarmStart | Issue, was_used: bool) -> Issue:
    if isinstance(start, Issue):
        return start
    if not was_used:
        cause = "the new values contradict the previous fit, or many are in new columns"
        return Issue("warm_start_drift", "info", f"{_COLD_START} {cause}.")
    return Issue(
        "warm_started",
        "info",
        "This fit reuses a previous fit's model selection and validation, which were based on "
        f"{start.previous.observation_count:,} of the observations.",
    )


def _is_compatible(old: Description, new: Description) -> bool:
    return (
        old.fields == new.fields
        and old.categories.keys() == new.categories.keys()
        and all(map(_is_axis_compatible, old.sides, new.sides, strict=True))
    )


def _is_axis_compatible(old: Labels, new: Labels) -> bool:
    old_covariates, new_covariates = (
        [(column.name, column.kind) for column in labels.encoding if column.kind != "similarity"]
        for labels in (old, new)
    )
    return (
        old_covariates == new_covariates
        and bool(old.names) == bool(new.names)
        and [part.name for part in old.parts] == [part.name for part in new.parts]
        and old.position.keys() <= new.position.keys()
    )


def _match_covariates(old: Labels, new: Labels) -> Array:
    """Map each new encoded column to an old one. A new level maps to its covariate's first."""
    old_indices = {name: index for index, name in enumerate(old.names)}
    first_indices = np.searchsorted(old.sources, new.sources).tolist()
    return np.array(list(map(old_indices.get, new.names, first_indices, strict=True)), np.intp)
