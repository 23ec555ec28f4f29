"""Row and column scores on the principal components of the signal.

The components are the singular vectors u and v of the centered posterior mean, with mean squares
of 1 and singular value d. Every draw F is projected on the same vectors, which aligns the draws:
a row's score is meanⱼ Fᵢⱼ vⱼ / √d, and a column's is meanᵢ Fᵢⱼ uᵢ / √d.
"""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive import Entities, Summary, summarize_draws
from sidefill.core.preprocessing.truncated_svd import compute_truncated_svd
from sidefill.issues import Issue
from sidefill.queries import costs
from sidefill.queries.averages import select_joint_entities
from sidefill.queries.costs import Cost
from sidefill.queries.interface import EXAMPLE_ESTIMATES, Query
from sidefill.queries.tables import tabulate_patterns
from sidefill.schemas.queries import Patterns, PatternScores, PatternsRequest
from sidefill.stored_fit import StoredFit

_MAX_SVD_ENTITIES = 1500  # of each axis
_MIN_DRAWS, _MAX_DRAWS = 200, 1000
_MAX_ENTITY_DRAWS = 4e5


def compute_patterns(fit: StoredFit, request: PatternsRequest) -> Patterns:
    selections = slice(None), select_joint_entities(fit, 1, []) if fit.categories else slice(None)
    fractions, summaries = _compute_scores(fit, request)
    issues, scores = [], []
    if len(fractions) < request.count:
        issues.append(
            Issue("fewer_patterns", "info", f"The signal has only {len(fractions)} patterns.")
        )
    for labels, summary, selected in zip(fit.description.sides, summaries, selections, strict=True):
        statistics = Summary(*(values[selected] for values in summary)).to_lists()
        scores.append(
            PatternScores(ids=np.array(labels.ids, object)[selected].tolist(), **statistics)
        )
    rows, columns = scores
    return Patterns(
        level=request.level, shares=fractions.tolist(), rows=rows, columns=columns, issues=issues
    )


def _compute_scores(fit: StoredFit, request: PatternsRequest) -> tuple[Array, list[Summary]]:
    """Return each component's fraction of the variance, and the row and column scores."""
    max_draws = np.clip(_MAX_ENTITY_DRAWS / sum(fit.observed.shape), _MIN_DRAWS, _MAX_DRAWS)
    predictive = fit.predictive.limit_draws(max_draws).on_link_scale
    entities, samples = [], []
    for axis in (0, 1):
        indices = fit.observed.select_observed_entities(axis, _MAX_SVD_ENTITIES)
        entities.append(predictive.get_standardized_entities(axis))
        if axis == 0 or request.centre == "both":
            entities[axis] = _center_entities(entities[axis], indices)
        samples.append(entities[axis][indices])
    mean = predictive.compute_means(*samples)
    right, singular_values = compute_truncated_svd(mean, np.zeros(mean.shape[1]), request.count)
    is_nonzero = singular_values > 1e-6 * predictive.scale * mean.size**0.5
    right, singular_values = right[:, is_nonzero], singular_values[is_nonzero]
    right = right * np.copysign(1, right.sum(axis=0))
    roots, scores = (singular_values / mean.size**0.5) ** 0.5, []
    for axis, vectors in enumerate((right, mean @ right / singular_values)):
        weights = predictive.scale * (vectors / roots).T / len(vectors) ** 0.5
        components = samples[1 - axis].combine_linearly(weights).compute_factors()
        batches = [
            summarize_draws(np.vecdot(factors[:, None], components), request.level)
            for _, factors in entities[axis].iterate_factors()
        ]
        scores.append(Summary(*np.hstack(batches)))
    return singular_values**2 / (np.sum(mean**2) or 1), scores


def _center_entities(entities: Entities, sample: Array) -> Entities:
    weights = np.full((1, len(sample)), 1 / len(sample))
    mean = entities[sample].combine_linearly(weights).compute_factors()
    return Entities.from_factors(
        lambda indices: entities.factors(indices) - mean, np.zeros(len(entities))
    )


def estimate_patterns(fit: StoredFit, request: PatternsRequest) -> Cost:
    scores = sum(fit.observed.shape) * min(request.count, costs.count_factors(fit))
    seconds = 200 * scores * costs.DRAW_SECONDS + costs.estimate_fetch_seconds(fit, 200 * scores)
    cost = Cost(costs.SAMPLING_SECONDS + seconds, costs.SAMPLING_BYTES)
    return cost.add_costs(costs.estimate_response(5 * scores))


_EXAMPLE_SCORES = {name: [values] for name, values in EXAMPLE_ESTIMATES.items()}

PATTERNS = Query(
    request_model=PatternsRequest,
    reply_model=Patterns,
    compute=compute_patterns,
    estimate_cost=estimate_patterns,
    cost_advice="Set a smaller count",
    tabulate=tabulate_patterns,
    example={
        "level": 0.95,
        "shares": [0.8],
        "rows": {"ids": ["ada"], **_EXAMPLE_SCORES},
        "columns": {"ids": ["north"], **_EXAMPLE_SCORES},
    },
)
