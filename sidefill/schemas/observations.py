"""Observations to append to a data set, as JSON."""

from pydantic import Field

from sidefill.schemas.base import Request
from sidefill.schemas.datasets import Ids, Metadata, Values, Weights
from sidefill.schemas.predictions import Context, CovariatesById


class NewObservations(Request):
    """An observation of a cell that is already observed is a replicate."""

    rows: Ids = Field(min_length=1)
    """Each observation's row id, existing or new."""
    columns: Ids
    """Each observation's column id, existing or new."""
    values: Values
    """A string is a censored value such as `<0.01`, or a level. null is skipped."""
    weights: Weights | None = None
    """Proportional to 1 / variance, on the scale of the data set's weights."""
    context: Context = {}
    """By the name of a group, position, covariate or exposure, an entry for each observation."""
    new_rows: CovariatesById = {}
    """By id, the raw covariates of new rows: by name, or in X's order."""
    new_columns: CovariatesById = {}
    """By id, the raw covariates of new columns: by name, or in Z's order."""
    metadata: Metadata = {}
