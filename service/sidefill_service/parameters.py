"""The path and query parameters of jobs and data sets, and a check that none is ignored."""

from functools import cache
from typing import Annotated, Any

import fastapi
from fastapi import Path
from pydantic import Field

from sidefill.schemas.base import Request
from sidefill.schemas.field_errors import ErrorCollector
from sidefill.schemas.jobs import Status

DatasetId = Annotated[str, Path(description="The data set's `id`.")]
JobId = Annotated[str, Path(description="The job's `id`.")]


class ListQuery(Request):
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,15}$")
    """The previous page's `next_cursor`."""
    limit: int = Field(50, ge=1, le=500)
    """The maximum number of items on a page."""


class JobListQuery(ListQuery):
    status: list[Status] = []
    """Only jobs with this status. Repeat it for several."""
    dataset_id: str | None = None
    """Only jobs of this data set."""


class PreviewQuery(Request):
    base: str | None = None
    """The id of a data set to compare with, for `new_labels`."""


class UploadQuery(Request):
    temporary: bool = False
    """Delete the data set with its last job, or after a day if no job has used it."""


class FilenamesQuery(UploadQuery):
    y_file: str | None = None
    """A name to store as `files.y`. By default, that of the file in a form."""
    x_file: str | None = None
    """A name to store as `files.x`. By default, that of the file in a form."""
    z_file: str | None = None
    """A name to store as `files.z`. By default, that of the file in a form."""


class WaitQuery(Request):
    wait: float = Field(0, ge=0, le=86_400)
    """Respond when the job ends, or after this many seconds."""


async def reject_ignored_parameters(request: fastapi.Request) -> None:
    """Reject a repeated scalar, and any parameter on a route that has none.

    On other routes, the query's model reports unknown names together with invalid values.
    """
    if not request.query_params:
        return
    fields = request.scope["route"].dependant.query_params  # at most one, whose type is a model
    schemas = _get_field_schemas(fields[0].field_info.annotation) if fields else {}
    with ErrorCollector() as collector:
        for name in request.query_params:
            if not schemas:
                message = f"{name}: Unknown field. This route takes no query parameters."
                collector.add_error(name, message, "unknown_field")
            elif name in schemas and len(request.query_params.getlist(name)) > 1:
                branches = schemas[name].get("anyOf", [schemas[name]])
                if all(branch.get("type") != "array" for branch in branches):
                    message = f"{name}: The parameter is repeated, but takes one value."
                    collector.add_error(name, message)


@cache
def _get_field_schemas(model: type[Request]) -> dict[str, Any]:
    return model.model_json_schema()["properties"]
