"""The error that the traits of one plot share: good soil raises both yield and height.

Modeled as independent, those errors would count as further evidence about the variety.
"""

from collections.abc import Iterator

import numpy as np

from sidefill.core.terms.context import ContextKey
from sidefill.core.terms.experiment import Experiment
from sidefill.core.terms.groupings import BY_TRAIT, NO_GROUPING
from sidefill.core.terms.term import Term, factorize_labels

_MAX_FACTORS = 2
_MIN_PLOTS = 10
_MIN_EXCESS_EIGENVALUE = 0.15  # over 1, which for two traits is their correlation


class PlotErrorTerm(Term):
    """A principal component of the errors. A plot is a level, and a loading is a multiplier."""

    is_noise = True


def propose_plot_error_terms(experiment: Experiment) -> Iterator[Term]:
    observations, z = experiment.observations, experiment.z
    if observations.context is None:
        return
    traits = experiment.column_levels[:, BY_TRAIT]
    if not traits.any():
        return
    parts = experiment.problem.id_parts[1]
    trials = [part.levels[observations.columns] for part in parts if part.kind != "trait"]
    context = np.nan_to_num(observations.context, nan=-1)
    plots = factorize_labels(np.column_stack([observations.rows, *trials, context]))
    errors = np.full((plots.max() + 1, traits.max() + 1), np.nan)
    if len(np.unique(plots * errors.shape[1] + traits)) < len(plots):
        return  # the context does not identify plots

    cells = observations.compute_cell_indices()
    counts = np.bincount(cells)[cells]
    errors[plots, traits] = np.where(counts > 1, z - np.bincount(cells, z)[cells] / counts, np.nan)
    is_known, errors = 1.0 * ~np.isnan(errors), np.nan_to_num(errors)
    plot_count = np.count_nonzero(is_known.sum(axis=1) > 1)
    if plot_count < _MIN_PLOTS:
        return

    covariance = errors.T @ errors / np.maximum(is_known.T @ is_known, _MIN_PLOTS)
    sds = np.sqrt(covariance.diagonal())
    eigenvalues, vectors = np.linalg.eigh(covariance / np.maximum(np.outer(sds, sds), 1e-300))
    min_eigenvalue = 1 + max(_MIN_EXCESS_EIGENVALUE, 2 * (len(sds) / plot_count) ** 0.5)
    for vector in vectors.T[eigenvalues > min_eigenvalue][-_MAX_FACTORS:]:
        loadings = sds * vector * np.copysign(1, vector[np.abs(vector) > 1e-6][0])
        multipliers = (loadings / np.abs(loadings).max())[traits]
        yield PlotErrorTerm.from_pairs(
            "plot", (NO_GROUPING, NO_GROUPING), plots, 0 * plots, multipliers, ContextKey()
        )
