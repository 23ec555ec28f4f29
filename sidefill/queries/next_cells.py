"""Select the cells whose measurement would be most informative."""

from itertools import islice

import numpy as np

from sidefill.assessment.warnings import check_column_scales
from sidefill.core.arrays import Array, compute_thinning_step, find_largest, select_evenly_spaced
from sidefill.core.predictive import Predictive, Summarizer
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES
from sidefill.issues import Issue
from sidefill.queries import costs
from sidefill.queries.averages import resolve_numeric_average, select_joint_entities
from sidefill.queries.common import orient_pair
from sidefill.queries.costs import Cost
from sidefill.queries.greedy_design import GreedyDesign
from sidefill.queries.id_parts import is_level_selector, select_latest_period
from sidefill.queries.interface import Query
from sidefill.queries.postprocessing import PostProcessor
from sidefill.queries.ranking import RankingDraws, estimate_ranking_draws
from sidefill.schemas.queries import NextCells, NextRequest
from sidefill.stored_fit import StoredFit

_MAX_CANDIDATE_CELLS, _MAX_DRAWS = 36_000, 256  # held in memory at once
_SCREENING_ENTITIES, _SCREENING_DRAWS = 8, 16


def select_next_cells(
    fit: StoredFit, request: NextRequest, is_measurable: Array | None = None
) -> NextCells:
    """`is_measurable` is rows × columns, and defaults to the missing cells."""
    column_ids, column_entities = fit.description.columns.ids, fit.predictive.get_entities(1)
    issues = check_column_scales(fit.predictive, column_entities, fit.numeric_columns, column_ids)
    scales = fit.column_scaler.sd
    ranking, axis, scores = None, 0, None
    if request.goal == "best":
        ranking = RankingDraws.from_request(fit, request, issues)
        if not len(ranking.averaged_entities):
            raise InputError(
                "over names only categorical columns, and this needs numbers.",
                code="categorical_column",
            )
        axis, predictive = ranking.axis, ranking.predictive
        indices = list(orient_pair(axis, ranking.indices, ranking.average.indices))
    else:
        predictive = fit.predictive
        indices = [select_joint_entities(fit, 0, issues), select_joint_entities(fit, 1, issues)]
        if request.over:
            indices[1] = resolve_numeric_average(fit, 1, request, issues).indices
    step = compute_thinning_step(predictive.draw_count, _MAX_DRAWS)
    predictive = predictive.thin_draws(step)
    if not ranking:
        indices[0] = select_latest_period(fit.description.rows, indices[0], issues)
    labels = fit.description.sides[1 - axis]
    if all(is_level_selector(entry, labels) for entry in request.over):  # Literal ids are kept.
        indices[1 - axis] = select_latest_period(labels, indices[1 - axis], issues)
    sizes, pool = _compute_pool_shape(len(indices[0]), len(indices[1])), list(indices)
    for pool_axis, size in enumerate(sizes):
        is_reduced = size < len(indices[pool_axis])
        if ranking and pool_axis == axis:
            importance = _compute_rank_importance(ranking)
            selected = find_largest(importance * ranking.means.var(axis=1), size)
            scores = _center_scores(ranking.means[selected, ::step], importance[selected])
            pool[pool_axis] = indices[pool_axis][selected]
        elif is_reduced:
            variances = _estimate_entity_variances(predictive, pool_axis, indices, scales)
            pool[pool_axis] = indices[pool_axis][find_largest(variances, size)]
        if is_reduced:
            issues.append(
                Issue(
                    "candidates_limited",
                    "info",
                    f"Only the {size:,} most uncertain {AXIS_NAMES[pool_axis]}s were considered.",
                )
            )
    postprocessor = PostProcessor.from_matrix_kind(fit, is_completion=False)
    if is_measurable is None:
        is_candidate = _mask_unknown_cells(postprocessor, pool, issues)
    else:
        is_candidate = is_measurable[np.ix_(*pool)]
    draws, noise = _draw_cells(predictive, pool, scales)
    if axis:
        draws = np.ascontiguousarray(draws.swapaxes(0, 1))
        noise, is_candidate = noise.T, is_candidate.T
    multiplicity = len(indices[0]) / sizes[0], len(indices[1]) / sizes[1]
    design = GreedyDesign(draws, noise, multiplicity, scores)
    cells = list(islice(design.iterate_cells(is_candidate), request.limit))
    i, j = orient_pair(axis, *np.array([cell[:2] for cell in cells], np.intp).reshape(-1, 2).T)
    rows, columns, summarizer = pool[0][i], pool[1][j], Summarizer(fit.predictive, "credible")
    summary = summarizer.summarize_pairs(*postprocessor.get_pairs(rows, columns))
    postprocessor.adjust_statistics(summary._asdict(), rows, columns, summarizer)
    return NextCells(
        goal=request.goal,
        rows=[fit.description.rows.ids[row] for row in rows],
        columns=[column_ids[column] for column in columns],
        mean=summary.mean.tolist(),
        sd=summary.sd.tolist(),
        gain=[cell[2] for cell in cells],
        issues=issues,
    )


def _compute_rank_importance(ranking: RankingDraws) -> Array:
    """Return how fast the expected loss of misranking each entity falls with its variance.

    An entity z sds from the cutoff has the loss sd · (φ(z) − z Φ(−z)), whose derivative in sd² is
    φ(z) / (2 sd). A Student t replaces φ, because a few measurements can move an entity far.
    """
    means = ranking.sign * ranking.means
    first_excluded = min(ranking.top, len(means) - 1)
    boundary = np.unique([max(first_excluded - 1, 0), first_excluded])
    cutoff = -np.partition(-means, boundary, axis=0)[boundary].mean(axis=0)
    margins = means - cutoff
    sd = margins.std(axis=1) + 1e-12 * np.abs(means).max() + 1e-300
    importance = (1 + (margins.mean(axis=1) / sd) ** 2 / 8) ** -4.5 / sd
    return importance / importance.max()


def _center_scores(means: Array, importance: Array) -> Array:
    """Remove the variation that all entities share, which changes no rank."""
    scores = (means - importance @ means / importance.sum()) * np.sqrt(importance)[:, None]
    return scores / (scores.std(axis=1).max() or 1)


def _compute_pool_shape(row_count: int, column_count: int) -> tuple[int, int]:
    width = min(
        column_count, max(int(_MAX_CANDIDATE_CELLS**0.5), _MAX_CANDIDATE_CELLS // row_count)
    )
    return min(row_count, _MAX_CANDIDATE_CELLS // width), width


def _estimate_entity_variances(
    predictive: Predictive, axis: int, indices: list[Array], scales: Array
) -> Array:
    """Estimate the mean variance of each entity's cells, from a few cells and draws."""
    thinned, others = predictive.limit_draws(_SCREENING_DRAWS), indices[1 - axis]
    sample = others[select_evenly_spaced(len(others), _SCREENING_ENTITIES)]
    rows, columns = orient_pair(axis, indices[axis], sample)
    draws = thinned.draw_means(thinned.get_entities(0)[rows], thinned.get_entities(1)[columns])
    return (draws.var(axis=2) / scales[columns] ** 2).mean(axis=1 - axis)


def _mask_unknown_cells(
    postprocessor: PostProcessor, pool: list[Array], issues: list[Issue]
) -> Array:
    """Mask the pool's cells that are neither observed nor deduced, or all if there is none."""
    is_unknown = np.ones([len(indices) for indices in pool], bool)
    is_unknown[postprocessor.fit.observed.select_block(*pool).indices] = False
    is_unknown &= ~postprocessor.mask_determined(*pool)
    if is_unknown.any():
        return is_unknown
    issues.append(
        Issue(
            "no_missing_cells",
            "info",
            "No cell is missing, so these are the cells most worth measuring again.",
        )
    )
    return ~is_unknown


def _draw_cells(predictive: Predictive, pool: list[Array], scales: Array) -> tuple[Array, Array]:
    """Return the standardized draws and noise variances."""
    rows, columns = (predictive.get_entities(axis, jointly=True)[pool[axis]] for axis in (0, 1))
    draws = np.empty((len(rows), len(columns), predictive.draw_count), np.float32)
    sd, variance = np.empty((2, *draws.shape[:2]))
    scales = scales[pool[1]]
    # A common unit keeps the draws within the range of float32.
    unit = predictive.scale if predictive.is_linear else 0
    for i, j, cells in predictive.iterate_tiles(rows, columns):
        tile = cells.draw_means().reshape(draws[i, j].shape)
        sd[i, j] = tile.std(axis=2)
        variance[i, j] = cells.approximate_variance().reshape(variance[i, j].shape)
        unit = unit or float(np.sqrt((variance[i, j] / scales[j] ** 2).mean())) or 1.0
        draws[i, j] = (tile - tile.mean(axis=2, keepdims=True)) / (unit * scales[j, None])
    noise = np.maximum(variance - sd**2, 0.02 * variance) / (unit * scales) ** 2
    return draws, noise + 1e-12 * (noise.mean() or 1)


def estimate_next_cells(fit: StoredFit, request: NextRequest) -> Cost:
    entities, (shorter, longer) = sum(fit.observed.shape), sorted(fit.observed.shape)
    pool_length = min(longer, _MAX_CANDIDATE_CELLS / min(shorter, _MAX_CANDIDATE_CELLS**0.5))
    seconds = costs.SAMPLING_SECONDS + (3e-3 + 4e-6 * pool_length) * request.limit
    seconds += costs.estimate_fetch_seconds(fit, 50 * entities)
    cost = Cost(seconds, costs.SAMPLING_BYTES + 2000 * entities).add_costs(
        costs.estimate_table_scan(fit)
    )
    return cost.add_costs(estimate_ranking_draws(fit, request)) if request.goal == "best" else cost


NEXT_CELLS = Query(
    request_model=NextRequest,
    reply_model=NextCells,
    compute=select_next_cells,
    estimate_cost=estimate_next_cells,
    cost_advice="Set a smaller limit, or name fewer ids in over",
    example={"goal": "accuracy", "rows": ["bea"], "columns": ["south"]}
    | {"mean": [5.2], "sd": [0.3], "gain": [0.08]},
)
