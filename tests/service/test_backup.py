"""Restore a backup, and collect garbage in the restored installation."""

import asyncio
import os
import shutil
from types import SimpleNamespace

import pytest

from harness.cluster import Cluster
from harness.jobs import QUICK, make_dataset_body, run_job, submit_job, wait_for_success
from harness.processes import wait_until
from sidefill.jobs.settings import ServiceSettings
from sidefill_service.garbage_collector import GarbageCollector


def test_live_backup_restores_and_only_unreferenced_files_are_collected(tmp_path):
    backup = tmp_path / "backup"
    backup.mkdir()
    with Cluster(tmp_path) as cluster:
        http = cluster.start_service()
        ended_job = run_job(http, make_dataset_body(), **QUICK)
        expected = http.get(f"{ended_job}/completed").content
        cluster.workers[0].kill_tree()
        queued_job = submit_job(http, make_dataset_body(1), **QUICK)
        cluster.redis.save()
        shutil.copy(tmp_path / "dump.rdb", backup)
        shutil.copytree(cluster.data_dir, backup / "data")

    stale_result = f"results/{ended_job.rpartition('/')[2]}.7.npz"
    unreferenced = [
        backup / "data" / key for key in (f"scratch/{12 * 'ab'}", "datasets/ab.npz", stale_result)
    ]
    unreferenced.append(backup / "data/scratch/tmpa1b2c3d4/file")
    foreign = [backup / "data/scratch/notes.txt", backup / "data/scratch/project/file"]
    for path in foreign + unreferenced:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    for path in (backup / "data").rglob("*"):
        os.utime(path, (0, 0))  # Only old files are collected.
    with Cluster(backup, appendonly="no", sweep_seconds=8) as restored:
        restored.redis.config_set("appendonly", "yes")
        http = restored.start_service()
        wait_until(lambda: not any(path.exists() for path in unreferenced))
        assert http.get(f"{ended_job}/completed").content == expected
        wait_for_success(http, queued_job)

        paths = sorted(restored.data_dir.rglob("*.npz"))
        restored.redis.flushall()
        warning = "not collecting files: the storage was used with another Redis"
        wait_until(lambda: len(restored.apis[0].read_log_entries(warning)) > 1)
        assert sorted(restored.data_dir.rglob("*.npz")) == paths
        run_job(http, make_dataset_body(), **QUICK)
        assert all(path.exists() for path in foreign)


@pytest.mark.parametrize(("later_id", "is_kept"), [("first", False), ("second", True)])
def test_collection_stops_if_redis_is_replaced_during_listing(tmp_path, later_id, is_kept):
    settings, database_ids = ServiceSettings(data_dir=tmp_path), iter(["first", later_id])
    (files := settings.create_file_store()).initialize_storage()
    (path := tmp_path / "datasets/ab.npz").touch()
    os.utime(path, (0, 0))

    async def run_operation(operation, *arguments):
        return [next(database_ids)] if operation == "get_database_id" else arguments

    collector = GarbageCollector(SimpleNamespace(run=run_operation), files, settings)
    asyncio.run(collector._collect_files())
    assert path.exists() == is_kept
