"""The methods of both clients and their jobs, as generators. transport.py has their protocol."""

import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Unpack
from urllib.parse import quote

from pydantic_core import to_json

from sidefill import errors
from sidefill.client.base import BaseClient, BaseJob
from sidefill.client.transport import Operation, is_outcome_unknown
from sidefill.client.uploads import Tables, encode_dataset, encode_tables, get_filenames
from sidefill.fitting.progress import show_progress
from sidefill.ingest.pipeline import read_dataset
from sidefill.result.result import Result, warn_and_create_result
from sidefill.schemas.datasets import DatasetInfo, DatasetPage
from sidefill.schemas.jobs import JobInfo, JobPage, JobSettings, Status
from sidefill.schemas.keywords import Options, add_option_signature
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization.fit_codec import load_fit

_POLL_SECONDS = 0.5
_MAX_PAGE_SIZE = 500


@add_option_signature
def fit_dataset(
    client: BaseClient[Any],
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    reading: Mapping[str, Any] | None = None,
    name: str | None = None,
    start_from: str | None = None,
    webhook: str | None = None,
    metadata: Mapping[str, str] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Operation[Result]:
    """Submit a job and return its result. The arguments are as for `submit`."""
    body = _build_body(options, name, start_from, webhook, metadata)
    job = yield from _upload_and_create_job(client, (y, x, z), reading, body)
    return (yield from fetch_result(job, progress=progress))


@add_option_signature
def submit_job[JobT](
    client: BaseClient[JobT],
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    reading: Mapping[str, Any] | None = None,
    name: str | None = None,
    start_from: str | None = None,
    webhook: str | None = None,
    metadata: Mapping[str, str] | None = None,
    **options: Unpack[Options],
) -> Operation[JobT]:
    """Upload the data and start a job. The data and options are as for `sidefill.fit`.

    `start_from` is the id of a job that fitted part of the data. `webhook` is a URL to
    call when the job ends. `name` and `metadata` are stored with the job.
    """
    body = _build_body(options, name, start_from, webhook, metadata)
    return _upload_and_create_job(client, (y, x, z), reading, body)


def add_observations(
    client: BaseClient[Any],
    dataset_id: str,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    reading: Mapping[str, Any] | None = None,
    metadata: Mapping[str, str] | None = None,
) -> Operation[DatasetInfo]:
    """Create a data set, which `submit` takes as y. The tables are as for `Result.update`."""
    return _upload_observations(client, dataset_id, (y, x, z), reading, metadata)


def list_jobs(
    client: BaseClient[Any],
    limit: int = 50,
    *,
    status: Status | None = None,
    dataset_id: str | None = None,
) -> Operation[list[JobInfo]]:
    """List jobs, newest first."""
    return _list_items(client, "/v1/jobs", JobPage, limit, status=status, dataset_id=dataset_id)


def list_datasets(client: BaseClient[Any], limit: int = 50) -> Operation[list[DatasetInfo]]:
    """List data sets, newest first."""
    return _list_items(client, "/v1/datasets", DatasetPage, limit)


def delete_dataset(client: BaseClient[Any], dataset_id: str) -> Operation[None]:
    """Delete a data set. Its ended jobs keep their results."""
    yield from client._send_request("DELETE", _build_path("datasets", dataset_id))


def fetch_info(job: BaseJob) -> Operation[JobInfo]:
    """Return the job's current state."""
    return _request_info(job, "GET")


def wait_for_job(
    job: BaseJob, timeout: float | None = None, *, progress: bool | None = None
) -> Operation[JobInfo]:
    """Wait until the job ends. Raises `TimeoutError` after `timeout` seconds."""
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    with show_progress(progress) as report_progress:
        while True:
            wait = min(max(deadline - time.monotonic(), 0), _POLL_SECONDS)
            info = yield from _request_info(job, "GET", params={"wait": wait})
            if info.has_ended:
                return info
            if time.monotonic() >= deadline:
                error = TimeoutError(f"Job {job.id} is still {info.status}.")
                error.job_id = job.id  # type: ignore[attr-defined]
                raise error
            report_progress(info.progress)


def fetch_result(
    job: BaseJob, timeout: float | None = None, *, progress: bool | None = None
) -> Operation[Result]:
    """Wait, and download the result. Raises `FitError` if the job failed or was cancelled."""
    info = yield from wait_for_job(job, timeout, progress=progress)
    with _attach_job_id(job.id), tempfile.TemporaryFile() as file:
        if info.status == "cancelled":
            raise errors.CancelledError(f"Job {job.id} was cancelled.", problem="cancelled")
        if info.status == "failed":
            code = info.error_code or "unclassified"
            raise errors.FitError(info.error, problem="failed", code=code)
        yield from job._client._send_request("GET", f"{_build_path('jobs', job.id)}/archive", file)
        return warn_and_create_result((yield lambda: load_fit(file)))


@add_option_signature
def update_job[JobT: BaseJob](
    job: JobT,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    reading: Mapping[str, Any] | None = None,
    name: str | None = None,
    webhook: str | None = None,
    metadata: Mapping[str, str] | None = None,
    **options: Unpack[Options],
) -> Operation[JobT]:
    """Add observations as `Result.update` does, and warm-start a new job from this one."""
    previous = yield from fetch_info(job)
    body = _build_body(options, name or previous.name, job.id, webhook, metadata)
    dataset = yield from _upload_observations(
        job._client, previous.dataset_id, (y, x, z), reading, temporary=True
    )
    return (yield from _create_job(job._client, body, dataset.id, owns_dataset=True))


def cancel_job(job: BaseJob) -> Operation[JobInfo]:
    """Stop the job, if it is queued or running."""
    return _request_info(job, "POST", "/cancel")


def delete_job(job: BaseJob) -> Operation[None]:
    """Delete the job, its result, and any data that it uploaded and no other job uses."""
    with _attach_job_id(job.id):
        yield from job._client._send_request("DELETE", _build_path("jobs", job.id))


def _build_body(
    options: Options,
    name: str | None,
    start_from: str | None,
    webhook: str | None,
    metadata: Mapping[str, str] | None,
) -> dict[str, Any]:
    """Validate a job request before any data are uploaded."""
    settings = {"name": name, "start_from": start_from, "webhook": webhook, "metadata": metadata}
    fields = {key: value for key, value in settings.items() if value is not None}
    request = JobSettings.parse_input(fields | {"options": FitOptions.parse_input(options)})
    return request.model_dump(exclude_unset=True)


def _upload_and_create_job[JobT](
    client: BaseClient[JobT],
    tables: Tables,
    reading: Mapping[str, Any] | None,
    body: dict[str, Any],
) -> Operation[JobT]:
    """Y may be the `DatasetInfo` of a stored data set."""
    read_options = ReadOptions.parse_input(reading or {})
    if isinstance(tables[0], DatasetInfo):
        if reading or any(table is not None for table in tables[1:]):
            raise errors.InputError("A stored data set takes no x, z or reading.")
        return (yield from _create_job(client, body, tables[0].id, owns_dataset=False))
    upload = yield lambda: encode_dataset(read_dataset(*tables, read_options))
    params = {**get_filenames(tables), "temporary": True}
    response = yield from client._send_request("POST", "/v1/datasets", params=params, **upload)
    return (yield from _create_job(client, body, response.json()["id"], owns_dataset=True))


def _upload_observations(
    client: BaseClient[Any],
    dataset_id: str,
    tables: Tables,
    reading: Mapping[str, Any] | None,
    metadata: Mapping[str, str] | None = None,
    temporary: bool = False,
) -> Operation[DatasetInfo]:
    options = ReadOptions.parse_input(reading or {})
    fields = {"reading": options.model_dump_json(exclude_defaults=True)}
    if metadata:
        fields["metadata"] = to_json(dict(metadata), serialize_unknown=True).decode()
    files = yield lambda: encode_tables(tables)
    path = f"{_build_path('datasets', dataset_id)}/observations"
    response = yield from client._send_request(
        "POST", path, params={"temporary": temporary}, files=files, data=fields
    )
    return DatasetInfo.model_validate_json(response.content)


def _create_job[JobT](
    client: BaseClient[JobT], body: dict[str, Any], dataset_id: str, owns_dataset: bool
) -> Operation[JobT]:
    """If the job is rejected, delete the data set that it would have owned."""
    body = body | {"dataset_id": dataset_id, "owns_dataset": owns_dataset}
    try:
        response = yield from client._send_request("POST", "/v1/jobs", json=body)
    except errors.SidefillError as error:
        if is_outcome_unknown(error):
            error.args = (f"{error} The job may have started: the client's jobs() lists it.",)
        elif owns_dataset:
            with suppress(errors.SidefillError):
                yield from delete_dataset(client, dataset_id)
        raise
    return client.job(response.json()["id"])


def _list_items(
    client: BaseClient[Any],
    path: str,
    page_model: type[JobPage | DatasetPage],
    limit: int,
    **filters: str | None,
) -> Operation[list[Any]]:
    items: list[Any] = []
    params: dict[str, Any] = {name: value for name, value in filters.items() if value is not None}
    params["limit"] = min(limit, _MAX_PAGE_SIZE)
    while len(items) < limit:
        response = yield from client._send_request("GET", path, params=params)
        page = page_model.model_validate_json(response.content)
        items += page.items
        if page.next_cursor is None:
            break
        params["cursor"] = page.next_cursor
    return items[:limit]


def _request_info(
    job: BaseJob, method: str, suffix: str = "", **arguments: Any
) -> Operation[JobInfo]:
    with _attach_job_id(job.id):
        path = _build_path("jobs", job.id) + suffix
        response = yield from job._client._send_request(method, path, **arguments)
    return JobInfo.model_validate_json(response.content)


def _build_path(collection: str, id_: str) -> str:
    return f"/v1/{collection}/" + (quote(id_, safe="").replace(".", "%2E") or "-")


@contextmanager
def _attach_job_id(job_id: str) -> Iterator[None]:
    """A caller of `fit` has no other way to learn the id."""
    try:
        yield
    except errors.SidefillError as error:
        error.job_id = job_id
        is_recoverable = type(error) in (errors.UnavailableError, errors.ServiceError)
        if is_recoverable and error.problem != "damaged-file":
            error.args = (f"{error} The job is kept: the client's job({job_id!r}) returns it.",)
        raise
