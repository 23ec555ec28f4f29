"""The `sidefill` command's entry point. It handles SIGINT before it imports anything else."""

import atexit
import os
import signal
import sys
import threading
from contextlib import suppress

_SIGINT_EXIT_STATUS = 130


def main() -> None:
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _exit_on_interrupt)
    from sidefill_cli.commands import run_app

    try:
        run_app()
    except SystemExit as error:
        if not error.code and threading.active_count() == 1:
            _exit_without_teardown()
        raise


def _exit_without_teardown() -> None:
    """Freeing 1,500 modules one by one is 3% of the time of a small fit."""
    atexit._run_exitfuncs()
    with suppress(OSError, AttributeError):  # The normal exit reports a full or closed stream.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def _exit_on_interrupt(*_: object) -> None:
    """Exit directly, since a library may convert a KeyboardInterrupt that interrupts its import."""
    try:
        sys.stdout.flush()
    finally:
        os._exit(_SIGINT_EXIT_STATUS)
