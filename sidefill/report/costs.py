"""Estimate the cost of the report and of the workbook, from the queries that they run."""

from sidefill.queries import costs
from sidefill.queries.costs import Cost
from sidefill.queries.effects.query import estimate_effects
from sidefill.queries.experiments.trait_model import estimate_model_cost
from sidefill.queries.next_cells import estimate_next_cells
from sidefill.queries.patterns import estimate_patterns
from sidefill.queries.ranking import estimate_ranking
from sidefill.report.experiment import count_mixed_models
from sidefill.schemas.experiments import VariancesRequest
from sidefill.schemas.queries import (
    NO_LIMIT,
    EffectsRequest,
    NextRequest,
    PatternsRequest,
    RankingRequest,
)
from sidefill.stored_fit import StoredFit


def estimate_findings(fit: StoredFit, with_ranking: bool = True) -> Cost:
    """The effects and a ranking of all rows, which the report and the workbook both contain."""
    cost = estimate_effects(fit, EffectsRequest()).add_costs(Cost(costs.SAMPLING_SECONDS, 0))
    request = RankingRequest(limit=NO_LIMIT)
    return cost.add_costs(estimate_ranking(fit, request)) if with_ranking else cost


def estimate_report(fit: StoredFit, with_ranking: bool) -> Cost:
    next_cells = estimate_next_cells(fit, NextRequest())
    patterns = estimate_patterns(fit, PatternsRequest())
    in_sequence = Cost(next_cells.seconds + patterns.seconds, max(next_cells.bytes, patterns.bytes))
    return estimate_findings(fit, with_ranking).add_costs(in_sequence, _estimate_mixed_models(fit))


def estimate_workbook(fit: StoredFit, rows: int) -> Cost:
    columns = fit.observed.shape[1]
    sheet_cells = 3 * rows * columns + 12 * rows
    writing = Cost(2e-6 * sheet_cells, 150 * sheet_cells)
    return estimate_findings(fit).add_costs(
        costs.estimate_matrix_block(fit, rows, columns),
        writing,
        _estimate_mixed_models(fit, is_workbook=True),
    )


def _estimate_mixed_models(fit: StoredFit, is_workbook: bool = False) -> Cost:
    cost, count = estimate_model_cost(fit, VariancesRequest()), count_mixed_models(fit, is_workbook)
    return Cost(count * cost.seconds, cost.bytes if count else 0)
