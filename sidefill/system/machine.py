"""The cores and memory that this process may use, given its CPU affinity and its cgroups."""

import math
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

FIT_MEMORY_FRACTION = 0.9


def count_usable_cores(root: Path = Path("/")) -> int:
    limits = [os.process_cpu_count() or 1]
    for cgroup in _iterate_cgroups(root, "cpu"):
        match _read_integers(cgroup, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota > 0:
                limits.append(math.ceil(quota / period))
    return min(limits)


def get_usable_memory(root: Path = Path("/")) -> int:
    return min(_read_memory_limits(root).values())


def get_memory_pools(allowed_bytes: float, root: Path = Path("/")) -> dict[str, float]:
    """Return the bytes that all fits may use in this machine and in each enclosing cgroup.

    The smallest pool gets `allowed_bytes`, and each other pool a fraction of its limit.
    """
    limits = _read_memory_limits(root)
    pools = {name: max(FIT_MEMORY_FRACTION * size, allowed_bytes) for name, size in limits.items()}
    return pools | {min(limits, key=limits.__getitem__): allowed_bytes}


def _read_memory_limits(root: Path) -> dict[str, int]:
    """Name the pools by boot id, which the containers on a machine share, unlike a host name."""
    try:
        machine = (root / "proc/sys/kernel/random/boot_id").read_text("ascii", "replace").strip()
    except OSError:
        machine = socket.gethostname()
    limits = {machine: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    for cgroup in _iterate_cgroups(root, "memory"):
        for limit in _read_integers(cgroup, "memory.max", "memory.limit_in_bytes"):
            if limit < limits[machine]:
                limits[f"{machine}/{cgroup.stat().st_ino}"] = limit
    return limits


def _iterate_cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and its ancestors, in version 1 or 2.

    A container's cgroup may be mounted as the root, while the listed path is the host's.
    """
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8", "replace").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount, leaf = root / "sys/fs/cgroup" / controllers, Path(path.lstrip("/"))
                yield from (mount / cgroup for cgroup in (leaf, *leaf.parents))


def _read_integers(cgroup: Path, *filenames: str) -> list[int]:
    """Skip a file that is absent, or whose value is `max`."""
    integers = []
    for filename in filenames:
        with suppress(OSError, ValueError):
            integers += [int(token) for token in (cgroup / filename).read_bytes().split()]
    return integers
