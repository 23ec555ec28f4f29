"""Serve the app on a socket that is already listening."""

import os
import resource
import socket
import tempfile
from contextlib import suppress

import uvicorn

from sidefill.jobs.settings import ServiceSettings
from sidefill_service.app import create_app

_MAX_OPEN_FILES = 10_240  # Each waiting client needs one, and macOS allows 256 by default.


def run_api(settings: ServiceSettings, listener: socket.socket) -> None:
    _raise_open_file_limit()
    # Libraries spool uploads and workbooks to temporary files, in this process and in the pool.
    os.environ["TMPDIR"] = tempfile.tempdir = str(settings.data_dir.absolute() / "scratch")
    config = uvicorn.Config(
        create_app(settings),
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=2,  # A long poll may last for hours.
        timeout_keep_alive=75,  # This exceeds clients' timeouts, so they close first.
    )
    uvicorn.Server(config).run([listener])


def _raise_open_file_limit() -> None:
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft_limit < _MAX_OPEN_FILES:
        limit = _MAX_OPEN_FILES if hard_limit < 0 else min(hard_limit, _MAX_OPEN_FILES)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard_limit))
