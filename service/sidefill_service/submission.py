"""Validate a job request, and queue the job."""

from contextlib import suppress
from dataclasses import dataclass

from sidefill.core.models.interface import ProblemSize
from sidefill.core.selection.memory import estimate_bytes
from sidefill.errors import InputError, NotFoundError, UnavailableError
from sidefill.ingest.limits import Limits
from sidefill.ingest.sources.json_text import parse_json_object
from sidefill.jobs.repository import Idempotency, NewJob, Repository
from sidefill.schemas.datasets import DatasetShape
from sidefill.schemas.field_errors import ErrorCollector, locate_errors
from sidefill.schemas.jobs import JobInfo, JobRequest
from sidefill.schemas.options import FitOptions
from sidefill.storage.file_store import StoredFile, run_storage_call
from sidefill.storage.keys import get_dataset_key
from sidefill_service import dataset_tasks, uploads
from sidefill_service.context import Context
from sidefill_service.dataset_tasks import Upload
from sidefill_service.forms import MAX_TEXT_BYTES
from sidefill_service.process_pool import Executor
from sidefill_service.result_responses import require_succeeded


@dataclass(frozen=True)
class JobSubmitter:
    """A repeated request is looked up before it is checked, since its data set may be deleted."""

    context: Context
    repository: Repository
    executor: Executor
    idempotency_key: str | None

    async def submit_upload(self, upload: Upload) -> JobInfo:
        if not (request := _parse_request_by_id(upload, self.context.settings.limits)):
            return await self._submit_with_data(upload)
        idempotency = self._hash_request(request)
        if job := await self.repository.find_replayed_job(idempotency):
            return job.info
        return await self._enqueue_or_replay(request, idempotency)

    async def _submit_with_data(self, upload: Upload) -> JobInfo:
        context, repository, read = self.context, self.repository, dataset_tasks.read_job_upload
        async with uploads.store_upload(read, upload, context, self.executor) as pending:
            assert pending.summary.job
            request = JobRequest(
                **dict(pending.summary.job), dataset_id=pending.summary.digest, owns_dataset=True
            )
            idempotency = self._hash_request(request)
            if job := await repository.find_replayed_job(idempotency):
                return job.info
            # Each request has its own data set, so a rejected one deletes nothing of another's.
            dataset = await pending.create_record(
                repository, Idempotency(), upload.filenames, temporary=True
            )
        try:
            request = request.model_copy(update={"dataset_id": dataset.id})
            return await self._enqueue_or_replay(request, idempotency)
        finally:
            with suppress(UnavailableError):  # An unused upload then expires.
                await context.files.delete_files(*await repository.delete_unused_upload(dataset.id))

    async def _enqueue_or_replay(self, request: JobRequest, idempotency: Idempotency) -> JobInfo:
        """A concurrent request may create the job, whose inputs are then free to be deleted."""
        try:
            return await self._enqueue_job(request, idempotency)
        except NotFoundError:
            if job := await self.repository.find_replayed_job(idempotency):
                return job.info
            raise

    def _hash_request(self, request: JobRequest) -> Idempotency:
        contents = request.model_dump_json(exclude_defaults=True)
        return uploads.hash_request("job", self.idempotency_key, contents)

    async def _enqueue_job(self, request: JobRequest, idempotency: Idempotency) -> JobInfo:
        settings, files, repository = self.context.settings, self.context.files, self.repository
        dataset = await repository.get_dataset(request.dataset_id)
        options = await self._resolve_options(request)
        stored = StoredFile(files, get_dataset_key(dataset.id))
        if not await run_storage_call(files.backend.has_object, stored.key):
            raise NotFoundError(dataset_tasks.MISSING_FILE_MESSAGE, problem="no-file")
        receiver = ""
        with ErrorCollector() as collector:
            if request.webhook is not None:
                from sidefill.jobs.webhooks import resolve_receiver  # It imports httpx.

                with collector.catch_errors("webhook"):
                    receiver = resolve_receiver(request.webhook, repository.owner, settings)
            with collector.catch_errors():
                level_count = await self.executor.run(dataset_tasks.check_options, stored, options)
                limit_mb = settings.max_job_memory_mb
                memory_bytes = _estimate_memory(dataset, level_count, options, limit_mb)
        new_job = NewJob(
            dataset_id=dataset.id,
            options=options,
            storage_id=self.context.require_storage_id(),
            memory_bytes=memory_bytes,
            name=request.name,
            metadata=request.metadata,
            owns_dataset=request.owns_dataset,
            start_from=request.start_from,
            webhook_url=request.webhook,
            webhook_receiver=receiver,
        )
        job = await repository.create_job(new_job, idempotency, settings.max_queued_jobs)
        self.context.dispatcher.notify_new_job()
        return job.info

    async def _resolve_options(self, request: JobRequest) -> FitOptions:
        if not request.start_from:
            return request.options
        previous = await self.repository.get_job(request.start_from)
        require_succeeded(previous, "The job to start from")
        overrides = request.options.model_dump(exclude_unset=True)
        with locate_errors("options"):
            return FitOptions.from_previous(previous.info.options, overrides)


def _parse_request_by_id(upload: Upload, limits: Limits) -> JobRequest | None:
    """Return None if the upload contains the data, which only the process pool may parse."""
    if upload.kind == "form" or upload.paths["body"].stat().st_size > MAX_TEXT_BYTES:
        return None
    fields = parse_json_object(upload.paths["body"].read_bytes(), limits, "Upload files")
    return JobRequest.parse_input(fields) if fields.pop("dataset", None) is None else None


def _estimate_memory(
    shape: DatasetShape, level_count: int, options: FitOptions, limit_mb: float
) -> int:
    widths, entries = (len(shape.x_names), len(shape.z_names)), (shape.x_entries, shape.z_entries)
    size = ProblemSize(
        shape.n_rows, shape.n_columns, *widths, shape.n_observed, entries, level_count
    )
    if (byte_count := estimate_bytes(size, options.to_config())) > 1e6 * limit_mb:
        advice = "Use fewer chains, or the latent model at a lower rank"
        if estimate_bytes(size._replace(levels=0), options.to_config()) <= 1e6 * limit_mb:
            advice = f"Its categorical columns have {level_count:,} levels. Omit the largest"
        raise InputError(
            f"This fit would need about {byte_count / 1e6:,.0f} MB of memory, above the limit of "
            f"{limit_mb:,g} MB. {advice}, or raise SIDEFILL_MAX_JOB_MEMORY_MB.",
            problem="fit-too-large",
            code="too_large",
        )
    return int(byte_count)
