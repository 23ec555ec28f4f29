"""The preview of a data set, which needs no fit."""

from typing import Any, Literal

from sidefill.schemas.base import ResponseModel
from sidefill.schemas.datasets import Matching
from sidefill.schemas.reading import Role

LabelKind = Literal["row", "column", "level"]


class Answer(ResponseModel):
    option: str
    """A suggested reading option, as NAME=VALUE."""
    reading: dict[str, Any]
    """The same as JSON, to merge into the reading options."""


class RemarkPart(ResponseModel):
    text: str
    """The message, which may end in a question."""
    option: str | None = None
    """The reading option that would answer it."""
    answers: list[Answer] = []
    """The suggested values of that option."""


class Remark(ResponseModel):
    """A reading issue, split at each suggested option for display in a form."""

    table: Literal["y", "x", "z"] | None
    """The table that it is about. The first part then follows that table's name."""
    parts: list[RemarkPart]
    """In display order."""


class FileColumn(ResponseModel):
    key: str | int
    """The column's key in reading options: its header, or else its zero-based index."""
    name: str
    """The display name."""
    role: Role | None
    """The column's role in Y's file, if one is assigned."""
    cells: list[str]
    """The first 3 cells."""


class FileHead(ResponseModel):
    columns: list[FileColumn]
    """The first 60 columns."""
    roles: dict[str, Role]
    """The value of the option `roles` that reproduces the current assignment."""


class SourcePreview(ResponseModel):
    """The source files' first rows and reading issues. A result does not store it."""

    heads: dict[str, FileHead] = {}
    remarks: list[Remark] = []  # for the first notes of the data set


class ColumnPreview(ResponseModel):
    name: str
    """A column id of Y, or a covariate's name."""
    kind: str
    """For Y: `number`, `whole number`, `yes/no`, `ordered words`, `category` or `empty`. For a
    covariate: `number`, `sparse`, `date`, `category`, `tags`, `marker`, `similarity` or
    `dropped`."""
    kind_option: str | None = None
    """The equivalent value of the reading option `kinds`, where that option applies."""
    low: float | str | None = None
    """The minimum. A date is text."""
    high: float | str | None = None
    """The maximum."""
    levels: list[str] = []
    """The first of its levels, tags or alleles."""
    n_missing: int = 0
    """The number of missing cells."""


class TablePreview(ResponseModel):
    """X has a row for each row of Y, and Z for each column."""

    n_rows: int
    """The total number of rows."""
    n_columns: int
    """The total number of columns."""
    columns: list[ColumnPreview]
    """The first 500 columns."""
    row_ids: list[str]
    """The ids of the first rows."""
    rows: list[list[float | str | None]]
    """Their parsed cells. In Y, replicates are averaged and a censored value keeps its sign."""
    matching: Matching | None = None
    """How X or Z was joined to Y."""


class NewLabel(ResponseModel):
    label: str
    """An id or a level that the base data set lacks."""
    similar: str | None
    """The base data set's most similar one, if any is close."""


class NewLabels(ResponseModel):
    kind: LabelKind
    """Whether these are row ids, column ids, or the levels of a category or a group."""
    name: str | None
    """For levels, the name of their column."""
    count: int
    """The number of new ones."""
    labels: list[NewLabel]
    """The first 10."""


class Preview(ResponseModel):
    reading: dict[str, Any] | None
    """The reading options, completed by inference."""
    notes: list[str]
    """Each assumption made in reading."""
    roles: dict[str, Role] = {}
    """The role of each column of Y's file, by name or else by index. Of a wide table's values, only
    the first 500 are here."""
    remarks: list[Remark] = []
    """The `notes` in parts, with the options that they suggest."""
    heads: dict[str, FileHead] = {}
    """Under `y`, `x` and `z`, the first rows of each uploaded file."""
    y: TablePreview
    """The observed matrix, in wide layout."""
    x: TablePreview | None
    """The rows' covariates, if there are any."""
    z: TablePreview | None
    """The columns' covariates, if there are any."""
    new_labels: list[NewLabels] = []
    """With the parameter `base`, the ids and levels that were added to that data set."""
