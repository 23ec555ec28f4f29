"""The queries, by the last segment of their route. Each gets a route, a command and CSV output.

A query's module is imported on first use, so that `sidefill --help` does not load numpy.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from sidefill.queries.interface import Query


class QueryEntry(NamedTuple):
    path: str  # of the `Query`, as MODULE:NAME
    summary: str  # for --help and the OpenAPI document


QUERIES = {
    "ranking": QueryEntry(
        "sidefill.queries.ranking:RANKING", "Rank rows or columns by posterior mean (BLUP)."
    ),
    "contrasts": QueryEntry(
        "sidefill.queries.contrasts:CONTRAST", "Compare the means of two sets of cells."
    ),
    "effects": QueryEntry(
        "sidefill.queries.effects.query:EFFECTS", "Estimate the covariates' effects, in Y's units."
    ),
    "means": QueryEntry(
        "sidefill.queries.experiments.means:MEANS",
        "Estimate treatments' or varieties' adjusted means (BLUEs).",
    ),
    "comparisons": QueryEntry(
        "sidefill.queries.experiments.means:COMPARISONS",
        "Compare every pair of adjusted means, with its SED.",
    ),
    "variances": QueryEntry(
        "sidefill.queries.experiments.variances:VARIANCES",
        "Estimate the variance components and the CV.",
    ),
    "next": QueryEntry(
        "sidefill.queries.next_cells:NEXT_CELLS", "Select the most informative cells to measure."
    ),
    "patterns": QueryEntry(
        "sidefill.queries.patterns:PATTERNS", "Compute principal component scores for a biplot."
    ),
    "predictions": QueryEntry(
        "sidefill.queries.predictions:PREDICTIONS",
        "Predict cells of fitted or new rows and columns, with no refit.",
    ),
    "top": QueryEntry(
        "sidefill.queries.predictions:TOP_CELLS", "Rank the missing cells of one row or column."
    ),
    "suspects": QueryEntry(
        "sidefill.queries.outliers:OUTLIERS", "List the outliers, the most extreme first."
    ),
}


def load_query(name: str) -> Query[Any, Any]:
    return resolve_name(QUERIES[name].path)
