"""Check the observed cells for weaknesses that held-out validation cannot reveal."""

from collections.abc import Iterator

import numpy as np

from sidefill.core import thresholds
from sidefill.core.data import Observations
from sidefill.ingest.dataset import Description
from sidefill.ingest.nouns import Names
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Issue


def check_constant_table(cells: Observations) -> Iterator[Issue]:
    if np.ptp(cells.values) == 0:
        yield Issue(
            "constant_table",
            "error",
            f"Every value is {cells.values[0]:g}, so nothing distinguishes rows or columns.",
            ("Check that the table was parsed as intended.",),
        )


def check_connectivity(cells: Observations, description: Description) -> Iterator[Issue]:
    """Warn if many missing cells lie between connected components of rows and columns."""
    row_count, column_count = cells.shape
    components = cells.find_connected_components()  # of the rows, and then of the columns
    row_components, column_components = components[:row_count], components[row_count:]
    heights = np.bincount(row_components, minlength=components.max() + 1)
    widths = np.bincount(column_components, minlength=components.max() + 1)
    is_observed = heights * widths > 0
    between_count = heights[is_observed].sum() * widths[is_observed].sum() - heights @ widths
    missing_count = row_count * column_count - len(cells)
    if between_count <= thresholds.UNLINKED_WARNING_FRACTION * missing_count:
        return
    first_rows = np.sort(np.unique(row_components, return_index=True)[1])
    examples = [description.rows.ids[row] for row in first_rows if is_observed[components[row]]]
    row_noun, column_noun = Names.from_description(description).sides
    yield Issue(
        "disconnected_design",
        "warning",
        f"The observations form {len(examples):,} disconnected groups, which share no "
        f"{row_noun.singular} or {column_noun.singular} (those of {row_noun.plural} "
        f"{quote_list(examples)}). Imputations and rankings across groups assume that the groups "
        "are exchangeable, which validation does not test.",
        ("Compare within a group, or measure a few cells that link the groups.",),
    )


def check_unobserved_entities(cells: Observations, description: Description) -> Iterator[Issue]:
    """Validation holds out whole rows or columns only if they have covariates."""
    missing_count = cells.shape[0] * cells.shape[1] - len(cells)
    for axis, noun in enumerate(Names.from_description(description).sides):
        labels = description.sides[axis]
        ids = [labels.ids[index] for index in np.flatnonzero(cells.entity_counts[axis] == 0)]
        if ids and not labels.names:
            cell_count = len(ids) * cells.shape[1 - axis]
            is_minor = cell_count <= thresholds.UNOBSERVED_WARNING_FRACTION * missing_count
            yield Issue(
                "unobserved_entities",
                "notice" if is_minor else "warning",
                f"These {noun.plural} have no fitted observation and no covariates, so each is "
                f"imputed as an average one, which validation does not test: {quote_list(ids)}.",
                ("Measure them, or give covariates.",),
            )


def check_constant_columns(cells: Observations, description: Description) -> Iterator[Issue]:
    counts, minima, maxima = cells.compute_column_ranges()
    is_constant = (counts >= thresholds.MIN_VALUES_FOR_CONSTANT) & (minima == maxima)
    if ids := [description.columns.ids[column] for column in np.flatnonzero(is_constant)]:
        yield Issue(
            "constant_columns",
            "notice",
            f"These columns are constant, so they do not distinguish rows: {quote_list(ids)}.",
            ("Drop them if they are not measurements.",),
        )
