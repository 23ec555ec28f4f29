"""Upload, list and delete data sets."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from sidefill.errors import NotFoundError
from sidefill.jobs.repository import Repository
from sidefill.schemas.datasets import DatasetBody, DatasetInfo, DatasetPage, DatasetRecords
from sidefill.schemas.observations import NewObservations
from sidefill.schemas.preview import Preview
from sidefill.serialization.dataset_codec import DATASET_MEDIA_TYPE
from sidefill.storage.file_store import FileStore, StoredFile
from sidefill.storage.keys import get_dataset_key
from sidefill_service import dataset_tasks, openapi, uploads
from sidefill_service.context import WithContext, WithExecutor, WithRepository
from sidefill_service.forms import DatasetForm
from sidefill_service.parameters import (
    DatasetId,
    FilenamesQuery,
    ListQuery,
    PreviewQuery,
    UploadQuery,
)

router = APIRouter(prefix="/v1/datasets", tags=["data sets"])

_DATASET_CONTENT = {
    uploads.JSON: openapi.describe_model(DatasetBody, DatasetRecords),
    uploads.MULTIPART: openapi.describe_model(DatasetForm),
    DATASET_MEDIA_TYPE: openapi.BINARY,
}
_OBSERVATIONS_CONTENT = {
    uploads.JSON: openapi.describe_model(NewObservations),
    uploads.MULTIPART: openapi.describe_model(DatasetForm),
}


@router.post("", status_code=201, openapi_extra=openapi.describe_request(_DATASET_CONTENT))
async def create_dataset(
    request: Request,
    response: Response,
    context: WithContext,
    repository: WithRepository,
    executor: WithExecutor,
    query: Annotated[FilenamesQuery, Query()],
    idempotency_key: uploads.IdempotencyKey = None,
) -> DatasetInfo:
    """Upload Y, and optionally X and Z. `notes` lists what was inferred."""
    async with (
        uploads.receive_upload(request, context, DatasetForm, DATASET_MEDIA_TYPE) as upload,
        uploads.store_upload(dataset_tasks.read_upload, upload, context, executor) as pending,
    ):
        filenames = upload.filenames | uploads.sanitize_filenames(
            {"y": query.y_file, "x": query.x_file, "z": query.z_file}
        )
        # A retry must not be answered with a data set that has another lifetime.
        contents = pending.summary.digest + (" temporary" if query.temporary else "")
        idempotency = uploads.hash_request("dataset", idempotency_key, contents)
        info = await pending.create_record(repository, idempotency, filenames, query.temporary)
    response.headers["Location"] = request.url_for("get_dataset", dataset_id=info.id).path
    return info


@router.post(
    "/{dataset_id}/observations",
    status_code=201,
    openapi_extra=openapi.describe_request(_OBSERVATIONS_CONTENT),
)
async def add_observations(
    dataset_id: DatasetId,
    request: Request,
    response: Response,
    context: WithContext,
    repository: WithRepository,
    executor: WithExecutor,
    query: Annotated[UploadQuery, Query()],
    idempotency_key: uploads.IdempotencyKey = None,
) -> DatasetInfo:
    """Create a new data set by appending observations to this one, which is unchanged.

    A file `y` has the layout of the original upload, or the columns `row`, `column` and `value`.
    Files `x` and `z` hold the covariates of any new rows and columns.
    """
    if not idempotency_key:  # Nothing can be replayed, so a 404 need not wait for the body.
        await repository.get_dataset(dataset_id)
    async with uploads.receive_upload(request, context, DatasetForm) as upload:
        idempotency = await uploads.hash_upload(
            "observations", idempotency_key, upload, dataset_id, query.temporary
        )
        try:
            base = await repository.get_dataset(dataset_id)
            base_file = StoredFile(context.files, get_dataset_key(base.id))
            read = partial(dataset_tasks.read_observations, base_file)
            async with uploads.store_upload(read, upload, context, executor) as pending:
                info = await pending.create_record(
                    repository, idempotency, base.files, query.temporary
                )
        except NotFoundError:  # The base may have been deleted since the first request.
            if not (replayed := await repository.find_replayed_dataset(idempotency)):
                raise
            info = replayed
    response.headers["Location"] = request.url_for("get_dataset", dataset_id=info.id).path
    return info


@router.get("")
async def list_datasets(
    repository: WithRepository, query: Annotated[ListQuery, Query()]
) -> DatasetPage:
    """List data sets, newest first."""
    return await repository.list_datasets(query.cursor, query.limit)


@router.get("/{dataset_id}")
async def get_dataset(dataset_id: DatasetId, repository: WithRepository) -> DatasetInfo:
    """Get a data set's shape, reading options and metadata."""
    return await repository.get_dataset(dataset_id)


@router.get("/{dataset_id}/preview", response_model=Preview)
async def preview_dataset(
    dataset_id: DatasetId,
    repository: WithRepository,
    executor: WithExecutor,
    query: Annotated[PreviewQuery, Query()],
) -> Response:
    """Show how a data set was parsed: its options, first rows, column types and matched ids."""
    stored = await _find_file(dataset_id, repository, executor.files)
    base = None if query.base is None else await _find_file(query.base, repository, executor.files)
    body = await executor.build_body(dataset_tasks.build_preview_json, stored, base)
    return body.to_response(uploads.JSON)


@router.delete("/{dataset_id}", status_code=204)
async def delete_dataset(
    dataset_id: DatasetId, context: WithContext, repository: WithRepository
) -> None:
    """Delete a data set. Its ended jobs keep their results.

    Returns 409 while a queued or running job uses it.
    """
    await context.files.delete_files(*await repository.delete_dataset(dataset_id))


async def _find_file(dataset_id: str, repository: Repository, files: FileStore) -> StoredFile:
    key = get_dataset_key((await repository.get_dataset(dataset_id)).id)
    files.require_reachable(key)
    return StoredFile(files, key)
