"""The commands that run the service. Each imports only the part that it runs."""

import os
import signal
import socket
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sidefill.errors import InputError
from sidefill.system.garbage_collection import pause_garbage_collection

if TYPE_CHECKING:
    from sidefill.jobs.settings import ServiceSettings

_CELERY_VARIABLE_PREFIXES = "CELERY_", "DJANGO_SETTINGS_MODULE"  # set for other projects

Host = Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")]
Port = Annotated[int | None, Option(help="The port. 0 picks a free one.", show_default="8000")]
DataDir = Annotated[Path | None, Option(help="The data directory.", show_default="sidefill-data")]
Workers = Annotated[
    int | None, Option(help="The number of concurrent jobs.", show_default="cores, up to 8")
]


def start_service(
    host: Host = None, port: Port = None, data_dir: DataDir = None, workers: Workers = None
) -> None:
    """Run the whole service: the API, a worker and, unless SIDEFILL_REDIS_URL is set, a broker."""
    settings = _load_settings(host=host, port=port, data_dir=data_dir, workers=workers)
    from sidefill.jobs.preflight import check_object_store
    from sidefill_cli.launcher import lock_data_directory, supervise_components

    if settings.redis_url:
        _check_redis(settings)
    with lock_data_directory(settings.data_dir) as lock_fd, _create_listener(settings) as listener:
        (files := settings.create_file_store()).initialize_storage()
        check_object_store(files)
        supervise_components(settings, listener, lock_fd)


def start_api(
    host: Host = None,
    port: Port = None,
    data_dir: DataDir = None,
    listening_fd: Annotated[int | None, Option(hidden=True)] = None,
) -> None:
    """Run the API alone, on the Redis at SIDEFILL_REDIS_URL."""
    settings = _load_settings(host=host, port=port, data_dir=data_dir)
    from sidefill.jobs.preflight import check_object_store

    _check_redis(settings)
    listener = (
        _create_listener(settings) if listening_fd is None else socket.socket(fileno=listening_fd)
    )
    (files := settings.create_file_store()).initialize_storage()
    check_object_store(files)
    with pause_garbage_collection():
        from sidefill_service.server import run_api

    _block_sigint_in_children()
    run_api(settings, listener)


def start_worker(
    data_dir: DataDir = None,
    workers: Workers = None,
    check: Annotated[
        bool, Option("--check", help="Only check that a worker on this host takes jobs.")
    ] = False,
) -> None:
    """Run a worker alone, on the Redis at SIDEFILL_REDIS_URL."""
    settings = _load_settings(data_dir=data_dir, workers=workers)
    if check:
        from sidefill_worker.health import check_worker

        check_worker(settings)
        return
    _check_redis(settings)
    from sidefill_worker.app import run_worker

    _block_sigint_in_children()
    run_worker(settings)


def copy_to_bucket(data_dir: DataDir = None) -> None:
    """Copy a data directory into the bucket at SIDEFILL_STORAGE_URL. It is safe to repeat."""
    settings = _load_settings(data_dir=data_dir)
    from sidefill.storage import migration

    summary = migration.copy_to_bucket(settings.create_file_store(retry_timeout=30))
    print(f"Copied {summary.copied_count:,} files. {summary.existing_count:,} already existed.")
    if summary.damaged_keys:
        keys = ", ".join(summary.damaged_keys)
        raise InputError(f"These files are damaged, and were not copied: {keys}.")


def _load_settings(**flags: object) -> ServiceSettings:
    """Export the flags as environment variables, so that child processes inherit them."""
    if os.name != "posix":
        raise InputError("The service needs Linux or macOS. On Windows, run it in WSL or Docker.")
    for name in [name for name in os.environ if name.startswith(_CELERY_VARIABLE_PREFIXES)]:
        del os.environ[name]
    os.environ["PYTHONSAFEPATH"] = "1"  # no file in the working directory shadows a package
    # Idle BLAS threads spin, which would take the cores from running fits.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from sidefill.jobs.logs import configure_logs
    from sidefill.jobs.settings import PREFIX, ServiceSettings

    os.environ |= {
        PREFIX + name.upper(): str(value) for name, value in flags.items() if value is not None
    }
    configure_logs()
    return ServiceSettings.load()


def _check_redis(settings: ServiceSettings) -> None:
    from sidefill.jobs.preflight import check_redis

    check_redis(settings.parse_redis_url())


def _block_sigint_in_children() -> None:
    """A terminal sends SIGINT to children too, and one that is starting would print a traceback.

    Children inherit this thread's mask. The signal reaches this process through another thread.
    """
    threading.Thread(target=threading.Event().wait, daemon=True).start()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def _create_listener(settings: ServiceSettings) -> socket.socket:
    from sidefill_service.auth import AccessPolicy

    AccessPolicy(settings).require_safe_address(settings.host)
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {settings.host}, port {settings.port}: {error.strerror}. "
            "Choose another with --host or --port."
        ) from error
    # Accepted connections inherit this. Without it, small replies can stall for 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
