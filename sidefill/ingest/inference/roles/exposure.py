"""Recognize the column that a long table's counts are out of, such as the seeds sown."""

import re

import numpy as np

from sidefill.ingest.inference.column_sets import quote_titles
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles.assignment import RoleAssignment
from sidefill.ingest.inference.roles.questions import suggest_roles
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_text
from sidefill.ingest.text.headers import normalize_header

# Unless the capture group matches, the header may name nitrogen (`n`) or another trait.
_DENOMINATOR_HEADER = re.compile(
    "(?=.)(?:n|no|num|number|total)?(?:of)?(?:seeds|plants|eggs|animals|total)?"
    "(sown|planted|tested|examined|exposed|inoculated|treated|trials|attempts|atrisk|outof)?"
)
_MIN_DENOMINATOR_Z_SCORE = 2.5


def infer_exposure(result: RoleAssignment, schema: ReadSchema) -> None:
    """A count that never exceeds a column such as `sown` is comparable only as a rate."""
    counts = [column for column in result.select("value") if column.dtype == "integer"]
    if schema.exposure or result.select("exposure") or not counts:
        return
    for total in result.select("value", "covariate"):
        match = _DENOMINATOR_HEADER.fullmatch(normalize_header(total.name))
        is_count = total.dtype == "integer" and not (total.numbers < 0).any()
        if not match or not is_count or total.level_count < 2:
            continue
        bounded = [
            c
            for c in counts
            if c is not total and not ((c.numbers > total.numbers) | (c.numbers < 0)).any()
        ]
        if not bounded or not (match[1] or (len(bounded) == 1 and _rises_with(bounded[0], total))):
            continue
        message = f"{quote_titles(bounded)} never exceeds {quote_text(total.title)}"
        if {*result.select("value")} <= {total, *bounded} and (total.numbers > 0).all():
            suggestion = suggest_roles("Is it not?", schema, result.dump_roles())
            report_issue("exposure", f"{message}, which is used as the exposure.", suggestion)
            result.assign_role([total], "exposure")
        else:
            suggestion = Suggestion("Are they counts out of it?", "exposure", total.name)
            message = f"{message}, but is compared as a count, and not as a rate."
            report_issue("exposure", message, suggestion, severity="warning")
        return


def _rises_with(count: ColumnProfile, total: ColumnProfile) -> bool:
    pairs = np.array([count.numbers, total.numbers])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    if pairs.shape[1] < 2 or not np.ptp(pairs, axis=1).all():
        return False
    return bool(np.corrcoef(pairs)[0, 1] * pairs.shape[1] ** 0.5 > _MIN_DENOMINATOR_Z_SCORE)
