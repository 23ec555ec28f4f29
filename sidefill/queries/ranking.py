"""Rank the rows, or the columns, by their mean over the other axis."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sidefill.assessment.warnings import build_extrapolation_warnings
from sidefill.core.arrays import Array, compute_thinning_step, iterate_groups
from sidefill.core.predictive import Covariates, Entities, Predictive
from sidefill.core.predictive.averages import (
    draw_entity_means,
    subsample_entities,
    thin_for_averages,
)
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES
from sidefill.ingest.nouns import get_main_trait
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.issues import Issue
from sidefill.queries import costs
from sidefill.queries.averages import (
    WeightedEntities,
    resolve_average,
    select_joint_entities,
    split_ids,
)
from sidefill.queries.categorical import draw_code_sums, require_numeric_columns
from sidefill.queries.checks import (
    MIXED_UNITS,
    check_connectivity,
    check_random_effects,
    check_seasons,
    has_mixed_units,
)
from sidefill.queries.common import orient_pair, summarize_estimate
from sidefill.queries.costs import Cost
from sidefill.queries.id_parts import build_future_entities
from sidefill.queries.interface import EXAMPLE_ESTIMATES, Query
from sidefill.queries.postprocessing import PostProcessor
from sidefill.schemas.queries import Ranking, RankingCriteria, RankingRequest
from sidefill.stored_fit import StoredFit

_DEFAULT_TOP = 5
_MIN_Z_FOR_PERCENTAGE = 2  # of the checks' mean, above 0
_BY_COLUMN_CELL_DRAWS = 1e7
_STABILITY_CELL_DRAWS, _STABILITY_SAMPLE_SIZE = 3e6, 64


@dataclass(frozen=True)
class RankingDraws:
    """Draws of each ranked entity's weighted mean over some entities of the other axis."""

    predictive: Predictive
    criteria: RankingCriteria
    indices: Array  # of the ranked entities
    average: WeightedEntities  # the fitted entities that the request averages over
    averaged_entities: Entities  # those entities, or future ones like them
    weights: Array  # one per averaged entity
    traits: Array  # likewise
    means: Array  # ranked entities × draws

    @property
    def axis(self) -> int:
        return int(self.criteria.side == "columns")

    @property
    def sign(self) -> int:
        """−1 if the lowest is best."""
        return 1 if self.criteria.order == "highest" else -1

    @property
    def top(self) -> int:
        return resolve_top(self.criteria, len(self.indices))

    @classmethod
    def from_request(
        cls, fit: StoredFit, request: RankingCriteria, issues: list[Issue], future: bool = False
    ) -> Self:
        axis = int(request.side == "columns")
        _require_common_unit(fit, axis, request)
        indices = select_joint_entities(fit, axis, issues)
        average, nominal = resolve_average(fit, 1 - axis, request, issues)
        is_mixed = axis or (has_mixed_units(fit, average.indices) and not request.weights)
        if fit.predictive.has_separate_scales and is_mixed:
            issues.append(MIXED_UNITS)
        predictive = thin_for_averages(fit.predictive, len(indices), len(average.indices))
        postprocessor = PostProcessor.from_fit(fit, predictive, jointly=True)
        entities = postprocessor.entities[axis][indices]
        averaged = postprocessor.entities[1 - axis][average.indices]
        weights, traits = average.weights, np.zeros_like(average.indices)
        if not axis and (trait := fit.description.columns.find_part("trait")):
            traits = np.array(trait.codes)[average.indices] + 1
        if future:
            require_numeric_columns(fit, nominal.indices)
            if fit.lacks.future_ranking:
                raise InputError(fit.lacks.future_ranking, code="earlier_release")
            labels = fit.description.sides[1 - axis]
            season = build_future_entities(labels, 1 - axis, average.indices)
            weights = np.bincount(season.series, weights)
            if not np.allclose(np.abs(weights).sum(), 1):
                raise InputError(
                    "weights contrasts seasons against each other, so future must be false.",
                    code="invalid_argument",
                )
            averaged = season.build_entities(predictive)
            traits = traits[np.unique(season.series, return_index=True)[1]]
            issues.append(_describe_future(fit, 1 - axis, len(average.indices)))
        means = draw_entity_means(predictive, entities, averaged, weights, axis)
        if not future:
            postprocessor.adjust_means(means, axis, indices, *average)
        if len(nominal.indices):
            means = means + draw_code_sums(fit, indices, *nominal, predictive.draw_count)
        return cls(predictive, request, indices, average, averaged, weights, traits, means)

    def compute_ranks(self) -> Array:
        """Return entities × draws of ranks from 1. Jitter breaks ties, not rounding error."""
        rng, ranks = np.random.default_rng(0), np.empty(self.means.shape[::-1], np.int32)
        jitter = 1e-6 * self.means[:, :2].std() + 1e-13 * np.abs(self.means[:, :2]).max() + 1e-300
        for means, draw_ranks in zip(self.means.T, ranks, strict=True):
            order = np.argsort(-self.sign * means + jitter * rng.random(len(means)))
            draw_ranks[order] = np.arange(1, len(means) + 1)
        return ranks.T

    def compute_stability(self) -> Array:
        """Pool the interaction sd within traits, because a row may lead in only one of them."""
        weights, variances = np.abs(self.weights), np.zeros(len(self.indices))
        for _, members in iterate_groups(self.traits):
            total = weights[members].sum()
            if len(members) > 1 and total:
                averaged = self.averaged_entities[members]
                sd = self._compute_interaction_sd(averaged, weights[members] / total)
                variances += total / weights.sum() * sd**2
        return np.sqrt(variances)

    def _compute_interaction_sd(self, averaged: Entities, weights: Array) -> Array:
        """Return √Σⱼ wⱼ (dᵢⱼ − d̄ᵢ)², where d is a cell minus its mean over the ranked entities."""
        entities = self.predictive.get_entities(self.axis, jointly=True)[self.indices]
        averaged, weights = subsample_entities(
            self.predictive, entities, averaged, weights, self.axis, _STABILITY_SAMPLE_SIZE
        )
        draw_count = max(_STABILITY_CELL_DRAWS // (len(entities) * len(averaged)), 2)
        step = compute_thinning_step(self.predictive.draw_count, draw_count)
        deviations = self.predictive.draw_means(entities, averaged, self.axis, step)
        deviations -= deviations.mean(axis=0)
        deviations -= (weights @ deviations)[:, None]
        return np.sqrt(weights @ np.square(deviations, out=deviations)).mean(axis=1)


def resolve_top(criteria: RankingCriteria, entity_count: int) -> int:
    return min(criteria.top or min(_DEFAULT_TOP, max(entity_count // 2, 1)), entity_count)


def compute_ranking(fit: StoredFit, request: RankingRequest) -> Ranking:
    issues: list[Issue] = []
    draws = RankingDraws.from_request(fit, request, issues, request.future)
    if not (request.future or draws.axis):
        issues += check_seasons(fit, draws.average.indices)
    return _summarize_ranking(fit, draws, request, issues)


def rank_by_column(fit: StoredFit, columns: Array, request: RankingRequest) -> dict[str, Ranking]:
    """Rank the rows in each of `columns`, with one pass over the rows."""
    issues: list[Issue] = []
    rows = select_joint_entities(fit, 0, issues)
    draw_count = np.clip(_BY_COLUMN_CELL_DRAWS / len(rows) / len(columns), 100, 400)
    predictive = fit.predictive.limit_draws(draw_count)
    postprocessor = PostProcessor.from_fit(fit, predictive, jointly=True)
    averaged = postprocessor.entities[1][columns]
    means = predictive.draw_means(postprocessor.entities[0][rows], averaged)
    rankings = {}
    for index, column in enumerate(columns):
        average = WeightedEntities(np.array([column]), np.ones(1))
        postprocessor.adjust_means(means[:, index], 0, rows, *average)
        draws = RankingDraws(
            predictive=predictive,
            criteria=request,
            indices=rows,
            average=average,
            averaged_entities=averaged[index : index + 1],
            weights=np.ones(1),
            traits=np.zeros(1, np.intp),
            means=means[:, index],
        )
        id_ = fit.description.columns.ids[column]
        rankings[id_] = _summarize_ranking(fit, draws, request, list(issues))
    return rankings


def _summarize_ranking(
    fit: StoredFit, draws: RankingDraws, request: RankingRequest, issues: list[Issue]
) -> Ranking:
    axis, indices, ranks = draws.axis, draws.indices, draws.compute_ranks()
    labels, stop = fit.description.sides[axis], request.offset + request.limit
    page = np.argsort(-draws.sign * draws.means.mean(axis=1), kind="stable")[request.offset : stop]
    comparison = {}
    if against := [request.against] if isinstance(request.against, str) else request.against:
        checks = labels.locate_ids(split_ids(against, labels))
        if len(unranked := np.setdiff1d(checks, indices)):
            raise InputError(
                f"{quote_text(labels.ids[unranked[0]])} cannot be the check in against, because "
                "this fit cannot rank it.",
                code="earlier_release",
            )
        positions = np.flatnonzero(np.isin(indices, checks))
        comparison = _compare_with_checks(draws, positions, page, ranks, request.level)
    extrapolated = Covariates(fit.predictive, axis).extrapolated_indices
    extrapolated_ids = [labels.ids[index] for index in np.intersect1d(extrapolated, indices[page])]
    noun = fit.names.sides[axis].plural
    issues += build_extrapolation_warnings(extrapolated_ids, noun)
    issues += check_random_effects(fit, axis)
    issues += check_connectivity(fit, *orient_pair(axis, indices, draws.average.indices))
    is_averaged = np.isin(fit.observed.indices[1 - axis], draws.average.indices)
    counts = np.bincount(fit.observed.indices[axis][is_averaged], minlength=len(labels.ids))
    tails = [(1 - request.level) / 2, (1 + request.level) / 2]
    lower, upper = np.quantile(ranks[page], tails, axis=1, method="inverted_cdf").reshape(2, -1)
    return Ranking(
        side=request.side,
        top=draws.top,
        level=request.level,
        total=len(indices),
        offset=request.offset,
        next_offset=stop if stop < len(indices) else None,
        ids=[labels.ids[index] for index in indices[page]],
        p_top=(ranks[page] <= draws.top).mean(axis=1).tolist(),
        rank_lower=lower.tolist(),
        rank_upper=upper.tolist(),
        stability_sd=draws.compute_stability()[page].tolist(),
        n_observed=counts[indices[page]].tolist(),
        issues=issues,
        **comparison,
        **summarize_estimate(draws.means[page], request.level),
    )


def _compare_with_checks(
    draws: RankingDraws, checks: Array, page: Array, ranks: Array, level: float
) -> dict[str, Any]:
    """Compare the entities at the positions `page` with the mean of those at `checks`."""
    baseline = draws.means[checks].mean(axis=0)
    differences = draws.means[page] - baseline
    beats = ranks[page] < ranks[checks] if len(checks) == 1 else draws.sign * differences > 0
    estimate, percent = summarize_estimate(differences, level), None
    if baseline.mean() > _MIN_Z_FOR_PERCENTAGE * baseline.std():
        percent = (100 * draws.means[page].mean(axis=1) / baseline.mean()).tolist()
    return {
        "p_beats": beats.mean(axis=1).tolist(),
        "difference": estimate["mean"],
        "difference_lower": estimate["lower"],
        "difference_upper": estimate["upper"],
        "percent_of_checks": percent,
    }


def _describe_future(fit: StoredFit, axis: int, entity_count: int) -> Issue:
    if (time := fit.description.sides[axis].find_part("time")) is None:
        noun = fit.names.sides[axis].plural
        message = f"This is for as many further {noun} as were averaged: {entity_count:,}."
        return Issue("future_ranking", "info", message)
    message = f"This is for a further {time.name}, with all else as it was."
    if len(set(time.codes)) > 1:
        return Issue("future_ranking", "info", message)
    message += f" One {time.name} cannot show how they differ, so these intervals are too narrow."
    return Issue("future_from_one_period", "warning", message)


def _require_common_unit(fit: StoredFit, axis: int, request: RankingCriteria) -> None:
    has_default_trait = not axis and get_main_trait(fit.description.columns)
    is_explicit = request.over or request.weights or has_default_trait
    if is_explicit or not fit.predictive.has_separate_scales:
        return
    reason = "their means cannot be compared" if axis else "a mean over them all would mix units"
    ids = quote_list(fit.description.rows.ids if axis else fit.numeric_ids)
    raise InputError(
        f"Columns are on separate scales, so {reason}. Name the {AXIS_NAMES[1 - axis]}s to go by "
        f"in over, with any weights. They are {ids}. If the columns share a unit, set weights to "
        "1.",
        code="mixed_units",
    )


def estimate_ranking(fit: StoredFit, request: RankingRequest) -> Cost:
    ranked, averaged = orient_pair(request.side == "columns", *fit.observed.shape)
    return estimate_ranking_draws(fit, request).add_costs(
        costs.estimate_response(14 * min(request.limit, ranked)),
        costs.estimate_prior_draws(fit, averaged if request.future else 0),
    )


def estimate_ranking_draws(fit: StoredFit, request: RankingCriteria) -> Cost:
    ranked, averaged = orient_pair(request.side == "columns", *fit.observed.shape)
    if request.over and not any("=" in entry or "," in entry for entry in request.over):
        averaged = min(len(request.over), averaged)
    rank_draws = ranked * thin_for_averages(fit.predictive, ranked, averaged).draw_count
    stability_draws = 2 * ranked * costs.count_sampled_entities(fit, averaged)
    return costs.estimate_entity_means(fit, ranked, averaged).add_costs(
        Cost(8e-8 * rank_draws, 20 * rank_draws),
        Cost(costs.DRAW_SECONDS * stability_draws, 16 * stability_draws),
        costs.estimate_table_scan(fit),
    )


RANKING = Query(
    request_model=RankingRequest,
    reply_model=Ranking,
    compute=compute_ranking,
    estimate_cost=estimate_ranking,
    cost_advice="Set a smaller limit, or name fewer ids in over",
    example={"side": "rows", "top": 1, "level": 0.95, "total": 3, "offset": 0, "next_offset": 1}
    | {"ids": ["cyd"], "p_top": [0.93], "rank_lower": [1], "rank_upper": [2]}
    | {"stability_sd": [0.2], "n_observed": [2], **EXAMPLE_ESTIMATES},
)
