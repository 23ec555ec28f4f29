"""The reading options. A data set reports them, completed by inference, as `reading`."""

import codecs
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, StrictStr, field_validator, model_validator

from sidefill.schemas.assignments import nest_options, parse_assignments, parse_list, parse_scalar
from sidefill.schemas.base import Request, discriminate_by_type
from sidefill.schemas.datasets import Levels

Text = Annotated[str, Field(coerce_numbers_to_str=True)]
Key = Annotated[StrictStr | StrictInt, discriminate_by_type(str)]
"""A name, or a zero-based index."""
IdKey = Annotated[Annotated[list[Key], Field(min_length=1)] | Key, discriminate_by_type(list)]
CovariateKind = Literal[
    "number", "date", "category", "marker", "tags|", "tags;", "tags,", "dropped"
]
Match = Literal["exact", "case", "spelling", "prefix", "position"]
Layout = Literal["rows", "columns"]
Role = Literal[
    "row", "column", "treatment", "value", "weight", "exposure", "group", "position", "covariate",
    "ignore",
]  # fmt: skip

_NON_FILE_CODECS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_LIST_OPTIONS = frozenset(
    {"drop_lines", "drop_rows", "drop_columns", "keep_rows", "keep_columns", "categories"}
    | {"missing", "missing_in", "not_missing", "zeros", "y_columns", "levels", "kinds", "roles"}
)
_NESTED_OPTIONS = frozenset({"y", "x", "z", "levels", "kinds", "roles", "missing", "missing_in"})
_ENTRY_PARSERS = {
    "levels": parse_list,
    "missing_in": parse_list,
    "kinds": parse_scalar,
    "roles": parse_scalar,
}


def _is_json(text: str) -> bool:
    return text.lstrip().startswith(("{", "[")) and not re.search(r"(?m)^\s*[\w.]+\s*=", text)


class TableOptions(Request):
    """An option that is not set is inferred."""

    encoding: str | None = None
    """A text file's encoding, such as `cp1250`."""
    delimiter: str | None = None
    """The field delimiter, such as `;`, `::` or `tab`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other one is then a thousands separator."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February."""
    min_year: int | None = Field(default=None, ge=1, le=9900)
    """The start of the 100 years in which two-digit years lie."""
    multiline: bool | None = None
    """Whether a quoted field may span lines. By default it may, unless those are whole records."""
    sheet: Text | None = None
    """The name of a workbook's sheet."""
    skip_rows: int | None = Field(default=None, ge=0)
    """The number of lines above the table."""
    drop_lines: list[int] | None = None
    """The one-based numbers of further lines of the file to drop."""
    header: bool | None = None
    """Whether the first row is a header."""
    header_rows: int | None = Field(default=None, ge=1, le=5)
    """The number of header rows. Their parts are joined by `/`."""
    ids: bool | Literal["index"] | None = None
    """Whether a column holds ids. `index` takes them from a data frame's index."""
    id_column: IdKey | None = None
    """The id column, if it is not the first. Several are joined by `/`."""
    fill_down: bool | None = None
    """Whether empty ids in a long table are forward-filled."""
    names_row: str | None = None
    """The id of a row that holds the columns' names, where no header does."""
    drop_rows: list[Key] | None = None
    """Rows to drop, by id or by zero-based index below the header."""
    drop_columns: list[Key] | None = None
    """Columns to drop, by name or by zero-based index."""
    keep_rows: list[Key] | None = None
    """Rows to keep, even if they look like summaries or metadata."""
    keep_columns: list[Key] | None = None
    """Columns to keep, even if they look like summaries or metadata."""
    missing: list[Text] | None = None
    """Further missing-value codes, such as `-999`. If this is set, no code is inferred.
    A mapping from column to codes sets `missing_in`, and its key `*` applies to all columns."""
    missing_in: dict[str, list[Text]] | None = None
    """By column name, the missing-value codes that apply only to that column."""
    not_missing: list[Text] | None = None
    """Codes such as `NA` that are levels, and not missing, in a categorical column."""
    zeros: list[Text] | None = None
    """Marks that mean 0, such as `-`."""
    percent: bool | None = None
    """Whether `51%` is the number 51."""
    categories: list[Text] | None = None
    """Columns to treat as categorical. At the top level, this names covariates, or the columns of
    a wide Y if there is no X and no Z."""
    kinds: dict[str, CovariateKind] | None = None
    """Each covariate's type, by name. `*` matches the rest. `tags;` means tags separated by `;`."""
    similarity: bool | None = None
    """Whether a square X or Z holds similarities or distances between its ids."""
    match: Match | None = None
    """The rule for matching a table's ids to Y's, or `position` to join by position.
    In Y, `case` merges all ids and levels that differ only in case, and `exact` merges none."""
    merge_labels: bool | None = None
    """Whether to merge ids and levels that differ only in case, spaces, punctuation or width."""
    keep_duplicates: bool | None = None
    """Whether to keep exact duplicate records of a long Y as replicates."""

    @model_validator(mode="before")
    @classmethod
    def _parse_typed_values(cls, raw: Any) -> Any:
        if not isinstance(raw, Mapping):
            return raw
        options = {
            name: parse_list(value) if name in _LIST_OPTIONS else parse_scalar(value)
            for name, value in nest_options(raw, _NESTED_OPTIONS & cls.model_fields.keys()).items()
        }
        if isinstance(options.get("missing"), Mapping):
            by_column = {str(name): codes for name, codes in options["missing"].items()}
            options["missing"] = parse_list(by_column.pop("*", None))
            explicit = options.get("missing_in")
            options["missing_in"] = by_column | (explicit if isinstance(explicit, dict) else {})
        for name, parse in _ENTRY_PARSERS.items():
            if isinstance(options.get(name), Mapping):
                options[name] = {key: parse(value) for key, value in options[name].items()}
        if isinstance(key := options.get("id_column"), str) and key.startswith("["):
            options["id_column"] = parse_list(key)
        return options

    @field_validator("delimiter")
    @classmethod
    def _validate_delimiter(cls, text: str | None) -> str | None:
        text = _NAMED_DELIMITERS.get(text or "", text)
        if text is not None and (not 0 < len(text) < 5 or set(text) & set('"\r\n')):
            raise ValueError("Input should be 1 to 4 characters such as ; or ::, or tab or space")
        return text

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None and codecs.lookup(name).name in _NON_FILE_CODECS:
                raise LookupError
            b"a".decode(name or "ascii", errors="replace")
        except LookupError:
            raise ValueError(
                "Input should be the name of a text encoding, such as cp1252"
            ) from None
        return name


class ReadOptions(TableOptions):
    """Options under `y`, `x` or `z` apply to that table. Top-level options apply to every table,
    or only to Y if they name rows, columns or lines."""

    y_layout: Literal["wide", "long"] | None = None
    """Whether Y has a column for each column id, or a row for each observation."""
    roles: dict[Text, Role] | None = None
    """The role of each column of Y's file, by its name or by a pattern such as `LFQ *`. Several
    `row` or `column` names make a composite id. Columns that are not named are inferred."""
    y_columns: list[IdKey] | None = Field(default=None, min_length=3)
    """A long Y's row id, column id and value. An id of several columns is a list, or `a+b`."""
    y_weights: Text | None = None
    """The name of a long Y's column of weights, which are in proportion to 1 / variance."""
    exposure: Text | None = None
    """The counts' exposure (offset): the name of a column of Y's file or of X, or `row_totals`."""
    unlisted: Literal["missing", "zero"] | None = None
    """The meaning of an empty cell of a wide Y, or of a pair that a long Y does not list."""
    levels: Levels | None = None
    """Y's ordered levels, lowest first: one list, or a list for each column id."""
    x_layout: Layout | None = None
    """Whether X has a row (n×p) or a column (p×n) for each row of Y."""
    z_layout: Layout | None = None
    """Whether Z has a row (q×k) or a column (k×q) for each column of Y."""
    swap_sides: bool | None = None
    """Whether the table given as X describes Y's columns, and the one given as Z its rows."""
    y: TableOptions = TableOptions()
    """Options that apply only to Y."""
    x: TableOptions = TableOptions()
    """Options that apply only to X."""
    z: TableOptions = TableOptions()
    """Options that apply only to Z."""

    @classmethod
    def parse_input(cls, fields: Mapping[str, Any] | str | bytes) -> Self:
        """Text is JSON, or lines of NAME=VALUE."""
        if isinstance(fields, bytes):
            fields = fields.decode(errors="replace")
        if isinstance(fields, str) and not _is_json(fields):
            fields = parse_assignments(fields.split("\n"))
        return super().parse_input(fields)


TOP_LEVEL_OPTIONS = tuple(
    name
    for name in ReadOptions.model_fields
    if name not in TableOptions.model_fields and name not in ("y", "x", "z")
)
