"""A problem as the samplers see it: Y standardized, and only the observed entities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, Bounds, expand_rows, sort_cells, sum_by_label
from sidefill.core.config import ModelSpec
from sidefill.core.data import Clustering, Observations, Problem
from sidefill.core.families.links import Links
from sidefill.core.preprocessing.axis import Axis, build_kernel_axis, build_linear_axis
from sidefill.core.preprocessing.category_basis import CategoryBasis
from sidefill.core.preprocessing.ordering import compute_canonical_order
from sidefill.core.preprocessing.standardize import StandardizedValues, standardize_observations
from sidefill.core.runtime import RunContext
from sidefill.core.terms.context import ContextKey, build_exposure_key
from sidefill.core.terms.experiment import Experiment
from sidefill.core.terms.groupings import compute_entity_levels
from sidefill.core.terms.registry import build_terms
from sidefill.core.terms.term import Term

_MAX_CACHED_ELEMENTS = 2e7  # in the bases of `Problem.axis_cache`


@dataclass(frozen=True)
class ModelData:
    observations: Observations  # int32 indices of observed entities, standardized link-scale values
    rows: Axis
    columns: Axis
    intercept: bool
    standardize: bool
    raw_bounds: Bounds | None  # in Y's units
    source: Observations  # the problem's
    get_source_indices: Callable[[], Array]  # lazy, since most fits of a large table need none
    links: Links
    standardized: StandardizedValues
    categories: Observations | None = None  # as in the problem
    clusterings: tuple[Clustering, ...] = ()
    category_basis: CategoryBasis | None = None  # if the categories are features of the rows
    terms: tuple[Term, ...] = ()
    exposure: ContextKey | None = None  # gives `offsets`, which are subtracted from the values
    levels: tuple[Array, Array] | None = None  # (entities, groupings), with terms or an exposure
    is_time_series: bool = False
    is_treatment: tuple[bool, ...] = (False, False)  # an axis's entities are a treatment's levels
    sample_fraction: float = 1  # as in the problem

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.rows, self.columns

    @property
    def source_indices(self) -> Array:
        """(observations,) in `source`."""
        return self.get_source_indices()

    @cached_property
    def raw_observations(self) -> Observations:
        """In the order of `observations`, with the problem's indices and values."""
        return self.source.select_subset(self.source_indices)

    @property
    def center(self) -> float:
        """With `scale`, it maps the sampler's units to a shared link scale."""
        return 0.0 if self.links.are_separate else float(self.standardized.center[0])

    @property
    def scale(self) -> float:
        return 1.0 if self.links.are_separate else float(self.standardized.scale[0])

    @property
    def bounds(self) -> Bounds | None:
        if self.raw_bounds is None:
            return None
        low, high = ((bound - self.center) / self.scale for bound in self.raw_bounds)
        return low, high

    @property
    def offsets(self) -> Array | float:
        return _compute_offsets(self.raw_observations, self.links, self.exposure)

    def replace_links(self, links: Links) -> ModelData:
        standardized = standardize_observations(
            self.raw_observations,
            links,
            intercept=self.intercept,
            standardize=self.standardize,
            offsets=_compute_offsets(self.raw_observations, links, self.exposure),
        )
        observations = replace(self.observations, values=standardized.values)
        return replace(self, observations=observations, links=links, standardized=standardized)

    @cached_property
    def magnitude(self) -> float:
        """The root mean square of the values, which scales the priors on σ and τ."""
        if (len(self.standardized.intervals.indices) and self.standardize) or not self.observations:
            return 1.0  # the intervals' nearest points would understate it
        rms = float(np.sqrt(np.mean(self.observations.values**2)))
        return rms if rms > 1e-12 * self.standardize else 1.0  # otherwise constant, up to rounding

    @property
    def minority_count(self) -> int | None:
        """The size of the minority class, if all values are binary."""
        family_indices = set(self.links.get_family_indices(self.columns.observed))
        is_binary = all(self.links.families[index].has_unit_noise for index in family_indices)
        if not self.observations or not is_binary:
            return None
        intervals = self.standardized.intervals
        return int(min(np.isinf(intervals.low).sum(), np.isinf(intervals.high).sum()))

    def compute_noise_edge(self, a: int, b: int) -> float:
        """Return the largest singular value of a×b least squares on pure noise of sd 1."""
        n, q = self.observations.shape
        return (a**0.5 + b**0.5) * (n * q / len(self.observations)) ** 0.5

    @property
    def oriented(self) -> ModelData:
        """The data, transposed if necessary so that the rows have the larger dimension.

        Only `observations` and the axes are transposed, which is all that the bilinear model reads.
        """
        if self.rows.dimension >= self.columns.dimension:
            return self
        transposed = self.observations.transpose_axes()
        return replace(self, observations=transposed, rows=self.columns, columns=self.rows)

    @property
    def without_covariates(self) -> ModelData:
        rows = Axis.create_identity(self.rows.size, self.rows.observed)
        columns = Axis.create_identity(self.columns.size, self.columns.observed)
        return replace(self, rows=rows, columns=columns)

    def convert_temperature_to_sigma(self, temperature: float) -> float:
        """Return the standardized σ at which the likelihood is exp(−λ · mean squared error)."""
        return float(np.sqrt(len(self.observations) / (2 * temperature))) / self.scale


def build_model_data(
    problem: Problem,
    spec: ModelSpec,
    excluded: Array | None = None,
    context: RunContext | None = None,
) -> ModelData:
    """`excluded` has the indices of observations to omit. Unlike a subset, it needs no copy.

    A large table is processed on the cores of `context`.
    """
    (observed_rows, observed_columns), cells = _sort_observations(problem, excluded)
    raw = problem.observations.select_subset(cells.data)
    exposure = build_exposure_key(problem)
    links = _build_links(problem, raw, spec, exposure is not None)
    offsets = _compute_offsets(raw, links, exposure)
    standardized = standardize_observations(
        raw,
        links,
        intercept=spec.intercept,
        standardize=spec.standardize,
        offsets=offsets,
        context=context,
    )
    terms = build_terms(Experiment(problem, raw, standardized.values))
    levels = None
    if terms or exposure:
        levels = compute_entity_levels(problem, 0), compute_entity_levels(problem, 1)
    weights = raw.weights if problem.has_relative_weights else raw.normalize_weights(raw).weights
    del raw
    indices = expand_rows(cells), cells.indices
    observations = Observations(*indices, standardized.values, cells.shape, weights)
    return ModelData(
        observations=observations,
        rows=_build_axis(0, problem, observed_rows, observations, spec),
        columns=_build_axis(1, problem, observed_columns, observations, spec),
        intercept=spec.intercept,
        standardize=spec.standardize,
        raw_bounds=spec.bounds,
        source=problem.observations,
        get_source_indices=cache(lambda: _sort_observations(problem, excluded)[1].data),
        links=links,
        standardized=standardized,
        categories=problem.categories,
        clusterings=problem.clusterings,
        terms=terms,
        exposure=exposure,
        levels=levels,
        is_time_series=any(days is not None for days in problem.times),
        is_treatment=tuple(
            [part.kind for part in parts] == ["treatment"] for parts in problem.id_parts
        ),
        sample_fraction=problem.sample_fraction,
    )


def _sort_observations(
    problem: Problem, excluded: Array | None
) -> tuple[list[Array], sparse.csr_array]:
    """Return each axis's observed entities in canonical order, and their cells' source indices."""
    is_included = np.ones(len(problem.observations), bool)
    is_included[[] if excluded is None else excluded] = False
    selector = slice(None) if is_included.all() else is_included
    ranks = compute_canonical_order(problem)
    observed_rows, rows = _compact_indices(problem.observations.rows[selector], ranks[0])
    observed_columns, columns = _compact_indices(problem.observations.columns[selector], ranks[1])
    cells = sort_cells(rows, columns, (len(observed_rows), len(observed_columns)))
    if selector is is_included:
        cells.data[:] = np.flatnonzero(is_included)[cells.data]
    return [observed_rows, observed_columns], cells


def _build_links(
    problem: Problem, observations: Observations, spec: ModelSpec, has_exposure: bool
) -> Links:
    adaptation = spec.adaptation if spec.learns_link_transform else None
    links = adaptation.links if adaptation and adaptation.likelihood == spec.likelihood else None
    has_all_scales = links is not None and links.has_all_scales(observations)
    if links and has_all_scales and not links.mask_impossible(observations).any():
        return links
    # An exposure's offset is a logarithm, so the link must remain one.
    learns_transform = spec.learns_link_transform and not has_exposure
    links = Links.from_observations(observations, spec.likelihood, learns_transform)
    for axis, days in enumerate(problem.times):
        if days is not None:
            links = links.fit_series_power(observations, axis, days)
    if has_exposure:
        links = replace(links, exposure_slopes=np.ones(observations.shape[1]))
    return links.fit_normal_scores(observations) if spec.uses_normal_scores else links


def _compute_offsets(
    observations: Observations, links: Links, exposure: ContextKey | None
) -> Array | float:
    if exposure is None or observations.context is None or links.exposure_slopes is None:
        return 0.0
    log_exposures = exposure.compute_multipliers(observations.context, observations.rows)
    return links.exposure_slopes[observations.columns] * np.nan_to_num(log_exposures)


def _compact_indices(entities: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the distinct `entities` sorted by rank, and each entry's index among them."""
    observed = np.flatnonzero(sum_by_label(entities, len(ranks)))
    observed = observed[np.argsort(ranks[observed])]
    index_map = np.empty(len(ranks), np.int32)
    index_map[observed] = np.arange(len(observed))
    return observed, index_map[entities]


def _build_axis(
    axis: int, problem: Problem, observed: Array, observations: Observations, spec: ModelSpec
) -> Axis:
    covariates, layout = (problem.x, problem.z)[axis], problem.layouts[axis]
    size, kernel = problem.observations.shape[axis], spec.kernels[axis]
    key = axis, observed.tobytes()
    build = partial(build_linear_axis, "xz"[axis], covariates, layout, size, observed, spec)
    linear = _get_cached_axis(problem, key, build)
    if kernel is None:
        return linear
    cells = observations.indices[axis], observations.indices[1 - axis]
    build = partial(build_kernel_axis, linear, kernel, covariates, layout, cells, spec.intercept)
    if kernel.has_pattern:  # it depends on the cells, which the key omits
        return build()
    return _get_cached_axis(problem, (*key, np.concatenate(kernel).tobytes()), build)


def _get_cached_axis(problem: Problem, key: object, build: Callable[[], Axis]) -> Axis:
    # Only a problem with a canonical order belongs to one fit, and so to one set of options.
    if problem.canonical_order is None:
        return build()
    if key in problem.axis_cache:
        return problem.axis_cache[key]
    axis = build()
    if axis.basis is not None:
        cached = list(problem.axis_cache.values())  # a copy, since other threads may insert
        if axis.basis.size + sum(entry.basis.size for entry in cached) <= _MAX_CACHED_ELEMENTS:
            problem.axis_cache[key] = axis
    return axis
