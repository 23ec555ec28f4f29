"""Handle the data that earlier releases did not store, and that no upgrade can recover.

This applies to every format, because saving an old fit again writes the current format.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.families.count import Count
from sidefill.core.posterior.axis import AxisPosterior, CovariateSample
from sidefill.core.posterior.posterior import Posterior
from sidefill.ingest.dataset import Description, Labels
from sidefill.stored_fit import LEGACY_FIT_TEXT, Limitations, StoredFit


class _MeanImputer(NamedTuple):
    """A placeholder for an embedding, which imputes a missing covariate with its mean."""

    means: Array

    def embed_covariates(self, raw: Array) -> tuple[Array, None]:
        return np.where(np.isnan(raw), self.means, raw), None


class _SyntheticSample(CovariateSample):
    """A placeholder for a covariate sample. Such fits are linear, so any two points suffice."""


class _ReleasedCount(Count):
    """Integrates rounded counts, so that fits up to format 3 keep the means that they reported."""

    def select_summed_values(self, lowest_z: Array) -> Array:
        return np.unique(self.discrete_values.clip(self.floor, self.ceiling))

    def interpolate_from_base(self, t: Array) -> Array:
        return self.map_from_base(t)


def restore_count_quadrature(posterior: Posterior) -> Posterior:
    families = tuple(
        _ReleasedCount(**vars(family)) if isinstance(family, Count) else family
        for family in posterior.links.families
    )
    return replace(posterior, links=replace(posterior.links, families=families))


def add_placeholders(posterior: Posterior, description: Description) -> Posterior:
    return replace(
        posterior,
        rows=_add_axis_placeholders(posterior.rows, description.rows),
        columns=_add_axis_placeholders(posterior.columns, description.columns),
    )


def _add_axis_placeholders(state: AxisPosterior, labels: Labels) -> AxisPosterior:
    if state.design is None:
        return state
    weight = state.design.weight
    if state.embedding is None:
        state = replace(state, embedding=_MeanImputer(labels.encoded_means))  # type: ignore[arg-type]
    if state.sample is None:
        scale = np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)
        values = labels.encoded_means + np.outer([-1, 1], scale / len(weight) ** 0.5)
        state = replace(state, sample=_SyntheticSample(indices=np.zeros(2, np.intp), values=values))
    return state


def find_limitations(fit: StoredFit) -> Limitations:
    posterior, description = fit.predictive._posterior, fit.description
    had_unpooled_data = (
        fit.censored
        or (description.reading or {}).get("y_weights")
        or any("count as replicates" in note for note in description.notes)
    )
    limitations = Limitations(
        has_only_cell_means=bool(had_unpooled_data) and fit.raw_observations is None
    )
    if fit.orders is None and (fit.sums or fit.soft_limits):
        # Such a fit keeps giving the values that its release documented.
        message = (
            f"{LEGACY_FIT_TEXT}, so only the completed table and the imputations use its sums "
            "and its soft limit. Fit again."
        )
        limitations = replace(limitations, postprocessing=message)
    if posterior.rows.null_space_root is not None:
        return limitations
    if posterior.bounds:
        message = f"{LEGACY_FIT_TEXT}, so its effects ignore the bounds."
        limitations = replace(limitations, bounded_effects=message)
    if any(state.design and state.factors is not None for state in posterior.axes):
        message = f"{LEGACY_FIT_TEXT}, which cannot give the covariates' share."
        limitations = replace(limitations, covariate_fraction=message)
    return replace(
        limitations,
        shared_draw_ids=(
            _find_shared_draw_ids(posterior.rows, description.rows, fit.observed.rows),
            _find_shared_draw_ids(posterior.columns, description.columns, fit.observed.columns),
        ),
        joint_draws=f"{LEGACY_FIT_TEXT}. Where the data cannot identify a coefficient, or a row or "
        "column has no observation, each entry's draws are right alone, but their contrasts "
        "are not.",
        new_observations=f"{LEGACY_FIT_TEXT}, which cannot take observed values. Fit again.",
        future_ranking=f"{LEGACY_FIT_TEXT}, which cannot rank for the future. Fit again.",
    )


def _find_shared_draw_ids(
    state: AxisPosterior, labels: Labels, observed_indices: Array
) -> dict[int, str]:
    if state.features is None:
        indices = np.setdiff1d(np.arange(len(labels.ids)), observed_indices)
    else:
        indices = np.flatnonzero(state.features.residual_norm)
    return {index: labels.ids[index] for index in indices.tolist()} if len(indices) > 1 else {}
