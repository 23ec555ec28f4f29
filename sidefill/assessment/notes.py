"""Report what a fit inferred about the table. These issues do not affect the verdict."""

from collections.abc import Iterator

import numpy as np

from sidefill.core.data import Problem
from sidefill.core.fit import FitOutput
from sidefill.core.preprocessing.sums import SumConstraint
from sidefill.ingest.dataset import Description
from sidefill.ingest.nouns import Names
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.issues import Issue
from sidefill.schemas.options import FitOptions


def find_notes(fit: FitOutput, description: Description, options: FitOptions) -> Iterator[Issue]:
    axis, entities = fit.selection.sample
    if entities is not None:
        noun = Names.from_description(description).sides[axis].plural
        yield Issue(
            "selected_on_sample",
            "info",
            f"The fit uses all {noun}, but the model was selected and validated on a sample of "
            f"{len(entities):,}. Outside that sample, only values that are extreme within their "
            "column were tested as outliers.",
        )
    for constraint in fit.sums:
        equation = _format_equation(constraint, description.columns.ids)
        yield Issue(
            "sum_constraint",
            "info",
            f"The imputations satisfy {equation}, as the observed rows do.",
        )
    if fit.orders:
        names = list(map(quote_text, description.columns.ids))
        orders = ", ".join(f"{names[lower]} ≤ {names[higher]}" for lower, higher in fit.orders)
        yield Issue("order_constraint", "info", f"Inferred from every observed row: {orders}.")
    if ids := _list_inferred_categorical_ids(fit.selection.problem, description, options):
        yield Issue(
            "nominal_codes",
            "info",
            f"The codes in {quote_list(ids)} are predicted better as nominal, so they are "
            "categorical.",
            ("To keep their order, set their family to ordinal.",),
        )


def _format_equation(constraint: SumConstraint, column_ids: list[str]) -> str:
    parts = [quote_text(column_ids[column]) for column in np.flatnonzero(constraint.signs == 1)]
    totals = [quote_text(column_ids[column]) for column in np.flatnonzero(constraint.signs == -1)]
    if not totals or abs(constraint.constant) > constraint.tolerance + 1e-9:
        totals.append(f"{constraint.constant:.6g}")
    return f"{' + '.join(parts)} = {' + '.join(totals)}"


def _list_inferred_categorical_ids(
    problem: Problem, description: Description, options: FitOptions
) -> list[str]:
    """List the categorical columns that neither the reader nor `options.family` declared."""
    family = options.family
    if not problem.categories or family == "categorical":
        return []
    declared_ids = {*description.categories, *(family if isinstance(family, dict) else ())}
    ids = [description.columns.ids[column] for column in np.unique(problem.categories.columns)]
    return [column_id for column_id in ids if column_id not in declared_ids]
