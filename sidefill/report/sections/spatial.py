"""Maps of the spatial trend in each field."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array, find_largest, select_evenly_spaced
from sidefill.core.data import Observations
from sidefill.report import plots
from sidefill.report.findings import Findings
from sidefill.schemas.report import Section, SvgFigure
from sidefill.stored_fit import StoredFit

_MAX_FIELDS, _MAX_PLOTS, _DRAW_COUNT = 6, 5000, 100
_VERTICAL_HEADER = re.compile("(?i)row|range|reihe|fila|^y")


def build_spatial_sections(findings: Findings) -> Iterator[Section]:
    """Map the main trait in the trials with the most plots, if plots have two coordinates."""
    fit, context = findings.fit, findings.fit.description.context
    axes = [index for index, column in enumerate(context) if column.role == "position"]
    observations, labels = fit.training_observations, fit.description.columns
    if len(axes) != 2 or not fit.predictive.has_residuals or observations.context is None:
        return
    axes.sort(key=lambda index: not _VERTICAL_HEADER.search(context[index].name))
    observations = observations.select_subset(~np.isnan(observations.context[:, axes]).any(axis=1))
    counts = np.bincount(observations.columns, minlength=len(labels.ids))
    if (trait := labels.find_part("trait")) and findings.main_trait:
        counts[np.array(trait.codes) != trait.levels.index(findings.main_trait)] = 0
    trends = {}
    for column in find_largest(counts, min(int(np.count_nonzero(counts)), _MAX_FIELDS)):
        members = np.flatnonzero(observations.columns == column)
        sample = observations.select_subset(members[select_evenly_spaced(len(members), _MAX_PLOTS)])
        assert sample.context is not None
        title = findings.names.column.format_leading_id(labels.ids[column])
        trends[title] = sample.context[:, axes], _compute_layout_effects(fit, sample)
    if not trends:
        return
    limit = max(np.abs(effects).max() for _, effects in trends.values())
    names = [context[index].name for index in axes]
    yield Section(
        id="field",
        title="Spatial trend in the field",
        about="The effect of each plot's position and block: blue is higher, and orange is lower. "
        f"The {findings.names.row.plural}' averages are already adjusted for it.",
        pictures=[
            SvgFigure(title=title, caption="", svg=plots.plot_field(*trend, names, limit))
            for title, trend in trends.items()
        ],
    )


def _compute_layout_effects(fit: StoredFit, observations: Observations) -> Array:
    """Return the centered change in each expected value from knowing its groups and position."""
    predictive = fit.predictive.limit_draws(_DRAW_COUNT)
    is_layout = np.array([item.role in ("group", "position") for item in fit.description.context])
    means = np.empty((2, len(observations)))
    for output, is_known in zip(means, (is_layout, np.zeros_like(is_layout)), strict=True):
        masked = replace(observations, context=np.where(is_known, observations.context, np.nan))
        for indices, cells in predictive.iterate_observations(masked):
            output[indices] = cells.compute_mean()
    effects = means[0] - means[1]
    return effects - effects.mean()
