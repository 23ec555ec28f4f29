"""The query that lists a fit's outliers."""

from sidefill.assessment.outliers import list_outliers
from sidefill.queries.costs import estimate_summary
from sidefill.queries.interface import Query
from sidefill.schemas.base import Request
from sidefill.schemas.results import Suspects

OUTLIERS = Query(
    request_model=Request,
    reply_model=Suspects,
    compute=lambda fit, _: list_outliers(fit.outliers, fit.description),
    estimate_cost=lambda fit, _: estimate_summary(fit),
    example={"rows": ["bea"], "columns": ["south"], "observed": [52], "expected": [5.2]},
)
