"""A local service, for the inputs that only the HTTP API reads without a fit."""

import atexit
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

STARTUP_TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Service:
    url: str
    http: httpx.Client
    data_directory: Path

    def read_stored_dataset(self, dataset_id: str) -> bytes:
        return (self.data_directory / "datasets" / f"{dataset_id}.npz").read_bytes()


@cache
def get_service() -> Service:
    """Start `sidefill serve` with default settings on first use, and stop it at exit."""
    stack = ExitStack()
    atexit.register(stack.close)
    directory = Path(stack.enter_context(TemporaryDirectory()))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    command = [Path(sys.executable).with_name("sidefill"), "serve", "--workers", "1"]
    command += ["--port", str(port), "--data-dir", directory / "data"]
    variables = {name: value for name, value in os.environ.items() if "SIDEFILL_" not in name}
    variables.pop("PYTHONPATH", None)  # It would shadow this environment's sidefill.
    log = stack.enter_context((log_path := directory / "service.log").open("w"))
    process = stack.enter_context(subprocess.Popen(command, env=variables, stdout=log, stderr=log))
    stack.callback(process.terminate)
    url = f"http://127.0.0.1:{port}"
    http = stack.enter_context(httpx.Client(base_url=url, timeout=STARTUP_TIMEOUT_SECONDS))
    deadline = time.monotonic() + STARTUP_TIMEOUT_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if http.get("/readyz").is_success:
                return Service(url, http, directory / "data")
        time.sleep(0.2)
    raise SystemExit(f"`sidefill serve` did not start:\n{log_path.read_text()}")
