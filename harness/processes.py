"""Run real sidefill processes, for tests and benchmarks."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import redis

SIDEFILL = str(Path(sys.executable).with_name("sidefill"))

# All polling shares one client, since creating one loads every certificate.
_POLLING_CLIENT = httpx.Client(timeout=3, limits=httpx.Limits(max_keepalive_connections=0))


def wait_until(condition, timeout=120, interval=0.05):
    """Return the first true value of `condition`. The timeout only keeps a bug from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"The condition is still false after {timeout} s"
        time.sleep(interval)
    return value


def find_free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def to_variables(**settings):
    return {f"SIDEFILL_{name.upper()}": str(value) for name, value in settings.items()}


def build_environment(**settings):
    """Return this process's environment, with only these sidefill settings and no AWS ones."""
    excluded = ("SIDEFILL_", "AWS_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(excluded)}
    return inherited | to_variables(**settings)


def build_auth_header(key):
    return {"Authorization": f"Bearer {key}"}


def is_responding(url):
    try:
        return _POLLING_CLIENT.get(url).status_code == 200
    except httpx.TransportError:
        return False


def signal_all(processes, method_name):
    """Call a method of `psutil.Process`, such as `kill` or `suspend`, on each process."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            getattr(process, method_name)()


def has_exited(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def read_peak_mb(pid):
    """Return the peak resident memory, on Linux."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


class Process:
    """A command that runs in the background, with its output in the file `log`."""

    def __init__(self, command, log, env=None):
        self.command, self.log, self.env = list(map(str, command)), Path(log), env
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.popen = subprocess.Popen(
                self.command, stdout=log, stderr=log, env=self.env, cwd=self.log.parent
            )

    def list_processes(self):
        """Return this process, and then its descendants."""
        with suppress(psutil.NoSuchProcess):
            if self.popen.poll() is None:
                root = psutil.Process(self.popen.pid)
                return [root, *root.children(recursive=True)]
        return []

    def read_log_entries(self, message, job=None):
        """Return the JSON entries with this message, and about this job's path if it is set."""
        entries, quoted_message = [], json.dumps(message)
        for line in self.log.read_text().splitlines():
            if quoted_message in line:  # Callers poll, and parsing every line would be slow.
                with suppress(ValueError):
                    entries.append(json.loads(line))
        entries = [entry for entry in entries if entry["message"] == message]
        return [entry for entry in entries if job is None or job.endswith(entry["job_id"])]

    def kill_tree(self):
        signal_all(self.list_processes(), "kill")
        self.popen.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill_tree()


class Service(Process):
    """`sidefill serve` in `directory`, started and ready to run a job."""

    def __init__(self, directory, workers=1, launcher=(), **settings):
        port = find_free_port()
        self.url, self.data_dir = f"http://127.0.0.1:{port}", Path(directory, "data")
        self.http = httpx.Client(base_url=self.url, timeout=120)
        flags = ["--port", port, "--data-dir", self.data_dir, "--workers", workers]
        command = [*launcher, SIDEFILL, "serve", *flags]
        super().__init__(command, Path(directory, "serve.log"), build_environment(**settings))

    def start(self):
        super().start()
        try:
            wait_until(lambda: is_responding(f"{self.url}/readyz"), interval=0.2)
        except AssertionError:
            self.kill_tree()
            raise AssertionError(self.log.read_text()[-5000:]) from None

    def restart_if_stopped(self):
        if self.popen.poll() is not None:
            self.start()

    def __exit__(self, *_):
        self.http.close()
        super().__exit__()

    def connect_redis(self):
        """Return a client of the embedded broker."""
        url = self.get_component("worker").environ()["SIDEFILL_REDIS_URL"]
        return redis.Redis.from_url(url, decode_responses=True)

    def get_component(self, name):
        """Return the launcher's child whose command contains `name`. Redis rewrites its own."""
        children = psutil.Process(self.popen.pid).children()
        running = (child for child in children if not has_exited(child))
        return next(
            child
            for child in running
            if any(name in Path(argument).name for argument in " ".join(child.cmdline()).split())
        )
