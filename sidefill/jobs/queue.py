"""A job's state transitions after its creation, and the workers' heartbeats."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from sidefill.errors import FitError, SidefillError
from sidefill.jobs.connection import RedisConnection, pair_fields
from sidefill.jobs.settings import ServiceSettings
from sidefill.schemas.progress import Progress
from sidefill.storage.keys import get_dataset_key, get_result_key

if TYPE_CHECKING:
    from sidefill.jobs.repository import JobRecord
    from sidefill.schemas.verdict import Verdict

_MAX_SCANNED_JOBS = 500  # The limit for one call, during which Redis is blocked.


class Heartbeat(NamedTuple):
    """The status of one worker process."""

    host: str
    storage_id: str
    error: str  # Why it claims no jobs, or "" if it is healthy.


class OrphanedJob(NamedTuple):
    """A queued job that the workers of a given storage cannot claim."""

    id: str
    dataset_id: str
    storage_id: str  # The storage that it was last queued for.
    start_from: str
    start_attempt: str

    @property
    def required_keys(self) -> list[str]:
        keys = [get_dataset_key(self.dataset_id)]
        if self.start_from:
            keys.append(get_result_key(self.start_from, self.start_attempt))
        return keys


@dataclass(frozen=True)
class JobQueue:
    connection: RedisConnection
    settings: ServiceSettings

    async def claim_job(self, storage_id: str, pools: Mapping[str, float]) -> JobRecord | None:
        """Lease the next job, if it fits in each of the memory `pools`."""
        from sidefill.jobs.repository import parse_job  # A dispatcher does not need the core.

        arguments = storage_id, json.dumps(pools), self.settings.lease_seconds
        reply = await self.connection.run("claim_job", *arguments)
        return parse_job(reply) if reply else None

    async def renew_lease(self, job: JobRecord, progress: Progress) -> bool:
        """Return False if the job was cancelled or deleted, or its lease was reaped."""
        arguments = self.settings.lease_seconds, progress.model_dump_json()
        return await self._run_as_attempt("renew_lease", job, *arguments)

    async def record_checkpoint(self, job: JobRecord) -> None:
        """Exempt this attempt from `max_attempts`, since it has made progress."""
        await self._run_as_attempt("record_checkpoint", job)

    async def is_active(self, job: JobRecord) -> bool:
        """Return whether the job is queued or running, under any attempt."""
        return bool(await self.connection.run("is_job_active", job.info.id))

    async def finish_job(self, job: JobRecord, outcome: Verdict | SidefillError) -> bool:
        """Return False if the attempt is stale, in which case `outcome` is discarded."""
        if isinstance(outcome, SidefillError):
            fields = "failed", "", str(outcome), outcome.code
        else:
            fields = "succeeded", outcome.model_dump_json(), "", ""
        return await self._run_as_attempt("finish_job", job, *fields)

    async def release_job(self, job: JobRecord) -> None:
        """Requeue the job in its position, without counting this attempt."""
        await self._run_as_attempt("release_job", job)

    async def defer_job(
        self, job: JobRecord, *, as_orphan: bool, job_error: SidefillError | None
    ) -> None:
        """Requeue the job behind its owner's others, or fail it at the last allowed `job_error`."""
        error_fields = (str(job_error), job_error.code) if job_error else ()
        arguments = int(as_orphan), self.settings.max_attempts, *error_fields
        await self._run_as_attempt("defer_job", job, *arguments)

    async def reap_expired_leases(self) -> list[str]:
        """Requeue each job whose lease has expired, or fail it after `max_attempts`."""
        max_attempts = self.settings.max_attempts
        error = FitError(
            f"The worker died or froze in each of {max_attempts} attempts at this job. The usual "
            "cause is insufficient memory: give the worker more, or fit with fewer chains.",
            code="worker_lost",
        )
        arguments = self.settings.lease_seconds, max_attempts, str(error), error.code
        return list(await self.connection.run("reap_expired_leases", *arguments))

    async def list_orphaned_jobs(self, storage_id: str) -> list[OrphanedJob]:
        """Also register `storage_id` as one that an API uses."""
        jobs: list[OrphanedJob] = []
        cursor = "-inf"
        while cursor:
            arguments = storage_id, cursor, _MAX_SCANNED_JOBS
            cursor, rows = await self.connection.run("list_orphaned_jobs", *arguments)
            jobs += (OrphanedJob(*row) for row in rows)
        return jobs

    async def adopt_job(self, job: OrphanedJob, storage_id: str) -> None:
        await self.connection.run("adopt_job", job.id, storage_id)

    async def set_queued_stage(self, job: OrphanedJob, stage: str) -> None:
        progress = Progress(stage=stage, fraction=0).model_dump_json()
        await self.connection.run("set_queued_progress", job.id, progress)

    async def fail_queued_job(self, job: OrphanedJob, error: SidefillError) -> None:
        await self.connection.run("fail_queued_job", job.id, str(error), error.code)

    async def count_missing_wake_ups(self, broker_queue: str) -> int:
        return max(int(await self.connection.run("count_missing_wake_ups", broker_queue)), 0)

    async def get_stall_seconds(self, storage_id: str) -> int:
        """Return for how long no job has been claimed, despite queued jobs and an idle worker."""
        return int(await self.connection.run("get_stall_seconds", storage_id))

    async def is_foreign_storage(self, storage_id: str) -> bool:
        """Return whether the records are known to belong to another storage."""
        return bool(await self.connection.run("is_foreign_storage", storage_id))

    async def send_heartbeat(self, pid: int, heartbeat: Heartbeat, ttl_seconds: float) -> None:
        await self.connection.run("record_heartbeat", pid, ttl_seconds, *heartbeat)

    async def list_heartbeats(self) -> list[Heartbeat]:
        return [Heartbeat(*row) for row in await self.connection.run("list_heartbeats")]

    async def get_counters(self) -> dict[str, float]:
        counters = pair_fields(await self.connection.run("get_counters"))
        return {name: float(value) for name, value in counters.items()}

    async def _run_as_attempt(
        self, operation: str, job: JobRecord, *arguments: str | float
    ) -> bool:
        return bool(await self.connection.run(operation, job.info.id, job.attempt, *arguments))
