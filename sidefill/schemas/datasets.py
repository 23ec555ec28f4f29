"""Data sets, as sent in JSON and as described by the service."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Discriminator,
    Field,
    GetPydanticSchema,
    RootModel,
    StrictBool,
    StrictInt,
    StrictStr,
    Tag,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from sidefill.schemas.base import (
    ACCEPT_EMPTY_LIST,
    ACCEPT_SCALAR,
    Number,
    Request,
    ResponseModel,
    discriminate_by_type,
)
from sidefill.schemas.field_errors import MAX_FIELD_ERRORS

_FAIL_FAST = Field(fail_fast=True)
_MAX_FILENAME_LENGTH = 255


def _list_invalid_items(items: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Resume after a `fail_fast` list's first error. Pydantic has no limit on its error count."""
    try:
        return validate(items)
    except ValidationError as error:
        if not (isinstance(items, list) and (location := error.errors()[0]["loc"])):
            raise
    details: list[InitErrorDetails] = []
    for index in range(int(location[0]), len(items)):
        try:
            validate([items[index]])
        except ValidationError as error:
            details += (
                InitErrorDetails(
                    type=PydanticCustomError(detail["type"], detail["msg"]),
                    loc=(index, *detail["loc"][1:]),
                    input=None,
                )
                for detail in error.errors()
            )
            if len(details) >= MAX_FIELD_ERRORS:
                break
    raise ValidationError.from_exception_data("list", details)


_LIST_INVALID_ITEMS = WrapValidator(_list_invalid_items)

Id = Annotated[StrictStr | StrictInt, discriminate_by_type(str)]
Ids = Annotated[list[Id], _FAIL_FAST, _LIST_INVALID_ITEMS, ACCEPT_SCALAR]
Cell = Annotated[StrictStr | Number | None, discriminate_by_type(str)]
Cells = Annotated[list[Cell], _FAIL_FAST, _LIST_INVALID_ITEMS, ACCEPT_SCALAR]
CellMatrix = Annotated[list[Cells], _FAIL_FAST, _LIST_INVALID_ITEMS, ACCEPT_SCALAR]

# Like `Cell`, with one error for both branches, but without a call into Python for each value.
_SINGLE_ERROR_UNION = {
    "mode": "left_to_right",
    "custom_error_type": "value",
    "custom_error_message": "Input should be a finite number, a string or null",
}
_SINGLE_ERROR = GetPydanticSchema(
    lambda source, handler: {**handler(source), **_SINGLE_ERROR_UNION}
)
Value = Annotated[Number | StrictStr, _SINGLE_ERROR]
Values = Annotated[list[Value | None], _FAIL_FAST, _LIST_INVALID_ITEMS, ACCEPT_SCALAR]
ValueMatrix = Annotated[list[Values], _FAIL_FAST, _LIST_INVALID_ITEMS, ACCEPT_SCALAR]
Weights = Annotated[list[Number | None], _FAIL_FAST, _LIST_INVALID_ITEMS, ACCEPT_SCALAR]

_Label = Annotated[str, Field(coerce_numbers_to_str=True)]
_Scale = Annotated[list[_Label], Field(min_length=2, fail_fast=True)]
Levels = Annotated[dict[_Label, _Scale] | _Scale, discriminate_by_type(dict)]

_RecordValue = Annotated[StrictInt | Number | StrictStr | StrictBool, _SINGLE_ERROR]
RecordList = Annotated[list[dict[str, _RecordValue | None]], _FAIL_FAST, _LIST_INVALID_ITEMS]
Metadata = Annotated[
    dict[Annotated[str, Field(min_length=1, max_length=40)], Annotated[str, Field(max_length=500)]],
    Field(
        max_length=50, description="A JSON object of your own strings, which is returned unchanged."
    ),
    ACCEPT_EMPTY_LIST,
]


def is_record_list(table: Any) -> bool:
    return isinstance(table, list) and bool(table) and isinstance(table[0], dict)


def _select_layout(table: Any) -> str:
    if is_record_list(table):
        return "<records>"
    return "<triplets>" if isinstance(table, dict) else "<matrix>"


_Records = Annotated[RecordList, Tag("<records>")]
_SideTable = Annotated[
    Annotated[CellMatrix, Tag("<matrix>")] | _Records,
    Discriminator(lambda table: "<records>" if is_record_list(table) else "<matrix>"),
]


class DatasetRecords(RootModel[RecordList]):
    """Shorthand for a data set that has only `y`, as a list of records."""


class Triplets(Request):
    """Y in long layout. Repeated cells are replicates."""

    rows: Ids
    """Each observation's row id, or zero-based index."""
    columns: Ids
    """Each observation's column id, or zero-based index."""
    values: Values
    """Each observation's value. null is skipped."""
    weights: Weights | None = None
    """Proportional to 1 / variance. A weight of 0 excludes the value."""


class DatasetBody(Request):
    """Y and any covariates, either as matrices or as lists of records."""

    y: Annotated[
        Annotated[ValueMatrix, Tag("<matrix>")] | Annotated[Triplets, Tag("<triplets>")] | _Records,
        Discriminator(_select_layout),
    ]
    """n×q with null where missing, triplets, or records, which are read like the rows of a file.

    A string is a censored value such as `<0.01`, yes or no, or one of the `levels`.
    """
    x: _SideTable | None = None
    """n×p: a row of covariates for each row of Y. Records, if `y` is."""
    z: _SideTable | None = None
    """k×q: a column of covariates for each column of Y. Records, if `y` is."""
    row_ids: Ids | None = None
    """n labels for Y's rows. By default, their zero-based indices."""
    column_ids: Ids | None = None
    """q labels for Y's columns."""
    x_names: Ids | None = None
    """p names for X's covariates."""
    z_names: Ids | None = None
    """k names for Z's covariates."""
    levels: Levels | None = None
    """Y's ordered levels, lowest first: one list, or a list for each column id."""
    reading: Annotated[dict[str, Any], ACCEPT_EMPTY_LIST] | None = None
    """The reading options of docs/options.md, for records."""
    metadata: Metadata = {}


class Covariate(ResponseModel):
    """The numeric encoding of one column of X or Z."""

    name: str
    kind: Literal["number", "sparse", "date", "category", "tags", "marker", "similarity", "dropped"]
    """`sparse` is a number that is 0 unless given. `similarity` is to the id of this name."""
    levels: list[str] = []
    """Each level or tag has an indicator. A marker's dose counts the second of its two alleles."""
    fill: list[float] = []
    """The mean of each encoded column."""
    day_first: bool = False
    min_year: int | None = Field(default=None, ge=1, le=9900)
    """The start of the 100 years in which two-digit years lie."""
    unit: str = ""
    """The unit that its numbers were written with."""
    separator: str = Field(default="|", min_length=1)
    """The delimiter between tags."""
    distance_scale: float | None = Field(default=None, gt=0)
    """Set where a similarity is given as a distance d, and is exp(−(d / this) ^ power)."""
    distance_power: Literal[1, 2] = 1
    is_the_id: bool = False
    """Whether it was parsed from the entity's id, as a date may be."""
    cycle: str = ""
    """Set if it was derived from timestamps: `hour of day`, `weekend` or `day of year`."""

    @model_validator(mode="after")
    def _validate_lengths(self) -> Self:
        if self.kind == "marker" and len(self.levels) != 2:
            raise ValueError("A marker's levels must have 2 alleles")
        if self.fill and len(self.fill) != len(self.encoded_names):
            raise ValueError("fill must have one mean for each encoded column")
        return self

    @property
    def is_derived(self) -> bool:
        return self.is_the_id or bool(self.cycle)

    @property
    def has_indicators(self) -> bool:
        return self.kind in ("category", "tags")

    @property
    def encoded_names(self) -> list[str]:
        if self.has_indicators:
            return [f"{self.name}={level}" for level in self.levels]
        return [] if self.kind == "dropped" else [self.name]


class Matching(ResponseModel):
    """How a table of covariates was joined to Y."""

    by: str
    """The reading option `match`: by `position`, or how far ids were allowed to differ."""
    n_matched: int
    """The number of Y's ids that the table has."""
    n_lacking: int
    """The number of Y's ids that the table lacks, whose covariates are missing."""
    n_added: int
    """The number of the table's ids that Y lacks, which are added as unobserved."""
    respelled: dict[str, str]
    """The first few of Y's ids that the table spells differently, with its spelling."""


class DatasetShape(ResponseModel):
    n_rows: int
    """The number of Y's rows, including unobserved ones."""
    n_columns: int
    """The number of Y's columns, including unobserved ones."""
    n_observed: int
    """The number of observations, counting each replicate."""
    n_censored: int = 0
    """The number of censored observations, such as `<0.01`."""
    weighted: bool = False
    """Whether the observations have weights."""
    x_names: list[str]
    """X's covariates after encoding. Empty where there is no X."""
    z_names: list[str]
    """Z's covariates after encoding. Empty where there is no Z."""
    x_entries: int | None = None
    """The number of entries stored, if X is sparse."""
    z_entries: int | None = None
    """The number of entries stored, if Z is sparse."""
    notes: list[str]
    """Each assumption made in reading."""
    reading: dict[str, Any] | None = None
    """The reading options, completed by inference. They reproduce this data set from its files.
    Null for JSON, and for a data set of an older release."""


class DatasetInfo(DatasetShape):
    id: str
    """Pass as `dataset_id` to start a job."""
    created_at: datetime
    """When it was uploaded."""
    files: dict[str, str] = {}
    """The names of the files that it came from, under `y`, `x` and `z`."""
    metadata: dict[str, str] = {}
    """As set when it was uploaded."""
    temporary: bool = False
    """Whether it is deleted with its last job, or after a day if no job has used it."""


def sanitize_filename(path: str) -> str:
    """Return the truncated base name of `path`, with unprintable characters as spaces."""
    name = re.split(r"[/\\]", path)[-1][:_MAX_FILENAME_LENGTH]
    return "".join(char if char.isprintable() else " " for char in name).strip()


class DatasetPage(ResponseModel):
    items: list[DatasetInfo]
    """Newest first."""
    next_cursor: str | None = Field(description="Pass as `cursor` for the next, older page.")
