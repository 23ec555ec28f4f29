import gc
import zlib

import pytest
from hypothesis import settings

from harness.jobs import KEYS, ROOT
from harness.object_store import NO_WEED, WEED, ObjectStoreServer
from harness.processes import Service
from tests.support.receiver import SECRET, Receiver

SHARED_FIXTURES = ("service", "guarded", "shared_page")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Assign each test to a group, which runs on one worker, and put the longest groups first.

    Each worker starts the session's services anew, at 4 CPU seconds each, so only two groups use
    them. Any other test is grouped with its file, and the files are shuffled. Those with their own
    service mostly wait, so they start in the first half, beside files that keep the cores busy.
    """
    browser_paths = {item.path for item in items if uses_fixture(item, "guarded", "shared_page")}
    for item in items:
        group = item.path.stem
        if uses_fixture(item, *SHARED_FIXTURES):
            group = "browser" if item.path in browser_paths else "service"
        item.add_marker(pytest.mark.xdist_group(group))
        if starts_service(item):
            item.add_marker("slow")
    slow_paths = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(
        key=lambda item: (
            not uses_fixture(item, *SHARED_FIXTURES),
            item.path not in slow_paths,
            zlib.crc32(item.path.name.encode()) // (2 if starts_service(item) else 1),
        )
    )


def uses_fixture(item, *names):
    return any(name in item.fixturenames for name in names)


def starts_service(item):
    return item.path.parent.name == "service" or uses_fixture(item, *SHARED_FIXTURES)


@pytest.fixture(autouse=True)
def unfreeze_objects():
    """A command that ran in this process froze all objects, which hides them from Hypothesis."""
    gc.unfreeze()


@pytest.fixture(scope="session")
def receiver():
    with Receiver() as running:
        yield running


@pytest.fixture(scope="session")
def service(tmp_path_factory, receiver):
    webhooks = {"webhook_hosts": receiver.host, "webhook_secret": SECRET}
    with Service(tmp_path_factory.mktemp("service"), workers=2, **webhooks) as running:
        yield running


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    if not WEED:
        pytest.skip(NO_WEED)
    with ObjectStoreServer(tmp_path_factory.mktemp("store")) as running:
        running.create_bucket()
        yield running


@pytest.fixture(scope="session")
def guarded(tmp_path_factory):
    """A service with keys, a path prefix, tight limits, and 3 GB of address space per process."""
    settings = {
        "api_keys": f"ada:{KEYS['ada']},{KEYS['bea']}",
        "root_path": "/tools/fill/",
        "max_upload_mb": 8,
        "max_unpacked_mb": 50,
        "max_table_cells": 40_000_000,
        "max_job_memory_mb": 8000,
        "max_json_values": 3_000_000,
        "max_predicted_cells": 1000,
        "max_queued_jobs": 2,
        "max_run_seconds": 8,
    }
    capped = ["sh", "-c", 'ulimit -v 3000000; OPENBLAS_NUM_THREADS=1 exec "$@"', "capped"]
    with Service(tmp_path_factory.mktemp("guarded"), launcher=capped, **settings) as running:
        running.http.headers["Authorization"] = f"Bearer {KEYS['ada']}"
        yield running


@pytest.fixture(scope="session")
def http(service):
    return service.http


@pytest.fixture(scope="session")
def real_data():
    directory = ROOT.parent / "shared" / "data"
    if not directory.is_dir():
        pytest.skip("the real data sets are not beside this checkout, in ../shared/data")
    return directory
