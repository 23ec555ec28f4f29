"""Receive a request's body into scratch files, and store it as a data set."""

import hashlib
import shutil
from collections.abc import AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import anyio
from fastapi import Header, HTTPException, Request
from starlette.datastructures import UploadFile

from sidefill.errors import InputError
from sidefill.jobs.repository import Idempotency, NewDataset, Repository
from sidefill.schemas.datasets import DatasetInfo, sanitize_filename
from sidefill.schemas.jobs import JobSettings
from sidefill.serialization.dataset_codec import DATASET_MEDIA_TYPE
from sidefill.storage.file_store import FileStore
from sidefill.storage.keys import generate_id, get_dataset_key
from sidefill_service import dataset_tasks
from sidefill_service.context import Context
from sidefill_service.dataset_tasks import Reader, Upload, UploadSummary
from sidefill_service.forms import MAX_TEXT_BYTES, TABLE_NAMES, DatasetForm, validate_form
from sidefill_service.process_pool import Executor

JSON = "application/json"
MULTIPART = "multipart/form-data"
_MAX_FORM_PARTS = 20

IdempotencyKey = Annotated[
    str | None,
    Header(description="Repeating a request with the same key, within a day, creates nothing new."),
]


def hash_request(route: str, key: str | None, contents: str) -> Idempotency:
    if not key:
        return Idempotency()
    return Idempotency(
        *(hashlib.sha256(text.encode()).hexdigest() for text in (route + key, contents))
    )


async def hash_upload(
    route: str, key: str | None, upload: Upload, *parameters: str | bool
) -> Idempotency:
    """Hash the request as it was sent, which is possible without reading its tables."""
    if not key:
        return Idempotency()
    digests = {
        name: await anyio.to_thread.run_sync(_hash_file, path)
        for name, path in upload.paths.items()
    }
    reading = upload.reading.model_dump_json(exclude_defaults=True)
    contents = digests, reading, sorted(upload.metadata.items()), parameters
    return hash_request(route, key, repr(contents))


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sanitize_filenames(filenames: Mapping[str, str | None]) -> dict[str, str]:
    sanitized = {table: sanitize_filename(name or "") for table, name in filenames.items()}
    return {table: name for table, name in sanitized.items() if name}


def require_media_type(request: Request, *supported: str) -> str:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type not in supported:
        raise HTTPException(415, f"Content-Type must be {' or '.join(supported)}.")
    return media_type


@asynccontextmanager
async def spool_request(request: Request, files: FileStore) -> AsyncIterator[Path]:
    with files.local.reserve_scratch_path() as path:
        async with await anyio.open_file(path, "wb") as file:
            async for chunk in request.stream():
                await file.write(chunk)
        yield path


@asynccontextmanager
async def receive_upload(
    request: Request, context: Context, form_model: type[DatasetForm], *other_media_types: str
) -> AsyncIterator[Upload]:
    """Accept JSON, a form, or any of `other_media_types`."""
    media_type = require_media_type(request, JSON, MULTIPART, *other_media_types)
    context.require_storage_id()
    context.files.local.require_free_space()
    if media_type != MULTIPART:
        async with spool_request(request, context.files) as path:
            yield Upload("archive" if media_type == DATASET_MEDIA_TYPE else "json", {"body": path})
        return
    with ExitStack() as stack:
        paths, filenames = {}, {}
        async with request.form(
            max_files=_MAX_FORM_PARTS, max_fields=_MAX_FORM_PARTS, max_part_size=MAX_TEXT_BYTES
        ) as form_data:
            form = await validate_form(form_data, form_model)
            for name in TABLE_NAMES:
                if file := getattr(form, name):
                    paths[name] = stack.enter_context(context.files.local.reserve_scratch_path())
                    filenames[name] = file.filename
                    await anyio.to_thread.run_sync(_copy_file, file, paths[name])
        job = None
        if isinstance(form, JobSettings):
            job = JobSettings(**{name: getattr(form, name) for name in JobSettings.model_fields})
        yield Upload("form", paths, sanitize_filenames(filenames), form.reading, form.metadata, job)


def _copy_file(source: UploadFile, path: Path) -> None:
    with path.open("wb") as file:
        shutil.copyfileobj(source.file, file)


@dataclass
class PendingDataset:
    """A data set that has a file, but no record yet."""

    id: str
    summary: UploadSummary
    may_have_record: bool = False

    async def create_record(
        self,
        repository: Repository,
        idempotency: Idempotency,
        filenames: Mapping[str, str],
        temporary: bool,
    ) -> DatasetInfo:
        """For a repeated request, return the first request's data set."""
        dataset = NewDataset(
            id=self.id,
            shape=self.summary.shape,
            filenames=filenames,
            metadata=self.summary.metadata,
            temporary=temporary,
        )
        self.may_have_record = True  # even if Redis's response is lost
        try:
            info = await repository.create_dataset(dataset, idempotency)
        except InputError:
            self.may_have_record = False
            raise
        self.may_have_record = info.id == self.id
        return info


@asynccontextmanager
async def store_upload(
    read: Reader, upload: Upload, context: Context, executor: Executor
) -> AsyncIterator[PendingDataset]:
    """On exit, the file is deleted unless it has a record."""
    dataset_id, files, pending = generate_id(), context.files, None
    try:
        summary = await executor.run(
            dataset_tasks.store_upload, read, upload, context.settings.limits, files, dataset_id
        )
        yield (pending := PendingDataset(dataset_id, summary))
    finally:
        if not (pending and pending.may_have_record):
            await files.delete_files(get_dataset_key(dataset_id))
