"""The multipart forms that upload files."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ConfigDict
from pydantic_core import from_json
from starlette.datastructures import FormData, UploadFile

from sidefill.schemas.base import ACCEPT_EMPTY_LIST, Request
from sidefill.schemas.datasets import Metadata
from sidefill.schemas.field_errors import ErrorCollector
from sidefill.schemas.jobs import JobSettings
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions

TABLE_NAMES = ("y", "x", "z")
MAX_TEXT_BYTES = 2**20  # of a field, or of a body that holds no data


def _require_file(value: Any) -> UploadFile:
    if not isinstance(value, UploadFile):
        raise ValueError("Input should be a file. With curl, write -F NAME=@FILE")
    return value


def _describe_parts(schema: dict[str, Any]) -> None:
    """Every part is a string or a file, whatever it is parsed to."""
    for name, field in schema["properties"].items():
        part = {"type": "string", "description": field["description"]}
        schema["properties"][name] = part | ({"format": "binary"} if name in TABLE_NAMES else {})


_File = Annotated[Any, AfterValidator(_require_file)]
_PARSE_JSON = BeforeValidator(lambda text: from_json(text))


class DatasetForm(Request):
    model_config = ConfigDict(json_schema_extra=_describe_parts)

    y: _File
    """The matrix with missing values, wide or long."""
    x: _File = None
    """The covariates of Y's rows."""
    z: _File = None
    """The covariates of Y's columns."""
    reading: Annotated[ReadOptions, BeforeValidator(ReadOptions.parse_input)] = ReadOptions()
    """Reading options, as JSON or as lines of NAME=VALUE."""
    metadata: Annotated[Metadata, _PARSE_JSON] = {}


class JobForm(DatasetForm, JobSettings):
    """Upload a `temporary` data set and fit it. Both get the `metadata`."""

    options: Annotated[FitOptions, ACCEPT_EMPTY_LIST, _PARSE_JSON] = FitOptions()
    """The fit's options, as JSON."""


async def validate_form[T: DatasetForm](form: FormData, model: type[T]) -> T:
    """A text field may be sent as a file. An empty one counts as absent."""
    fields: dict[str, Any] = {}
    with ErrorCollector() as collector:
        for name, value in form.items():
            if len(form.getlist(name)) > 1:
                collector.add_error(name, f"{name}: The field is repeated.")
            if name in TABLE_NAMES or name not in model.model_fields:
                fields[name] = value
            elif isinstance(value, UploadFile) and (value.size or 0) > MAX_TEXT_BYTES:
                message = f"{name}: The field exceeds {MAX_TEXT_BYTES:,} bytes."
                collector.add_error(name, message, "too_large")
            elif text := await _read_text(value):
                fields[name] = text
        with collector.catch_errors():
            validated = model.parse_input(fields)
    return validated


async def _read_text(value: str | UploadFile) -> str:
    return value if isinstance(value, str) else (await value.read()).decode(errors="replace")
