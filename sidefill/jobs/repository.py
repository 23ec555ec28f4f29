"""The records of data sets and jobs in Redis, which are the source of truth for their state."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal, NamedTuple

from sidefill.jobs.connection import RedisConnection, build_problem_error, pair_fields
from sidefill.schemas.datasets import DatasetInfo, DatasetPage, DatasetShape
from sidefill.schemas.jobs import JobInfo, JobPage, Status
from sidefill.schemas.options import FitOptions
from sidefill.schemas.progress import Progress
from sidefill.serialization.archive import FORMAT
from sidefill.storage.keys import generate_id

_MAX_SCANNED_RECORDS = 2000  # The limit for one call, during which Redis is blocked.


class Idempotency(NamedTuple):
    """Makes a creation safe to retry. Both fields are digests, and an empty `key` disables it."""

    key: str = ""
    fingerprint: str = ""


@dataclass(frozen=True, kw_only=True)
class NewDataset:
    id: str
    shape: DatasetShape
    filenames: Mapping[str, str] = field(default_factory=dict)
    metadata: Mapping[str, str] = field(default_factory=dict)
    temporary: bool = False  # Delete it with its last job, or if no job uses it in time.


@dataclass(frozen=True, kw_only=True)
class NewJob:
    dataset_id: str
    options: FitOptions
    storage_id: str  # Only a worker on this storage may claim the job.
    memory_bytes: int
    name: str | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    owns_dataset: bool = False  # Make the data set temporary.
    start_from: str | None = None
    webhook_url: str | None = None
    webhook_receiver: str = ""  # The return value of `resolve_receiver`.


@dataclass(frozen=True)
class JobRecord:
    info: JobInfo
    owner: str
    attempt: int
    start_attempt: str  # The attempt that produced the result of `info.start_from`.


@dataclass(frozen=True)
class Repository:
    """The records of one owner. Those of other owners are not found."""

    connection: RedisConnection
    owner: str

    async def create_dataset(self, dataset: NewDataset, idempotency: Idempotency) -> DatasetInfo:
        fields = {
            "shape": dataset.shape.model_dump_json(),
            "files": json.dumps(dict(dataset.filenames)),
            "metadata": json.dumps(dict(dataset.metadata)),
            "temporary": str(int(dataset.temporary)),
        }
        arguments = dataset.id, *idempotency, *chain(*fields.items())
        return _parse_dataset(await self._run_as_owner("create_dataset", *arguments))

    async def find_replayed_dataset(self, idempotency: Idempotency) -> DatasetInfo | None:
        """Return the data set that an identical request created, if there is one."""
        reply = idempotency.key and await self._run_as_owner("find_replay", "dataset", *idempotency)
        return _parse_dataset(reply) if reply else None

    async def get_dataset(self, dataset_id: str) -> DatasetInfo:
        return _parse_dataset(await self._run_as_owner("get_record", "dataset", dataset_id))

    async def list_datasets(self, cursor: str | None, limit: int) -> DatasetPage:
        replies, next_cursor = await self._list_records("dataset", cursor, limit)
        return DatasetPage(items=list(map(_parse_dataset, replies)), next_cursor=next_cursor)

    async def delete_dataset(self, dataset_id: str) -> list[str]:
        """Return the keys of the files that the caller must now delete."""
        return list(await self._run_as_owner("delete_record", "dataset", dataset_id))

    async def delete_unused_upload(self, dataset_id: str) -> list[str]:
        """Like `delete_dataset`, but only for a temporary data set that no job has used."""
        return list(await self._run_as_owner("delete_unused_upload", dataset_id))

    async def create_job(self, job: NewJob, idempotency: Idempotency, max_queued: int) -> JobRecord:
        fields = {
            "directory": job.storage_id,
            "memory": str(job.memory_bytes),
            "options": job.options.resolve_seed().model_dump_json(),
            "name": job.name or "",
            "metadata": json.dumps(dict(job.metadata)),
            "owns_dataset": str(int(job.owns_dataset)),
        }
        if job.webhook_url:
            fields |= {"webhook_url": job.webhook_url, "receiver": job.webhook_receiver}
        arguments = generate_id(), *idempotency, job.dataset_id, job.start_from or "", max_queued
        reply = await self._run_as_owner("create_job", *arguments, *chain(*fields.items()))
        return parse_job(reply)

    async def find_replayed_job(self, idempotency: Idempotency) -> JobRecord | None:
        """Return the job that an identical request created, if there is one."""
        reply = idempotency.key and await self._run_as_owner("find_replay", "job", *idempotency)
        return parse_job(reply) if reply else None

    async def get_job(self, job_id: str) -> JobRecord:
        return parse_job(await self._run_as_owner("get_record", "job", job_id))

    async def list_jobs(
        self,
        cursor: str | None,
        limit: int,
        statuses: Sequence[Status] = (),
        dataset_id: str | None = None,
    ) -> JobPage:
        replies, next_cursor = await self._list_records("job", cursor, limit, statuses, dataset_id)
        return JobPage(items=[parse_job(reply).info for reply in replies], next_cursor=next_cursor)

    async def cancel_job(self, job_id: str) -> JobRecord:
        return parse_job(await self._run_as_owner("cancel_job", job_id))

    async def delete_job(self, job_id: str) -> list[str]:
        """Return the keys of the files that the caller must now delete.

        A temporary data set is deleted with its last job.
        """
        return list(await self._run_as_owner("delete_record", "job", job_id))

    async def _list_records(
        self,
        kind: Literal["dataset", "job"],
        cursor: str | None,
        limit: int,
        statuses: Sequence[Status] = (),
        dataset_id: str | None = None,
    ) -> tuple[list[list[str]], str | None]:
        replies: list[list[str]] = []
        filters = [",".join(statuses), *([] if dataset_id is None else [dataset_id])]
        scan_cursor, scan_count = cursor or "inf", _MAX_SCANNED_RECORDS if statuses else limit + 1
        while scan_cursor and len(replies) <= limit:
            arguments = kind, scan_cursor, limit + 1, scan_count
            scan_cursor, matches = await self._run_as_owner("list_records", *arguments, *filters)
            replies += matches
        next_cursor = _parse_fields(replies[limit - 1])["order"] if len(replies) > limit else None
        return replies[:limit], next_cursor

    async def _run_as_owner(self, operation: str, *arguments: str | float) -> Any:
        return await self.connection.run(operation, self.owner, *arguments)


def parse_job(reply: list[str]) -> JobRecord:
    fields = _parse_fields(reply)
    status = fields["status"]
    values = fields | _parse_json_fields(fields, "options", "files", "metadata")
    for name in ("name", "error", "error_code", "started_at", "finished_at"):
        values[name] = fields.get(name) or None
    if status == "failed":  # Records of format 3 and below have no code.
        values["error_code"] = values["error_code"] or "unclassified"
    if status in ("queued", "running") and "progress" in fields:
        values["progress"] = Progress.model_validate_json(fields["progress"])
    else:
        values["progress"] = Progress(stage=status, fraction=float(status == "succeeded"))
    values["verdict"] = json.loads(fields.get("verdict") or "null")
    values["webhook"] = {
        name.removeprefix("webhook_"): value
        for name, value in fields.items()
        if name.startswith("webhook_") and value not in ("", "0")
    } or None
    return JobRecord(
        JobInfo.model_validate(values),
        fields["owner"],
        int(fields["attempt"]),
        fields.get("start_attempt", ""),
    )


def _parse_dataset(reply: list[str]) -> DatasetInfo:
    fields = _parse_fields(reply)
    values = fields | json.loads(fields["shape"]) | _parse_json_fields(fields, "files", "metadata")
    return DatasetInfo.model_validate(values)


def _parse_json_fields(fields: dict[str, str], *names: str) -> dict[str, Any]:
    return {name: json.loads(fields.get(name, "{}")) for name in names}


def _parse_fields(reply: list[str]) -> dict[str, str]:
    fields = pair_fields(reply)
    if int(fields["format"]) > FORMAT:
        raise build_problem_error("newer")
    return fields
