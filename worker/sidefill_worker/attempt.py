"""One attempt at one job. The fit runs on a thread, while the event loop renews the lease."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from sidefill.errors import (
    CancelledError,
    DamagedError,
    FitError,
    InputError,
    SidefillError,
    UnavailableError,
)
from sidefill.fitting.checkpoint import Checkpoint
from sidefill.fitting.clock import CheckpointPolicy
from sidefill.fitting.run import fit_dataset
from sidefill.jobs.queue import JobQueue
from sidefill.jobs.repository import JobRecord
from sidefill.schemas.options import FitOptions
from sidefill.schemas.progress import Progress
from sidefill.schemas.verdict import Verdict
from sidefill.serialization.dataset_codec import load_dataset
from sidefill.serialization.fit_codec import load_fit, save_fit
from sidefill.storage.backend import TransientObjectStoreError
from sidefill.storage.file_store import FileStore
from sidefill.storage.keys import get_checkpoint_key, get_dataset_key, get_result_key
from sidefill.stored_fit import StoredFit
from sidefill_worker.health import WorkerFailure, classify_storage_error

_RENEW_INTERVAL = 0.4
_POLL_INTERVAL = 0.1
_MAX_UPLOAD_RETRIES = 2  # Each upload also retries its requests for the storage timeout.

type Outcome = Verdict | SidefillError | WorkerFailure


class Attempt:
    def __init__(
        self, queue: JobQueue, files: FileStore, job: JobRecord, is_stopping: Callable[[], bool]
    ) -> None:
        self._queue, self._files, self._job, self._is_stopping = queue, files, job, is_stopping
        self._result_key = get_result_key(job.info.id, job.attempt)
        self._checkpoint_key = get_checkpoint_key(job.info.id)
        self._progress = Progress(stage="preparing", fraction=0)
        self._is_abandoned = False
        self._has_new_checkpoint = False
        self._resumed_seconds = 0.0  # The run time up to the checkpoint that this attempt resumes.
        context = {"job_id": job.info.id, "attempt": job.attempt}
        self._log = logging.LoggerAdapter(logging.getLogger(__name__), context, merge_extra=True)

    async def run(self) -> WorkerFailure | None:
        self._log.info("job started")
        failure = await self._supervise_fit()
        with suppress(UnavailableError):  # The garbage collector then deletes the checkpoint.
            if not await self._queue.is_active(self._job):
                await self._files.delete_files(self._checkpoint_key)
        return failure

    async def _supervise_fit(self) -> WorkerFailure | None:
        fit_task = asyncio.create_task(asyncio.to_thread(self._run_fit))
        try:
            if await self._hold_lease(fit_task):
                outcome = fit_task.result()
                if isinstance(outcome, WorkerFailure):
                    await self._release_job(outcome)
                    return outcome
                await self._finish_job(outcome)
                return None
        except asyncio.CancelledError:  # This process received a signal itself.
            await self._release_job()
            raise
        finally:
            self._is_abandoned = True
        await fit_task
        await self._files.delete_files(self._result_key)
        return None

    async def _hold_lease(self, fit_task: asyncio.Task[Outcome]) -> bool:
        """Return True when the fit ends, or False when this attempt no longer holds the lease."""
        started_at = renewed_at = time.monotonic()
        max_seconds = self._queue.settings.max_run_seconds
        while not (await asyncio.wait([fit_task], timeout=_POLL_INTERVAL))[0]:
            if self._is_stopping():
                await self._release_job()
                return False
            if time.monotonic() - started_at + self._resumed_seconds > max_seconds:
                message = (
                    f"The fit exceeded the limit of {max_seconds:,g} seconds. Request fewer draws, "
                    "or raise SIDEFILL_MAX_RUN_SECONDS."
                )
                await self._finish_job(FitError(message, code="time_limit_exceeded"))
                return False
            if time.monotonic() - renewed_at >= _RENEW_INTERVAL:
                renewed_at = time.monotonic()
                if not await self._renew_lease():
                    self._log.info("lease lost")
                    return False
        return True

    async def _renew_lease(self) -> bool:
        try:
            if self._has_new_checkpoint:
                await self._queue.record_checkpoint(self._job)
                self._has_new_checkpoint = False
            return await self._queue.renew_lease(self._job, self._progress)
        except UnavailableError:  # The lease may still be valid when Redis is back.
            return True

    async def _finish_job(self, outcome: Verdict | SidefillError) -> None:
        while True:
            with suppress(UnavailableError):
                is_accepted = await self._queue.finish_job(self._job, outcome)
                break
            if self._is_stopping():
                return
            await asyncio.sleep(_RENEW_INTERVAL)
        if is_accepted:
            self._log.info("job succeeded" if isinstance(outcome, Verdict) else "job failed")
        else:
            self._log.warning("stale result rejected")
            await self._files.delete_files(self._result_key)

    async def _release_job(self, failure: WorkerFailure | None = None) -> None:
        with suppress(UnavailableError):  # The lease then expires.
            if failure:
                await self._queue.defer_job(
                    self._job, as_orphan=failure.is_file_missing, job_error=failure.job_error
                )
            else:
                await self._queue.release_job(self._job)
            self._log.info("job released")

    def _run_fit(self) -> Outcome:
        try:
            options = FitOptions.parse_input(self._job.info.options)
        except InputError as error:  # The API accepted these options.
            return WorkerFailure(f"It is older than the API, and requires an upgrade. {error}")
        try:
            with self._files.open_verified(get_dataset_key(self._job.info.dataset_id)) as file:
                dataset = load_dataset(file)
            policy, warm_start = self._build_checkpoint_policy(), self._load_warm_start()
            fit = fit_dataset(dataset, options, self._update_progress, policy, warm_start)
            self._save_result(fit)
        except SidefillError as error:
            if isinstance(error, DamagedError):
                self._log.exception("stored file damaged")
            return error.with_traceback(None)  # Its frames would keep the fit's arrays alive.
        except MemoryError:
            message = "The worker ran out of memory. Give it more, or fit with fewer chains."
            return FitError(message, code="out_of_memory")
        except OSError as error:
            self._log.exception("storage failed")
            return classify_storage_error(self._files, error)
        except Exception as error:
            self._log.exception("fit crashed")
            message = f"The fit raised an unexpected {type(error).__name__}. See the worker's log."
            return FitError(message, code="internal_error")
        return fit.verdict

    def _save_result(self, fit: StoredFit) -> None:
        """Retry a failed upload, which costs much less than fitting again."""
        for retry_count in range(_MAX_UPLOAD_RETRIES + 1):
            try:
                self._files.backend.put_object(self._result_key, lambda file: save_fit(fit, file))
                break
            except TransientObjectStoreError as error:
                if retry_count == _MAX_UPLOAD_RETRIES or self._is_abandoned:
                    raise
                self._log.warning("retrying result upload", extra={"cause": str(error)})
        self._log.info("result written", extra={"sweep": str(fit.facts.diagnostics.sweep)})

    def _load_warm_start(self) -> StoredFit | None:
        if (job_id := self._job.info.start_from) is None:
            return None
        with self._files.open_verified(get_result_key(job_id, self._job.start_attempt)) as file:
            return load_fit(file, lazy=True)

    def _build_checkpoint_policy(self) -> CheckpointPolicy:
        checkpoint, backend = None, self._files.backend
        with suppress(FileNotFoundError), backend.open_object(self._checkpoint_key) as file:
            if checkpoint := Checkpoint.read(file):
                self._resumed_seconds = checkpoint.seconds
                self._log.info("job resumed", extra={"seconds": round(checkpoint.seconds, 1)})
            else:
                self._log.warning("checkpoint damaged or from another build")
        interval = self._queue.settings.checkpoint_seconds
        return CheckpointPolicy(self._save_checkpoint, interval, checkpoint)

    def _save_checkpoint(self, checkpoint: Checkpoint) -> None:
        started_at = time.monotonic()
        try:
            self._files.backend.put_object(self._checkpoint_key, checkpoint.write)
        except OSError:  # The fit can continue without it.
            self._log.exception("checkpoint not saved")
            return
        self._has_new_checkpoint = True
        seconds = round(time.monotonic() - started_at, 3)
        self._log.info("checkpoint saved", extra={"seconds": seconds})

    def _update_progress(self, progress: Progress) -> None:
        if self._is_abandoned:
            raise CancelledError("The attempt was abandoned.")
        self._progress = progress
