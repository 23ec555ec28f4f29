"""The repository on a real Redis, with new records and with the release's."""

import asyncio
import json
from collections import Counter
from itertools import pairwise

import pytest

from harness.cluster import Cluster
from harness.jobs import ROOT
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.queue import JobQueue
from sidefill.jobs.redis_url import RedisUrl
from sidefill.jobs.repository import Idempotency, NewDataset, NewJob, Repository
from sidefill.jobs.settings import ServiceSettings
from sidefill.schemas.datasets import DatasetShape
from sidefill.schemas.options import FitOptions
from sidefill.storage.keys import get_dataset_key

SHAPE = DatasetShape(n_rows=1, n_columns=1, n_observed=1, x_names=[], z_names=[], notes=[])
RELEASE_RECORDS = ROOT / "tests/compatibility/format3_updates/records.json"


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path, appendonly="no") as cluster:
        yield cluster


@pytest.fixture
def call(cluster):
    """Call a method of `Repository` synchronously."""

    async def call_method(method, *arguments, owner="local", **keywords):
        async with RedisConnection(RedisUrl.from_string(cluster.redis_url)) as connection:
            return await method(Repository(connection, owner), *arguments, **keywords)

    return lambda *arguments, **keywords: asyncio.run(call_method(*arguments, **keywords))


@pytest.fixture
def release_jobs(cluster, call):
    for command in json.loads(RELEASE_RECORDS.read_text()):
        cluster.redis.execute_command(*command)
    return call(Repository.list_jobs, None, 100).items


def create_job(call, dataset_id, **fields):
    job = NewJob(
        dataset_id=dataset_id, options=FitOptions(), storage_id="s", memory_bytes=1, **fields
    )
    return call(Repository.create_job, job, Idempotency(), 100).info


def test_metadata_round_trips(call):
    metadata = {"team": "ü", "status": ""}
    dataset = NewDataset(id="a", shape=SHAPE, metadata=metadata)
    call(Repository.create_dataset, dataset, Idempotency())
    assert call(Repository.get_dataset, "a").metadata == metadata
    assert (
        call(Repository.get_job, create_job(call, "a", metadata=metadata).id).info.metadata
        == metadata
    )
    assert create_job(call, "a").metadata == {}


def test_list_jobs_filters_by_dataset_status_and_owner(call):
    for dataset_id in "ab":
        call(Repository.create_dataset, NewDataset(id=dataset_id, shape=SHAPE), Idempotency())
    ids = [create_job(call, dataset_id).id for dataset_id in "ababa"]
    call(Repository.cancel_job, ids[2])
    first = call(Repository.list_jobs, None, 2, dataset_id="a")
    second = call(Repository.list_jobs, first.next_cursor, 2, dataset_id="a")
    assert [job.id for job in first.items + second.items] == ids[::-2]
    assert second.next_cursor is None
    assert [job.id for job in call(Repository.list_jobs, None, 9, ["cancelled"], "a").items] == [
        ids[2]
    ]
    assert not call(Repository.list_jobs, None, 9, dataset_id="").items
    assert not call(Repository.list_jobs, None, 9, dataset_id="a", owner="other").items


def test_release_jobs_are_listed_by_dataset(call, release_jobs):
    for dataset_id in {job.dataset_id for job in release_jobs}:
        expected = [job for job in release_jobs if job.dataset_id == dataset_id]
        assert call(Repository.list_jobs, None, 100, dataset_id=dataset_id).items == expected


def test_release_dataset_is_deleted_with_last_job_only_if_owned(cluster, call, release_jobs):
    [(owned_id, job_count)] = Counter(job.dataset_id for job in release_jobs).most_common(1)
    assert job_count > 1
    owning_job = next(job for job in release_jobs if job.dataset_id == owned_id)
    cluster.redis.hset(f"sidefill:job:{owning_job.id}", "owns_dataset", 1)
    for index, job in enumerate(release_jobs):
        is_last = all(other.dataset_id != job.dataset_id for other in release_jobs[index + 1 :])
        is_deleted = get_dataset_key(job.dataset_id) in call(Repository.delete_job, job.id)
        assert is_deleted == (is_last and job.dataset_id == owned_id)


def test_failed_job_without_stored_code_is_unclassified(cluster, call, release_jobs):
    job = release_jobs[-1]
    assert job.error_code is None
    cluster.redis.hset(f"sidefill:job:{job.id}", mapping={"status": "failed", "error": "Why."})
    assert call(Repository.get_job, job.id).info.error_code == "unclassified"


@pytest.mark.parametrize("operation", ["list", "delete", "expire"])
def test_release_jobs_are_indexed_in_batches(cluster, call, release_jobs, operation):
    """The copies are newer than the job that owns their data set, and are indexed after it."""
    job, copy_count = release_jobs[0], 1200
    cluster.redis.hset(f"sidefill:job:{job.id}", "owns_dataset", 1)
    fields = cluster.redis.hgetall(f"sidefill:job:{job.id}")
    with cluster.redis.pipeline() as pipeline:
        for order in range(1000, 1000 + copy_count):
            pipeline.hset(f"sidefill:job:{order}", mapping=fields)
            pipeline.hset(f"sidefill:job:{order}", mapping={"id": order, "order": order})
            pipeline.zadd("sidefill:list:job:local", {order: order})
        pipeline.delete("sidefill:idle").zadd("sidefill:idle", {f"job:{job.id}": 0}).execute()
    index_sizes = [0]

    async def run_operation(repository):
        script = repository.connection._script

        async def record_index_size(**arguments):
            reply = await script(**arguments)
            index_sizes.append(cluster.redis.zcard(f"sidefill:dataset-jobs:local:{job.dataset_id}"))
            return reply

        repository.connection._script = record_index_size
        if operation == "list":
            page = await repository.list_jobs(None, 1, dataset_id=job.dataset_id)
            assert page.items[0].id == str(999 + copy_count)
        elif operation == "delete":
            await repository.delete_job(job.id)
        else:
            while (await repository.connection.run("expire_records", "idle", 60, 9))[0]:
                pass

    call(run_operation)
    assert index_sizes[-1] >= copy_count
    assert max(after - before for before, after in pairwise(index_sizes)) <= 500
    assert cluster.redis.exists(f"sidefill:job:{job.id}") == (operation == "list")
    assert call(Repository.get_dataset, job.dataset_id).temporary


def test_orphaned_jobs_are_listed_in_batches(cluster, call):
    orders, batch_sizes = range(1, 1501), []
    cluster.redis.zadd("sidefill:queued", {order: order for order in orders})
    cluster.redis.zadd("sidefill:in-line:s", {order: order for order in orders[:700:2]})

    async def list_jobs(repository):
        run_operation = repository.connection.run

        async def record_batch_size(*arguments):
            _, rows = reply = await run_operation(*arguments)
            batch_sizes.append(len(rows))
            return reply

        repository.connection.run = record_batch_size
        return await JobQueue(repository.connection, ServiceSettings()).list_orphaned_jobs("s")

    assert [int(job.id) for job in call(list_jobs)] == sorted({*orders} - {*orders[:700:2]})
    assert max(batch_sizes) <= 500
