"""`sidefill serve`: start the components, restart any that exits, and stop them all on exit."""

import fcntl
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO
from urllib.parse import quote

from sidefill.errors import InputError
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.local import LocalStorage
from sidefill_cli.valkey import prepare_broker

log = logging.getLogger(__name__)

# This runs a command beside a watchdog, which kills its process group when standard input closes.
# That happens however the launcher ends, even by SIGKILL.
_WATCHDOG = 'exec 3<&0; (read _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" 3<&- </dev/null'
_STOP_TIMEOUT = 10
_MIN_RESTART_INTERVAL = 1
_POLL_INTERVAL = 0.1


class Component:
    """A supervised child process."""

    def __init__(self, name: str, command: list[str], inherited_fds: list[int]) -> None:
        self._name, self._command, self._inherited_fds = name, command, inherited_fds
        self._start_process()

    def restart_if_exited(self) -> None:
        status = self._process.poll()
        if status is not None and time.monotonic() > self._started_at + _MIN_RESTART_INTERVAL:
            log.warning("restarting", extra={"part": self._name, "status": status})
            self.wait_or_kill()
            self._start_process()

    def request_stop(self) -> None:
        self._process.terminate()

    def wait_or_kill(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_STOP_TIMEOUT)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()

    def _start_process(self) -> None:
        self._started_at = time.monotonic()
        # A new session does not get the terminal's Ctrl-C, so the components stop in order.
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, self._name, *self._command],
            stdin=subprocess.PIPE,
            pass_fds=self._inherited_fds,
            start_new_session=True,
            umask=0o077,
        )


@contextmanager
def lock_data_directory(data_dir: Path) -> Iterator[int]:
    """Yield a lock for the components to inherit, so that the next start waits for their exit."""
    LocalStorage(data_dir).create_directories()
    with (
        (data_dir / "serve.lock").open("w") as launcher_lock,
        (data_dir / "parts.lock").open("w") as component_lock,
    ):
        if not (_acquire_lock(launcher_lock, 0.5) and _acquire_lock(component_lock, _STOP_TIMEOUT)):
            raise InputError(
                f"Another `sidefill serve` is using {data_dir}. Stop it, or choose another "
                "directory with --data-dir."
            )
        yield component_lock.fileno()


def supervise_components(settings: ServiceSettings, listener: socket.socket, lock_fd: int) -> None:
    received_signals = _record_stop_signals()
    with ExitStack() as stack:
        broker, servers = None, []
        if settings.redis_url is None:
            broker = stack.enter_context(prepare_broker(settings.data_dir))
            servers.append(Component("broker", broker.build_command(), [lock_fd]))
            stack.callback(_stop_components, servers)
            broker.wait_for_socket()
            stack.callback(broker.finish_compaction)
            os.environ["SIDEFILL_REDIS_URL"] = f"unix://{quote(str(broker.socket_path))}"
        sidefill, fd = [sys.executable, "-m", "sidefill_cli"], listener.fileno()
        clients = [
            Component("api", [*sidefill, "api", "--listening-fd", str(fd)], [lock_fd, fd]),
            Component("worker", [*sidefill, "worker"], [lock_fd]),
        ]
        stack.callback(_stop_components, clients)  # They stop first, so jobs can be released.
        host, port = listener.getsockname()[:2]
        address = f"[{host}]" if ":" in host else host
        print(f"sidefill is at http://{address}:{port} (Ctrl-C stops it)", flush=True)
        compacted_at = time.monotonic()
        while not received_signals:
            for component in servers + clients:
                component.restart_if_exited()
            if broker and time.monotonic() > compacted_at + settings.purge_interval:
                broker.compact_log()
                compacted_at = time.monotonic()
            time.sleep(_POLL_INTERVAL)


def _record_stop_signals() -> list[int]:
    """Return a list to which each stop signal is appended. Under nohup, SIGHUP stays ignored."""
    received_signals: list[int] = []
    for stop_signal in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if stop_signal != signal.SIGHUP or signal.getsignal(stop_signal) != signal.SIG_IGN:
            signal.signal(stop_signal, lambda number, _: received_signals.append(number))
    return received_signals


def _stop_components(components: list[Component]) -> None:
    for component in components:
        component.request_stop()
    for component in components:
        component.wait_or_kill()


def _acquire_lock(file: IO[str], timeout: float) -> bool:
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        time.sleep(_POLL_INTERVAL)
    return False
