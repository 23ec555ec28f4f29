"""A Redis with a password, and `sidefill api` and `sidefill worker` processes that use it."""

import shutil
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import redis

from harness.processes import (
    SIDEFILL,
    Process,
    build_auth_header,
    build_environment,
    find_free_port,
    is_responding,
    to_variables,
    wait_until,
)
from sidefill_cli.valkey import find_server

REDIS_SERVER = shutil.which("redis-server") or find_server()
PASSWORD = "redis-secret-5c1e"


class Cluster(ExitStack):
    def __init__(self, directory, appendonly="yes", **settings):
        super().__init__()
        self.directory, self.redis_port = Path(directory), find_free_port()
        self.data_dir = self.directory / "data"
        self.redis_url = f"redis://:{PASSWORD}@127.0.0.1:{self.redis_port}/0"
        self.env = build_environment(redis_url=self.redis_url, data_dir=self.data_dir, **settings)
        self.redis = self.enter_context(redis.Redis.from_url(self.redis_url, decode_responses=True))
        self.apis, self.workers = [], []
        self.socket = Path(self.enter_context(tempfile.TemporaryDirectory()), "redis.sock")
        flags = ["--bind", "127.0.0.1", "--port", self.redis_port, "--unixsocket", self.socket]
        flags += ["--appendonly", appendonly, "--appendfsync", "always", "--save", ""]
        self.broker = self._start_process(
            "redis", [REDIS_SERVER, *flags, "--requirepass", PASSWORD]
        )
        wait_until(self._ping_redis)

    def add_api(self, **settings):
        port = find_free_port()
        command = [SIDEFILL, "api", "--port", port]
        api = self._start_process(f"api{len(self.apis)}", command, **settings)
        api.url = f"http://127.0.0.1:{port}"
        api.http = self.enter_context(httpx.Client(base_url=api.url, timeout=120))
        if key := self.env.get("SIDEFILL_API_KEY"):
            api.http.headers.update(build_auth_header(key))
        self.apis.append(api)
        return api

    def add_worker(self, workers=1, **settings):
        command = [SIDEFILL, "worker", "--workers", workers]
        self.workers.append(self._start_process(f"worker{len(self.workers)}", command, **settings))
        return self.workers[-1]

    def start_service(self):
        """Start one API and one worker, and return the API's client."""
        http = self.add_api().http
        self.add_worker()
        self.wait_until_ready()
        return http

    def run_command(self, *arguments, env=(), **settings):
        command = [SIDEFILL, *map(str, arguments)]
        env = self.env | to_variables(**settings) | dict(env)
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)

    def wait_until_ready(self):
        wait_until(
            lambda: all(is_responding(f"{api.url}/readyz") for api in self.apis), interval=0.2
        )
        http, expected_count = self.apis[0].http, len(self.workers)
        wait_until(lambda: fetch_metrics(http).get("sidefill_live_workers", -1) >= expected_count)

    def _start_process(self, name, command, **settings):
        if "SIDEFILL_STORAGE_URL" in self.env:  # The hosts then share no directory.
            settings = {"data_dir": self.directory / name} | settings
        env = self.env | to_variables(**settings)
        return self.enter_context(Process(command, self.directory / f"{name}.log", env))

    def _ping_redis(self):
        with suppress(redis.RedisError):
            return self.redis.ping()


def fetch_metrics(http):
    samples = (line.rpartition(" ") for line in http.get("/metrics").text.splitlines())
    return {name: float(value) for name, _, value in samples if name.startswith("sidefill_")}
