"""Serve a result file's routes in this process, with no Redis and no process pool."""

import asyncio
import warnings
from typing import get_args

import httpx
import numpy as np
import pandas as pd

import sidefill
from harness.jobs import make_dataset_body
from sidefill.ingest.limits import Limits
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.file_store import FileStore, StoredFile
from sidefill.storage.keys import generate_id
from sidefill_service.app import create_app
from sidefill_service.context import WithExecutor
from sidefill_service.open_results import ResultSource
from sidefill_service.result_responses import WithSource
from sidefill_service.spooling import SpooledBody


class InlineExecutor:
    def __init__(self, files):
        self.files = files

    async def run(self, function, *arguments):
        return function(*arguments)

    async def build_body(self, function, *arguments):
        return SpooledBody(function(*arguments))


def save_result(data_directory, *tables, **options):
    """Run a short fit, and return the path of its result file."""
    with warnings.catch_warnings(action="ignore", category=sidefill.TrustWarning):
        result = sidefill.fit(*tables, model="latent", chains=2, draws=50, seed=1, **options)
    return store_result(data_directory, result)


def store_result(data_directory, result):
    """The key is unique, as a job's is, because the process caches a result by its key."""
    FileStore(data_directory).initialize_storage()
    result.save(path := data_directory / "results" / f"{generate_id()}.1.npz")
    return path


def save_small_result(data_directory):
    """Its rows are r0 to r23, and its columns c0 to c7."""
    y, x, z = (np.array(table, float) for table in make_dataset_body().values())
    y = pd.DataFrame(y).rename(index="r{}".format, columns="c{}".format)
    return save_result(data_directory, y, x, z)


def create_route_client(result_path, limits=None):
    """Return a client whose base URL is that of a job with this result."""
    files = FileStore(result_path.parents[1])
    source = ResultSource(StoredFile(files, f"results/{result_path.name}"), limits or Limits())
    app = create_app(ServiceSettings())
    app.dependency_overrides = {
        get_args(WithSource)[1].dependency: lambda: source,
        get_args(WithExecutor)[1].dependency: lambda: InlineExecutor(files),
    }

    async def send_request(request):
        response = await httpx.ASGITransport(app).handle_async_request(request)
        return httpx.Response(
            response.status_code, headers=response.headers, content=await response.aread()
        )

    transport = httpx.MockTransport(lambda request: asyncio.run(send_request(request)))
    return httpx.Client(transport=transport, base_url="http://localhost/v1/jobs/job/")
