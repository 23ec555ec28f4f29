"""Report the outliers, which the public API calls suspects."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sidefill.assessment.formatting import format_number
from sidefill.assessment.reasons import explain_outliers
from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.selection.steps import Selection
from sidefill.ingest.dataset import Description
from sidefill.ingest.nouns import Names
from sidefill.ingest.text.formatting import quote_text
from sidefill.issues import Issue
from sidefill.schemas.results import Suspects

_MAX_NAMED_OUTLIERS = 3


class OutlierCells(NamedTuple):
    """Each array has one entry per outlier, the most extreme first."""

    rows: Array
    columns: Array
    observed: Array
    expected: Array  # the prediction from the other observations
    notes: Sequence[str] = ()  # why the list may be incomplete

    def match_observations(self, observations: Observations) -> tuple[Array, Array]:
        """Return the indices of the observations that are outliers, and of those outliers."""
        candidates = np.flatnonzero(np.isin(observations.values, self.observed))
        cells = observations.select_subset(candidates)
        keys = zip(self.rows, self.columns, self.observed, strict=True)
        ranks_by_key = {key: rank for rank, key in enumerate(keys)}
        keys = zip(cells.rows, cells.columns, cells.values, strict=True)
        ranks = np.array([ranks_by_key.get(key, -1) for key in keys], np.intp)
        order = np.argsort(ranks, kind="stable")[np.count_nonzero(ranks < 0) :]
        return candidates[order], ranks[order]


def collect_outliers(selection: Selection) -> OutlierCells:
    notes = [explain_outliers(selection)] if selection.outliers.skip_reason else []
    cells = selection.problem.observations.select_subset(selection.outliers.indices)
    return OutlierCells(*cells.indices, cells.values, selection.outliers.expected, notes)


def list_outliers(cells: OutlierCells, description: Description) -> Suspects:
    return Suspects(
        rows=[description.rows.ids[row] for row in cells.rows],
        columns=[description.columns.ids[column] for column in cells.columns],
        observed=cells.observed.tolist(),
        expected=cells.expected.tolist(),
        issues=[Issue("outliers_not_checked", "notice", note) for note in cells.notes],
    )


def check_outliers(selection: Selection, description: Description) -> Iterator[Issue]:
    if not (count := len(selection.outliers.indices)):
        return
    if selection.has_too_many_outliers:
        yield Issue("too_many_outliers", "warning", explain_outliers(selection))
        return
    message = _describe_outliers(collect_outliers(selection), description)
    pronoun = "it" if count == 1 else "them"
    if not selection.removes_outliers:
        yield Issue(
            "outliers_included",
            "warning",
            f"{message} The fit includes {pronoun}, and may be biased by {pronoun}.",
        )
        return
    is_minor = count <= thresholds.OUTLIER_WARNING_FRACTION * len(selection.problem.observations)
    yield Issue(
        "outliers_excluded",
        "notice" if is_minor else "warning",
        f"{message} The fit excludes {pronoun}, but the completed table keeps {pronoun}.",
        (f"To fit {pronoun} too, set outliers to keep.",),
    )


def _describe_outliers(cells: OutlierCells, description: Description) -> str:
    row_noun, column_noun = Names.from_description(description).sides
    count = len(cells.rows)
    examples = "; ".join(
        f"{row_noun.singular} {quote_text(description.rows.ids[cells.rows[index]])}, "
        f"{column_noun.singular} {quote_text(description.columns.ids[cells.columns[index]])} holds "
        f"{cells.observed[index]:.10g} where about {format_number(cells.expected[index])} "
        "was expected"
        for index in range(min(count, _MAX_NAMED_OUTLIERS))
    )
    if count == 1:
        return f"One value is an outlier: {examples}."
    remainder = " The query suspects lists all." if count > _MAX_NAMED_OUTLIERS else ""
    return f"{count:,} values are outliers, the most extreme first: {examples}.{remainder}"
