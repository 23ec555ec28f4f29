"""Entities in a future season, such as next year at the same sites."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.posterior.axis import AxisPosterior
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.membership import build_membership
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.preprocessing.design import Features
from sidefill.core.terms.groupings import BY_ENTITY, BY_TRAIT, FIRST_ID_GROUPING


class FutureSeason(NamedTuple):
    """One future entity for each series of fitted entities, such as the seasons of one site."""

    axis: int
    indices: Array  # the fitted entities
    series: Array  # fitted entities: the series, numbered from 0
    season_part: int | None  # the id part that varies within a series
    season_levels: Array  # fitted entities: the level of that part

    def build_entities(self, predictive: Predictive) -> Entities:
        """Each keeps its series' covariates and persistent terms. The rest is drawn anew."""
        axis_draws, templates = predictive._posterior.axes[self.axis], self._templates
        levels = None
        if axis_draws.levels is not None:
            levels = axis_draws.levels[templates]
            levels[:, BY_ENTITY] += len(axis_draws.levels)
            if self.season_part is not None:
                grouping = FIRST_ID_GROUPING + self.season_part
                levels[:, grouping] = axis_draws.levels[:, grouping].max() + 1 + levels[:, BY_TRAIT]
        features, deviations = self._compute_features(axis_draws)
        entities = axis_draws.build_new_entities(features, levels, templates)
        if not deviations:
            return entities
        season = self._draw_season_effect(axis_draws, deviations, predictive.draw_count)
        return entities.add_factors(season.factors)

    def build_long_run_entities(self, predictive: Predictive) -> Entities:
        """Return the expectation of each series over future seasons.

        A single entity does not identify its persistent component, so it is returned unchanged.
        """
        axis_draws = predictive._posterior.axes[self.axis]
        if len(self.indices) == 1:
            return axis_draws.get_entities()[self.indices]
        entities = axis_draws.build_expected_entities(self._compute_features(axis_draws)[0])
        if axis_draws.levels is not None:
            groupings = np.arange(axis_draws.levels.shape[1])
            is_season = groupings - FIRST_ID_GROUPING == self.season_part
            groupings = groupings[(groupings != BY_ENTITY) & ~is_season]
            levels = axis_draws.levels[self._templates][:, groupings]
            entities = replace(entities, membership=build_membership(levels, groupings))
        return axis_draws.apply_scales(entities, self._templates)

    @property
    def _templates(self) -> Array:
        """The first fitted entity of each series."""
        return self.indices[np.unique(self.series, return_index=True)[1]]

    def _compute_features(self, axis_draws: AxisPosterior) -> tuple[Features, list[Array]]:
        """Return each series' mean features, and each past season's scaled deviations from them."""
        count, sample = self.series.max() + 1, axis_draws.sample
        if sample is None:
            return axis_draws.compute_features(np.zeros((count, 0)), jointly=True), []
        _, members, sampled = np.intersect1d(self.indices, sample.indices, return_indices=True)
        past = axis_draws.compute_features(sample.values[sampled if len(members) else slice(None)])
        series, coordinates = self.series[members], past.coordinates[: len(members)]
        counts = np.bincount(series, minlength=count)[:, None]
        sums = np.zeros((count, coordinates.shape[1]))
        np.add.at(sums, series, coordinates)
        means = np.where(counts, sums / counts.clip(1), past.coordinates.mean(axis=0))
        residual_norm = np.full(count, np.sqrt(np.mean(past.residual_norm**2)))
        features = Features(means, residual_norm, np.ones(count), np.zeros((count, 0)))
        has_seasons = counts[:, 0] > 1
        if not has_seasons.any():
            return features, []
        # A new season deviates from the mean of T seasons with (1 + 1/T) times their variance.
        scales = np.sqrt((1 + 1 / counts.clip(1)) / (counts - 1).clip(1))
        deviations = []
        for _, season in iterate_groups(self.season_levels[members] + 1):
            deviation = np.zeros(means.shape)
            deviation[series[season]] = coordinates[season] - means[series[season]]
            deviation *= scales
            deviation[~has_seasons] = deviation[has_seasons].mean(axis=0)
            deviations.append(deviation)
        return features, deviations

    def _draw_season_effect(
        self, axis_draws: AxisPosterior, deviations: list[Array], draw_count: int
    ) -> Entities:
        """Sum the past seasons' deviations, with random weights that all series share.

        The weights are Student t, since a few seasons give an uncertain variance.
        """
        rng, degrees = np.random.default_rng(0), len(deviations) + 1
        weights = rng.standard_normal((len(deviations), draw_count, 1))
        weights *= np.sqrt(degrees / rng.chisquare(degrees, (draw_count, 1)))
        weights -= weights.mean(axis=1, keepdims=True)
        zeros = np.zeros(len(self._templates))
        seasons = [axis_draws.build_entities(Features(array, zeros, zeros)) for array in deviations]

        def compute_factors(indices: Array) -> Array:
            pairs = zip(weights, seasons, strict=True)
            return sum((weight * season.factors(indices) for weight, season in pairs), np.zeros(()))

        effect = Entities.from_factors(compute_factors, zeros)
        return axis_draws.apply_scales(effect, self._templates)
