"""Predictions of cells by id, in fitted or new rows and columns."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sidefill.schemas.base import (
    ACCEPT_EMPTY_LIST,
    Level,
    Number,
    Request,
    ResponseWithIssues,
    discriminate_by_type,
)
from sidefill.schemas.datasets import Cell, Cells, Ids
from sidefill.schemas.results import Interval, Order, Values

_Covariates = Annotated[dict[str, Cell] | Cells, discriminate_by_type(dict)]
CovariatesById = Annotated[dict[str, _Covariates], ACCEPT_EMPTY_LIST]
Context = Annotated[dict[str, Cells], ACCEPT_EMPTY_LIST]


class NewEntitiesRequest(Request):
    new_rows: CovariatesById = {}
    """By id, the raw covariates of rows that were not fitted: by name, or in X's order."""
    new_columns: CovariatesById = {}
    """By id, the raw covariates of columns that were not fitted: by name, or in Z's order."""
    observed: Annotated[
        dict[str, Annotated[dict[str, Cell], ACCEPT_EMPTY_LIST]], ACCEPT_EMPTY_LIST
    ] = {}
    """By row id and then column id, observations of new rows or new columns, on which their
    predictions are conditioned. A string is a censored value, such as `<0.01`."""


class PredictionRequest(NewEntitiesRequest):
    rows: Ids
    """Each cell's row id."""
    columns: Ids
    """Each cell's column id. It has the length of `rows`, unless `every_pair` is set."""
    every_pair: bool = False
    """Predict the Cartesian product of `rows` and `columns`, in row-major order."""
    context: Context = {}
    """By the name of a group, position, covariate or exposure, an entry for each cell, to predict a
    given plot. An omitted or null entry is averaged over."""
    interval: Interval = "credible"
    """`credible` is for the expected value, and `predictive` for a new observation."""
    level: Level = 0.95
    above: Number | None = None
    """Requests the `probability` that a new observation is strictly above this."""
    below: Number | None = None
    """Requests the `probability` that a new observation is strictly below this."""

    @property
    def n_cells(self) -> int:
        return len(self.rows) * (len(self.columns) if self.every_pair else 1)

    def expand_pairs(self) -> Self:
        """Return the equivalent request with `every_pair` unset."""
        if not self.every_pair:
            return self
        rows = [row for row in self.rows for _ in self.columns]
        pairs = {"rows": rows, "columns": self.columns * len(self.rows), "every_pair": False}
        return self.model_copy(update=pairs)

    @model_validator(mode="after")
    def _validate_threshold(self) -> Self:
        if self.above is not None and self.below is not None:
            raise ValueError("Set above or below, not both")
        return self


class TopRequest(Request):
    row: str | None = None
    """The id of a row to rank the columns for. Set this or `column`."""
    column: str | None = None
    """The id of a column to rank the rows for."""
    limit: int = Field(default=10, ge=1, le=10_000)
    """The maximum number of cells."""
    order: Order = "highest"
    """Which values count as best."""
    interval: Interval = "credible"
    """`credible` is for the expected value, and `predictive` for a new observation."""
    level: Level = 0.95

    @model_validator(mode="after")
    def _validate_target(self) -> Self:
        if (self.row is None) == (self.column is None):
            raise ValueError("Set exactly one of row and column")
        return self


class Predictions(ResponseWithIssues, Values):
    rows: list[str]
    """Each cell's row id."""
    columns: list[str]
    """Each cell's column id."""
    interval: Interval
    """Whether the intervals are credible or predictive."""
    probability: list[float] | None = None
    """The probability of the event that `above` or `below` defines."""
    likeliest: list[str | None] | None = None
    """Each categorical cell's most probable level, and null for the other cells."""
    chances: list[dict[str, float] | None] | None = None
    """Each categorical cell's probability of each level, and null for the other cells."""
