"""The query strings of a result's routes. A parameter that would have no effect is an error."""

from typing import Any, Literal, Self

from pydantic import Field, create_model, model_validator

from sidefill.errors import InputError
from sidefill.exports.csv_output import CsvStatistic
from sidefill.exports.imputed_values import FillStatistic
from sidefill.queries.interface import Query
from sidefill.schemas.base import Level, Request
from sidefill.schemas.queries import NO_LIMIT, ImputationCount, ImputationSeed, ImputationsRequest
from sidefill.schemas.report import FindingsRequest


class LevelParameters(Request):
    level: Level = 0.95


class FormatParameters(Request):
    format: Literal["json", "csv"] = "json"
    """The format of the response."""


class MedianParameters(FormatParameters):
    with_median: bool = False
    """Adds `median` to a long CSV. JSON always has it."""


class PageParameters(Request):
    row_offset: int = Field(default=0, ge=0, le=NO_LIMIT)
    """The zero-based index of the first row."""
    row_limit: int = Field(default=NO_LIMIT, ge=1, le=NO_LIMIT)
    """The maximum number of rows. A JSON page also has at most a million cells."""

    def select_rows(self, row_count: int) -> range:
        if self.row_offset >= row_count:
            raise InputError(
                f"row_offset is {self.row_offset}, but the last row's index is {row_count - 1}.",
                code="invalid_argument",
            )
        return range(row_count)[self.row_offset : self.row_offset + self.row_limit]


class MatrixParameters(PageParameters, MedianParameters, LevelParameters):
    statistic: CsvStatistic = "mean"
    """With `format=csv`: one statistic as a wide table, or `all` as a long one."""

    @model_validator(mode="after")
    def _validate_format(self) -> Self:
        # Defaults are always accepted, since generated clients send them.
        if self.format != "csv" and self.statistic not in ("mean", "all"):
            raise ValueError(f"statistic={self.statistic} requires format=csv")
        has_median = self.format == "csv" and self.statistic in ("all", "median")
        if self.with_median and not (has_median or self.format == "json"):
            raise ValueError("with_median requires format=csv and statistic=all")
        return self


class CompletedParameters(FindingsRequest, MatrixParameters):
    format: Literal["json", "csv", "xlsx"] = "json"  # type: ignore[assignment]
    """`xlsx` is a workbook that also has the intervals, the ranking and the notes."""

    @model_validator(mode="after")
    def _require_workbook_for_criteria(self) -> Self:
        for name, field in FindingsRequest.model_fields.items():
            if self.format != "xlsx" and getattr(self, name) != field.default:
                raise ValueError(f"{name} requires format=xlsx")
        return self


class ImputationsParameters(ImputationsRequest, PageParameters):
    format: Literal["json", "csv", "mice"] = "json"
    """`mice` is the long CSV that R's `mice::as.mids` takes, with the data as `.imp` 0."""


class FilledParameters(Request):
    statistic: FillStatistic = "mean"
    """The statistic that imputes a number. A median is a value that could occur."""
    count: ImputationCount | None = None
    """For multiple imputation: return a zip of this many copies, each with a random draw."""
    seed: ImputationSeed = 0
    """The same seed and count give the same copies."""


def create_query_parameters(query: Query[Any, Any]) -> type[FormatParameters]:
    """Combine the output options with the request, or with a nested request's `url_fields`."""
    name = f"{query.request_model.__name__}Parameters"
    base = MedianParameters if "median" in query.reply_model.model_fields else FormatParameters
    if not query.has_nested_request:
        return create_model(name, __base__=(base, query.request_model))
    fields: dict[str, Any] = {}
    for field_name in query.url_fields:
        field = query.request_model.model_fields[field_name]
        description = f"{field.description} It applies unless the body sets it."
        fields[field_name] = (
            field.rebuild_annotation(),
            Field(field.default, description=description),
        )
    return create_model(name, __base__=base, **fields)
