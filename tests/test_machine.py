"""Detection of the usable cores and memory."""

import os
import subprocess
import sys

import pytest

from harness.processes import build_environment
from sidefill.jobs import settings
from sidefill.system.machine import count_usable_cores, get_memory_pools, get_usable_memory

CGROUPS_V1 = "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/\n"


def create_root(root, cgroups, files):
    for name, text in {"proc/self/cgroup": cgroups, **files}.items():
        path = root / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return root


@pytest.mark.parametrize(
    ("cgroups", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 16),
        ("0::/a/b\n", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "400000 100000"}, 1),
        (
            CGROUPS_V1,
            {"cpu,cpuacct/cpu.cfs_quota_us": "4000", "cpu,cpuacct/cpu.cfs_period_us": "1000"},
            4,
        ),
        (
            CGROUPS_V1,
            {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "1000"},
            16,
        ),
    ],
)
def test_count_usable_cores_respects_cgroup_quota(tmp_path, monkeypatch, cgroups, files, cores):
    monkeypatch.setattr(os, "process_cpu_count", lambda: 16)
    assert count_usable_cores(create_root(tmp_path, cgroups, files)) == cores


def test_get_usable_memory_respects_cgroup_limit(tmp_path):
    assert (
        get_usable_memory(
            create_root(tmp_path / "1", CGROUPS_V1, {"memory/memory.limit_in_bytes": "9\n"})
        )
        == 9
    )
    files = {"a/memory.max": "7\n", "a/b/memory.max": "max\n"}
    assert get_usable_memory(create_root(tmp_path / "2", "0::/a/b\n", files)) == 7
    assert get_usable_memory(tmp_path / "no cgroups") > 1e8


def test_get_memory_pools_is_shared_across_host_names(tmp_path, monkeypatch):
    boot = {"proc/sys/kernel/random/boot_id": "one\n"}
    pools = []
    for name, files in enumerate([boot, boot, boot | {"memory.max": "900"}]):
        monkeypatch.setattr("socket.gethostname", lambda name=name: f"replica{name}")
        pools.append(get_memory_pools(800, create_root(tmp_path / str(name), "0::/\n", files)))
    assert pools[0] == pools[1] == {"one": 800}
    assert pools[2].pop("one") > 1e8 and [*pools[2].values()] == [800]
    assert get_memory_pools(800, tmp_path / "no kernel id") == {"replica2": 800}


@pytest.mark.parametrize(
    ("memory", "expected"), [(2e9, (1000, 2000, 2e8, 8000)), (24e9, (4000, 4000, 4e8, 21_600))]
)
def test_default_limits_grow_with_memory(monkeypatch, memory, expected):
    monkeypatch.setattr(settings, "get_usable_memory", lambda: memory)
    names = "max_upload_mb", "max_unpacked_mb", "max_table_cells", "max_job_memory_mb"
    fields = settings.ServiceSettings.model_fields
    assert tuple(fields[name].default_factory() for name in names) == expected


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
@pytest.mark.slow
def test_default_worker_count_respects_affinity():
    code = """import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from sidefill.jobs.settings import ServiceSettings; print(ServiceSettings().workers)"""
    assert subprocess.check_output([sys.executable, "-c", code], env=build_environment()) == b"1\n"
