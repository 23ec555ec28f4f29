"""What Y's values suggest about the reading: absent zeros, symmetry and exposure."""

import re

import numpy as np
from scipy import special

from sidefill.core.arrays import Array
from sidefill.ingest.build.counts import compute_row_totals
from sidefill.ingest.build.response import Response
from sidefill.ingest.dataset import ROW_TOTALS, Dataset
from sidefill.ingest.factors import count_distinct
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.labels import are_integers

_COUNT_HEADER = re.compile(
    r"(?i)(?<![^\W_])(counts?|n|num(ber)?|abundance|reads|quantity|qty|freq(uency)?|individuals|"
    r"plays|clicks|views|visits|purchases|times)(?![^\W_])"
)
_RATING_HEADER = re.compile(
    r"(?i)rating|rated|stars?|score|grade|rank|likert|scale|answer|severity"
)
_SCALE_MAXIMA = (2, 3, 4, 5, 6, 7, 9, 10)
_MIN_COUNT_SIZE, _MIN_FRACTION_OF_ONES = 20, 0.1
_MAX_COVARIATE_COUNT, _MAX_P_VALUE, _MIN_TOTAL_RATIO = 200, 1e-3, 1.25


def check_absent_zeros(y: Response, schema: ReadSchema) -> None:
    """Counts with no 0, or nothing but ones, suggest that an empty or unlisted cell is a 0."""
    observations, headers = y.observations, schema.list_headers("value")
    values, cell_count = observations.values, observations.shape[0] * observations.shape[1]
    is_coded = y.levels or y.categories or observations.censored is not None
    if schema.unlisted is not None or is_coded or not len(values) or values.min() != 1:
        return
    is_complete = len(observations) + len(y.unobserved) >= cell_count and (
        count_distinct(*np.hstack([observations.indices, y.unobserved.indices])) == cell_count
    )
    if is_complete or (values != np.floor(values)).any():
        return
    subject = "a pair that is not listed" if y.is_long else "an empty cell"
    suggestion = Suggestion(f"Is {subject} a 0?", "unlisted", "zero", "missing")
    if values.max() == 1:
        has_ids = all(entities.has_ids for entities in y.entities)
        if not y.is_long and not (has_ids and len(values) >= _MIN_COUNT_SIZE):
            return  # The fit reports a constant table.
        cause = "there is no column of values" if y.is_long and not headers else "every value is 1"
        message = f"{cause}, so this is a list of events, such as purchases or sightings."
        raise create_error("ambiguous_zero", message, suggestion)
    name = headers[0] if y.is_long and len(headers) == 1 else ""
    levels, counts = np.unique(values, return_counts=True)
    has_tail = levels[-1] not in _SCALE_MAXIMA or 50 * counts[-1] < counts[0]
    is_decreasing = counts[0] > 0.7 * counts.max() and has_tail
    has_many_ones = len(values) >= _MIN_COUNT_SIZE and np.mean(values == 1) >= _MIN_FRACTION_OF_ONES
    may_be_count = not y.is_long or (len(headers) == 1 and not _RATING_HEADER.search(name))
    if has_many_ones and may_be_count and (is_decreasing or _COUNT_HEADER.search(name)):
        report_issue(
            "absent_zeros",
            f"the values look like counts, with many 1s and no 0, but {subject} is read as "
            "missing, and imputed with 1 or more. It may mean that none was found.",
            suggestion,
            severity="warning",
        )


def check_shared_ids(y: Response, schema: ReadSchema) -> None:
    """Integer ids overlap by chance, unless their headers are alike, as parent1 and parent2 are."""
    rows, columns = (entities.ids * entities.has_ids for entities in y.entities)
    shared, headers = sorted({*columns}.intersection(rows)), schema.list_headers("row", "column")
    if len(shared) < 3 or 2 * len(shared) <= max(len(rows), len(columns)):
        return
    if not are_integers(shared) or (len(headers) == 2 and headers[0][:3] == headers[1][:3]):
        first, second = map(quote_text, shared[:2])
        report_issue(
            "shared_ids",
            f"the rows and the columns have the same ids, such as {quote_list(shared[:3])}, but "
            f"are fitted separately: {first} × {second} need not equal {second} × {first}. If "
            "they are equal, as with crosses, list each pair in both orders.",
        )


def check_row_totals(dataset: Dataset) -> None:
    """Counts that were collected with more effort in one group would appear as its effect."""
    observations, x = dataset.problem.observations, dataset.problem.x
    description, values = dataset.description, observations.values
    if not isinstance(x, np.ndarray) or x.shape[1] > _MAX_COVARIATE_COUNT:
        return
    if description.levels or description.categories or description.columns.find_part("trait"):
        return
    if description.exposure or description.rows.anchors is not None or observations.shape[1] < 3:
        return
    has_count_range = 0 <= values.min() < 0.2 * values.mean() and values.max() > 10
    if not has_count_range or (values % 1).any() or values.mean() <= 1.05 * np.median(values):
        return
    totals = compute_row_totals(observations)
    log_totals = np.log(totals[totals > 0])
    ratios = [_compute_ratio(log_totals, covariate, x.shape[1]) for covariate in x[totals > 0].T]
    if max(ratios) >= _MIN_TOTAL_RATIO:
        name = description.rows.encoding[description.rows.sources[np.argmax(ratios)]].name
        report_issue(
            "exposure",
            f"the rows' totals differ with {quote_text(name)}, by about {max(ratios):.2g} times. "
            "If that comes from effort, such as sequencing depth, effects on counts will "
            f"mislead. Then read the table with exposure={ROW_TOTALS}, or name a column as the "
            "exposure.",
        )


def _compute_ratio(log_totals: Array, covariate: Array, test_count: int) -> float:
    """Return the ratio of totals at a covariate's high and low values, or 1 if not significant."""
    x, y = covariate[~np.isnan(covariate)], log_totals[~np.isnan(covariate)]
    if len(x) < 6 or not np.ptp(x) or not np.ptp(y):
        return 1
    correlation = np.corrcoef(x, y)[0, 1]
    p_value = special.betainc(len(x) / 2 - 1, 0.5, max(1 - correlation**2, 0))
    span = np.ptp(x) if len(np.unique(x)) == 2 else 2 * x.std()
    slope = abs(correlation) * y.std() / x.std()
    return np.exp(slope * span) if p_value * test_count < _MAX_P_VALUE else 1
