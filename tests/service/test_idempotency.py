"""Concurrent submissions with one Idempotency-Key, interleaved in a fixed order."""

import asyncio
import json

import pytest
from starlette.requests import ClientDisconnect

from harness.cluster import Cluster
from harness.jobs import make_dataset_body
from sidefill.errors import InputError, UnavailableError
from sidefill.jobs.repository import Repository
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.keys import generate_id, get_dataset_key
from sidefill_service.auth import AccessPolicy
from sidefill_service.context import open_context
from sidefill_service.dataset_tasks import Upload, check_options
from sidefill_service.submission import JobSubmitter

pytestmark = pytest.mark.anyio

BODY = {"dataset": make_dataset_body()}


class PausingExecutor:
    """Runs tasks in this process, and pauses a request after its lookup of the key."""

    def __init__(self):
        self.is_paused, self.error = asyncio.Event(), asyncio.Future()

    async def run(self, function, *arguments):
        if function is check_options:
            self.is_paused.set()
            if error := await self.error:
                raise error
        return function(*arguments)


class Api:
    def __init__(self, context):
        self.context, self.repository = context, Repository(context.connection, generate_id())

    async def start_request(self, body, key="key"):
        """Return a function that resumes the request, or else fails it with `error`."""
        (path := self.context.files.root / generate_id()).write_text(json.dumps(body))
        executor = PausingExecutor()
        submitter = JobSubmitter(self.context, self.repository, executor, key)
        task = asyncio.create_task(submitter.submit_upload(Upload("json", {"body": path})))
        task.add_done_callback(lambda _: executor.is_paused.set())
        await executor.is_paused.wait()

        async def resume_request(error=None):
            executor.error.set_result(error)
            return await task

        return resume_request

    async def assert_only_job(self, job):
        assert (await self.repository.list_jobs(None, 9)).items == [job]
        datasets = (await self.repository.list_datasets(None, 9)).items
        assert [dataset.id for dataset in datasets] == [job.dataset_id]
        files = self.context.files.backend.list_objects("datasets")
        assert [file.key for file in files] == [get_dataset_key(job.dataset_id)]


@pytest.fixture(scope="module")
def redis_url(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("redis"), appendonly="no") as cluster:
        yield cluster.redis_url


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def api(redis_url, tmp_path, anyio_backend):
    settings = ServiceSettings(redis_url=redis_url, data_dir=tmp_path)
    settings.create_file_store().initialize_storage()
    async with open_context(settings, AccessPolicy(settings)) as context:
        yield Api(context)


async def test_identical_requests_create_one_job(api):
    first, second = [await api.start_request(BODY) for _ in range(2)]
    job = await second()
    assert await first() == job
    await api.assert_only_job(job)


@pytest.mark.parametrize("error", [UnavailableError(problem="helper-died"), ClientDisconnect()])
async def test_retry_succeeds_after_concurrent_failure(api, error):
    first, second = [await api.start_request(BODY) for _ in range(2)]
    with pytest.raises(type(error)):
        await first(error)
    await api.assert_only_job(await second())


@pytest.mark.parametrize("change", [{"name": "other"}, {"dataset": make_dataset_body(seed=1)}])
async def test_slower_request_with_other_body_is_rejected(api, change):
    first, second = [await api.start_request(body) for body in (BODY, BODY | change)]
    job = await second()
    with pytest.raises(InputError, match="different request"):
        await first()
    await api.assert_only_job(job)


async def test_slower_request_replays_after_dataset_deletion(api):
    upload_job = await (await api.start_request(BODY, key=None))()
    body = {"dataset_id": upload_job.dataset_id}
    first, second = [await api.start_request(body) for _ in range(2)]
    job = await second()
    for info in (upload_job, job):
        await api.repository.cancel_job(info.id)
    await api.context.files.delete_files(*await api.repository.delete_dataset(job.dataset_id))
    assert (await first()).id == job.id
