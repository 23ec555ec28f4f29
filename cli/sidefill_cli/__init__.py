"""The `sidefill` command, and the launcher behind `sidefill serve`."""

from sidefill_cli.imports import configure_imports

configure_imports()  # here, since the service's subprocesses import this package but run no command
