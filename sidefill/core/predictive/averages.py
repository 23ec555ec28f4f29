"""Draws of E Y averaged over one axis.

If the cells have too many draws to enumerate, the averaged entities are clustered. In each draw,
the signal is taken as normal within a cluster, with the mean and the variance that the moments of
its factors imply. A regression on the enumerated sums of a few draws then corrects the result.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, compute_thinning_step, iterate_groups, select_evenly_spaced
from sidefill.core.posterior.entities import Entities
from sidefill.core.predictive.predictive import Predictive

_MAX_ELEMENTS = 3e7  # cell draws or factor elements, above which the draws are thinned
_ENUMERATED_FRACTION = 0.25  # of those: about 0.15 seconds of work
_MIN_DRAWS, _MAX_DRAWS = 200, 4000
_MAX_SMALL_STRATUM, _CLUSTER_COUNT = 48, 8
_PILOT_ENTITIES, _MIN_ENUMERATED = 24, 1250
_TARGET_ERROR = 0.05  # the standard error of a mean, in posterior sds
MAX_SAMPLE_GROWTH = 80  # to reach that error


def thin_for_averages(predictive: Predictive, entity_count: int, other_count: int) -> Predictive:
    """Limit the draws so that averaging the entities over the others stays within budget."""
    factor_elements = (entity_count + other_count) * predictive.get_entities(0).factor_count
    cell_count = 0 if predictive.is_linear else entity_count * other_count
    max_draws = _MAX_ELEMENTS / max(factor_elements, cell_count)
    return predictive.limit_draws(np.clip(max_draws, _MIN_DRAWS, _MAX_DRAWS))


def draw_entity_means(
    predictive: Predictive, entities: Entities, others: Entities, weights: Array, axis: int = 0
) -> Array:
    """Return entities × draws of Σⱼ weights[j] · E Y, where j runs over `others`."""
    sums = np.zeros((len(entities), predictive.draw_count))
    if not len(others):
        return sums
    if predictive.is_linear:
        return predictive.draw_means(entities, others.combine_linearly(weights[None]), axis)[:, 0]
    is_in_small_stratum = np.ones(len(others), bool)
    for _, stratum in iterate_groups(2 * others.family + (weights < 0)):
        if len(stratum) > _MAX_SMALL_STRATUM:
            is_in_small_stratum[stratum] = False
            part = _WeightedSums(predictive, entities, others[stratum], weights[stratum], axis)
            sums += part.draw_sums()
    others, weights = others[np.flatnonzero(is_in_small_stratum)], weights[is_in_small_stratum]
    rows, columns = (others, entities) if axis else (entities, others)
    for i, j, cells in predictive.iterate_tiles(rows, columns) if len(others) else ():
        draws = cells.draw_means().reshape(i.stop - i.start, j.stop - j.start, -1)
        sums[j if axis else i] += weights[i if axis else j] @ draws.swapaxes(0, axis)
    return sums


def count_enumerated(entity_count: int) -> int:
    """Return how many draws of cells the correction first evaluates for each entity."""
    return max(int(_ENUMERATED_FRACTION * _MAX_ELEMENTS / entity_count), _MIN_ENUMERATED)


def subsample_entities(
    predictive: Predictive,
    entities: Entities,
    others: Entities,
    weights: Array,
    axis: int,
    sample_size: int,
) -> tuple[Entities, Array]:
    """Return about `sample_size` of `others`, with weights that give nearly the same sums.

    The sample is systematic in the order of the means, with probability proportional to size. In
    each draw it is shifted to the population's mean factors, which removes first-order error.
    """
    if len(others) <= sample_size or np.ptp(others.family) or weights.min() <= 0:
        return others, weights
    sizes, order = _WeightedSums(predictive, entities, others, weights, axis).measure_sizes()
    is_certain = sizes * sample_size / 2 >= sizes.sum()
    certain, population = np.flatnonzero(is_certain), order[~is_certain[order]]
    sample, sample_weights = _sample_by_size(sizes, population, weights, sample_size - len(certain))
    imbalance = -np.bincount(sample, minlength=len(others)) / len(sample)
    imbalance[population] += sizes[population] / sizes[population].sum()
    balanced = others[sample].shift_factors(others.combine_linearly(imbalance[None]))
    return others[certain].concatenate_with(balanced), np.append(weights[certain], sample_weights)


def _sample_by_size(sizes: Array, order: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Sample `order` systematically, in proportion to `sizes`, and reweight to the same total."""
    points = (np.arange(count) + 0.5) / count * sizes[order].sum()
    sample = order[np.searchsorted(np.cumsum(sizes[order]), points)]
    ratios = weights[sample] / sizes[sample]
    return sample, ratios * weights[order].sum() / ratios.sum()


class _Clusters(NamedTuple):
    sizes: Array  # how much each averaged entity can move a sum
    order: Array  # of those entities, by their means
    labels: Array

    @classmethod
    def from_sizes(cls, sizes: Array, order: Array) -> Self:
        """Split `order` into clusters of equal total size."""
        labels = np.empty(len(sizes), np.intp)
        labels[order] = _CLUSTER_COUNT * (np.cumsum(sizes[order]) - sizes[order] / 2) / sizes.sum()
        return cls(sizes, order, labels)


@dataclass(frozen=True)
class _WeightedSums:
    """For each of `entities`, Σⱼ weights[j] · E Y over `others` of one family and one sign."""

    predictive: Predictive
    entities: Entities
    others: Entities
    weights: Array
    axis: int  # of `entities`

    def draw_sums(self) -> Array:
        """Return entities × draws, as the other methods do."""
        cell_draws = len(self.entities) * len(self.others) * self.predictive.draw_count
        # A mixture's signal is far from normal, and it stores the draws of every cell anyway.
        if self.predictive.is_mixture or cell_draws <= 2 * _ENUMERATED_FRACTION * _MAX_ELEMENTS:
            return self._sum_cells()
        clusters = _Clusters.from_sizes(*self.measure_sizes())
        cluster_sums = self._sum_clusters(clusters.labels)
        sample_size, selected = count_enumerated(len(self.entities)), np.arange(len(self.entities))
        sums, variances = self._correct_sums(cluster_sums, clusters, selected, sample_size)
        ratios = variances / (sums.var(axis=1) + 1e-300) / _TARGET_ERROR**2
        if len(inexact := np.flatnonzero(ratios > 1)):
            sample_size *= int(np.clip(np.quantile(ratios[inexact], 0.9), 2, MAX_SAMPLE_GROWTH))
            sums[inexact], _ = self._correct_sums(cluster_sums, clusters, inexact, sample_size)
        return sums

    def measure_sizes(self) -> tuple[Array, Array]:
        """Return how much each of `others` can move a sum, and their order by the mean."""
        selected, step = self._select_pilot()
        pilot = self.predictive.draw_means(self.entities[selected], self.others, self.axis, step)
        sds = pilot.std(axis=(0, 2))
        sizes = np.abs(self.weights) * (sds + sds.mean() / 4 if sds.any() else 1)
        return sizes, np.argsort(pilot.mean(axis=(0, 2)))

    @property
    def _min_draws(self) -> int:
        """A term's prior draws are centered, so S of them lack 1/S of its variance."""
        return 25 if self.predictive.has_terms else 9

    def _select_pilot(self) -> tuple[Array, int]:
        step = compute_thinning_step(self.predictive.draw_count, self._min_draws)
        return select_evenly_spaced(len(self.entities), _PILOT_ENTITIES), step

    def _thin_draws(self, step: int, start: int = 0) -> Self:
        return replace(
            self,
            predictive=self.predictive.thin_draws(step, start),
            entities=self.entities.materialize_draws(step, start),
            others=self.others.materialize_draws(step, start),
        )

    def _correct_sums(
        self, cluster_sums: Array, clusters: _Clusters, selected: Array, sample_size: int
    ) -> tuple[Array, Array]:
        """Return the `selected` sums, corrected by `sample_size` cell draws, and the variances of
        their means."""
        (sizes, order, labels), sums = clusters, cluster_sums[selected]

        def compute_errors(part: _WeightedSums, part_labels: Array) -> Array:
            exact = replace(part, entities=part.entities[selected])._sum_cells()
            return exact - part._sum_clusters(part_labels)[selected]

        max_draws = max(sample_size / len(sizes), self._min_draws)
        step = compute_thinning_step(self.predictive.draw_count, max_draws)
        thinned = self._thin_draws(step)
        count = thinned.predictive.draw_count
        if count * len(sizes) <= 1.5 * sample_size:
            errors = compute_errors(thinned, labels)
        else:
            errors = np.empty((len(sums), count))
            sample, sample_weights = _sample_by_size(sizes, order, self.weights, sample_size)
            for draw in range(count):  # Each takes a different part of the sample.
                indices, weights = sample[draw::count], sample_weights[draw::count]
                weights = weights * self.weights.sum() / weights.sum()
                part = replace(thinned, others=thinned.others[indices], weights=weights)
                errors[:, [draw]] = compute_errors(part._thin_draws(count, draw), labels[indices])
        deviations = sums - sums[:, ::step].mean(axis=1, keepdims=True)
        if self.predictive.has_terms:  # Their prior draws differ between a cell and its cluster.
            deviations = np.zeros(sums.shape)
        # The ridge has the weight of one typical draw.
        squares = np.sum(deviations[:, ::step] ** 2, axis=1) + deviations.var(axis=1) + 1e-300
        slopes = np.vecdot(deviations[:, ::step], errors) / squares
        corrections = errors.mean(axis=1, keepdims=True) + slopes[:, None] * deviations
        return sums + corrections, (errors - corrections[:, ::step]).var(axis=1) / max(count - 2, 1)

    def _sum_cells(self, dispersion: tuple[Array, Array] | None = None) -> Array:
        """`dispersion` adds variance to the signal: entities × draws, times one for each other."""
        predictive, axis = self.predictive, self.axis
        sums = np.zeros((len(self.entities), predictive.draw_count))
        rows, columns = (self.others, self.entities) if axis else (self.entities, self.others)
        get_interpolator = cache(predictive.create_interpolator)
        for i, j, signal in predictive.iterate_signals(rows, columns):
            selected, averaged = (j, i) if axis else (i, j)
            # Draws are the slowest axis in memory, and the lookup is faster in C order.
            signal = signal.transpose(2, 0, 1)
            variances = predictive.compute_tile_noise(rows[i], columns[j])
            if dispersion is not None:
                excess = dispersion[0][selected].T[..., None] * dispersion[1][averaged]
                variances = variances + excess.swapaxes(1, 1 + axis)
            means = get_interpolator(columns.family[j.start]).interpolate_means(signal, variances)
            sums[selected] += (means.swapaxes(1, 1 + axis) @ self.weights[averaged]).T
        return sums

    def _sum_clusters(self, labels: Array) -> Array:
        """The clusters share one covariance of the factors in each draw, apart from its scale."""
        predictive, entities, others = self.predictive, self.entities, self.others
        labels = np.unique(labels, return_inverse=True)[1]
        totals = np.bincount(labels, self.weights)
        fractions = self.weights / totals[labels]
        averaging = fractions * (labels == np.arange(len(totals))[:, None])
        clusters = replace(others.combine_linearly(averaging), noise=averaging @ others.noise)
        if others.cell_noise is not None:
            clusters = replace(clusters, cell_noise=averaging @ others.cell_noise)
        centers = clusters.compute_factors().swapaxes(0, 1)
        covariance = -centers.mT @ centers
        for indices, factors in others.iterate_factors():
            factors = (factors * fractions[indices, None, None] ** 0.5).swapaxes(0, 1)
            covariance += factors.mT @ factors
        variances = np.empty((len(entities), predictive.draw_count))
        for indices, factors in entities.iterate_factors():
            factors = factors.swapaxes(0, 1)
            variances[indices] = np.vecdot(factors @ covariance, factors).T.clip(0)
        variances *= predictive.scale**2 / len(totals)
        selected, step = self._select_pilot()
        pilot = predictive.on_link_scale.draw_means(entities[selected], others, self.axis, step)
        squares = averaging @ (pilot - (averaging @ pilot)[:, labels]) ** 2
        # The rest of the pilot's variance is due to the terms, in each column's units.
        sds = predictive.get_column_sds(entities) if self.axis else 1
        units = np.broadcast_to(np.square(sds), len(entities))[:, None]
        excess = (squares.mean(axis=1) - variances[selected, ::step]) / units[selected]
        variances += max(excess.mean(), 1e-100) * units
        scales = squares.mean(axis=(0, 2)) / variances[selected, ::step].mean()
        return replace(self, others=clusters, weights=totals)._sum_cells((variances, scales))
