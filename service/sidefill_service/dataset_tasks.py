"""Read, store, check and preview data sets. These functions run in the process pool.

They import the reader on first use, since the API's own process needs none of it.
"""

import hashlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Literal, NamedTuple

from sidefill.core.selection.memory import count_levels
from sidefill.errors import InputError, NotFoundError, TooLargeError
from sidefill.ingest.dataset import Dataset
from sidefill.ingest.limits import Limits
from sidefill.ingest.sources.json_text import parse_json, parse_json_object
from sidefill.schemas.datasets import DatasetShape
from sidefill.schemas.field_errors import ErrorCollector, list_field_errors, locate_errors
from sidefill.schemas.jobs import JobSettings
from sidefill.schemas.observations import NewObservations
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization.dataset_codec import load_dataset, save_dataset
from sidefill.storage.file_store import FileStore, StoredFile
from sidefill.storage.keys import get_dataset_key
from sidefill.system.allocator import trim_heap

MISSING_FILE_MESSAGE = "This data set's file is missing. Upload it again."
_UPLOAD_FILES_ADVICE = "Upload the tables as files, such as CSV or Parquet"


@dataclass(frozen=True)
class Upload:
    """A request's body in scratch files: `y`, `x` and `z` for a form, or else `body`."""

    kind: Literal["json", "archive", "form"]
    paths: dict[str, Path]
    # A form's other contents
    filenames: dict[str, str] = field(default_factory=dict)
    reading: ReadOptions = field(default_factory=ReadOptions)
    metadata: dict[str, str] = field(default_factory=dict)
    job: JobSettings | None = None

    @property
    def tables(self) -> list[Path | None]:
        return [self.paths.get(name) for name in "yxz"]


class ParsedUpload(NamedTuple):
    dataset: Dataset
    metadata: dict[str, str]
    job: JobSettings | None = None


class UploadSummary(NamedTuple):
    """What the API's process needs to know about a stored upload."""

    shape: DatasetShape
    digest: str  # of the file and the metadata
    metadata: dict[str, str]
    job: JobSettings | None


type Reader = Callable[[Upload, Limits], ParsedUpload]


def read_upload(upload: Upload, limits: Limits) -> ParsedUpload:
    from sidefill.ingest.json_body import read_json_dataset
    from sidefill.ingest.pipeline import read_dataset

    if upload.kind == "json":
        value = parse_json(upload.paths["body"].read_bytes(), limits, _UPLOAD_FILES_ADVICE)
        return ParsedUpload(*read_json_dataset(value, limits))
    if upload.kind == "archive":
        return ParsedUpload(load_dataset(upload.paths["body"], include_preview=False), {})
    y, x, z = upload.tables
    return ParsedUpload(read_dataset(y, x, z, upload.reading, limits), upload.metadata, upload.job)


def read_job_upload(upload: Upload, limits: Limits) -> ParsedUpload:
    """Read a `JobForm`, or an `InlineJobRequest`, whose matrices are too large for Pydantic."""
    from sidefill.ingest.json_body import read_json_dataset

    if upload.kind == "form":
        return read_upload(upload, limits)
    fields = parse_json_object(upload.paths["body"].read_bytes(), limits, _UPLOAD_FILES_ADVICE)
    if (value := fields.pop("dataset", None)) is None:
        raise TooLargeError("The body is too large for a request that has no `dataset`.")
    with ErrorCollector() as collector:
        if fields.pop("dataset_id", None) is not None:
            message = "Send dataset or dataset_id, not both."
            collector.add_error("dataset_id", message, "conflicting_options")
        with collector.catch_errors():
            job = JobSettings.parse_input(fields)
        with collector.catch_errors("dataset"):
            dataset, metadata = read_json_dataset(value, limits)
    return ParsedUpload(dataset, metadata, job)


def read_observations(base: StoredFile, upload: Upload, limits: Limits) -> ParsedUpload:
    """Append to `base`, and reject a result that no job could fit."""
    from sidefill.fitting.validation import build_problem_and_config
    from sidefill.ingest.append.pipeline import append_request, append_tables

    dataset = _load_stored(base)
    if upload.kind == "form":
        dataset = append_tables(dataset, upload.tables, upload.reading, limits)
        metadata = upload.metadata
    else:
        fields = parse_json_object(upload.paths["body"].read_bytes(), limits, "Upload a file")
        request = NewObservations.parse_input(fields)
        try:
            dataset, metadata = append_request(dataset, request, limits), request.metadata
        except InputError as error:  # It names a table, which is no field of this body.
            error.errors = [replace(item, pointer="") for item in list_field_errors(error)]
            raise
    build_problem_and_config(dataset, FitOptions())
    return ParsedUpload(dataset, metadata)


def store_upload(
    read: Reader, upload: Upload, limits: Limits, files: FileStore, dataset_id: str
) -> UploadSummary:
    from sidefill.ingest.pool import release_arrow_memory

    dataset, metadata, job = read(upload, limits)
    limits.check_shape("y", *dataset.problem.observations.shape)
    digest = hashlib.sha256(repr(sorted(metadata.items())).encode())

    def write_and_hash(file: IO[bytes]) -> None:
        save_dataset(dataset, file, include_preview=upload.kind != "archive")
        file.seek(0)
        while chunk := file.read(2**20):
            digest.update(chunk)

    files.backend.put_object(get_dataset_key(dataset_id), write_and_hash)
    release_arrow_memory()
    trim_heap()
    return UploadSummary(dataset.summarize_shape(), digest.hexdigest(), metadata, job)


def check_options(stored: StoredFile, options: FitOptions) -> int:
    """Run the checks with which a fit starts, and return the number of category levels."""
    from sidefill.fitting.validation import build_problem_and_config

    dataset = _load_stored(stored)
    with locate_errors("options") if options.model_fields_set else nullcontext():
        problem, _ = build_problem_and_config(dataset, options)
    return count_levels(problem)


def build_preview_json(stored: StoredFile, base: StoredFile | None) -> bytes:
    from sidefill.ingest.append.new_labels import list_new_labels
    from sidefill.ingest.preview import build_preview

    preview = build_preview(dataset := _load_stored(stored))
    if base:
        new_labels = list_new_labels(_load_stored(base).description, dataset.description)
        preview = preview.model_copy(update={"new_labels": new_labels})
    return preview.model_dump_json().encode()


def _load_stored(stored: StoredFile) -> Dataset:
    try:
        with stored.files.open_verified(stored.key) as file:
            return load_dataset(file)
    except FileNotFoundError:
        raise NotFoundError(MISSING_FILE_MESSAGE, problem="no-file") from None
