"""Register the commands, and print their errors."""

import io
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from sidefill import __version__
from sidefill.errors import SidefillError, TrustWarning
from sidefill.queries.registry import QUERIES
from sidefill_cli import checking, examples, fitting, imputing, jobs, queries, reporting, service
from sidefill_cli.query_flags import replace_field_names

_QUERY_PANEL, _SERVICE_PANEL = "Querying a result", "Running the service"


class CommandGroup(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Derive a command's flags only when it is invoked, since that imports numpy."""
        name, command, arguments = super().resolve_command(ctx, args)
        if name == "report":
            command = _build_command(name, reporting.SUMMARY, reporting.create_report_command())
        elif name in QUERIES and name not in queries.NESTED_QUERY_COMMANDS:
            command = _build_command(
                name, QUERIES[name].summary, queries.create_query_command(name)
            )
        ctx.meta["command"] = command
        return name, command, arguments

    def invoke(self, ctx: Any) -> None:
        """Print an expected error as a message, with no traceback."""
        try:
            # The commands print the verdict themselves.
            with warnings.catch_warnings(action="ignore", category=TrustWarning):
                super().invoke(ctx)
            print(end="", flush=True)  # so that a closed pipe or a full disk is handled here
            return
        except SidefillError as error:
            issue = getattr(error, "read_issue", None)
            message = issue.format_error(as_flags=True) if issue else str(error)
            flags = [flag for parameter in ctx.meta["command"].params for flag in parameter.opts]
            message = replace_field_names(message, flags)
        except MemoryError:
            message = "out of memory. Use less data, or a machine with more memory."
        except BrokenPipeError:
            raise  # typer exits silently
        except OSError as error:
            prefix = f"{error.filename}: " if error.filename else ""
            message = f"{prefix}{error.strerror or error}"
        print(f"error: {message}", file=sys.stderr)
        raise typer.Exit(1)


def _build_command(name: str, summary: str, function: Callable[..., None]) -> Any:
    app = typer.Typer(add_completion=False)
    app.command(name, help=summary)(function)
    return typer.main.get_command(app)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        from sidefill.native.loader import describe_sweep

        print(f"sidefill {__version__}\nsweep: {describe_sweep()}")
        raise typer.Exit


def _declare_global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_print_version,
            is_eager=True,
            help="Show the version and the build of the compiled sweep.",
        ),
    ] = False,
) -> None:
    pass


def create_app() -> typer.Typer:
    app = typer.Typer(
        cls=CommandGroup,
        help="Bayesian matrix completion: impute missing values from side information.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        callback=_declare_global_options,
    )
    app.command("fit", cls=fitting.FitCommand)(fitting.fit_files)
    app.command("update")(fitting.update_result)
    app.command("impute")(imputing.impute_file)
    app.command("check")(checking.check_files)
    app.command("example")(examples.write_example)
    for query_name, entry in QUERIES.items():
        placeholder = query_name, lambda: None  # for --help, until `CommandGroup` replaces it
        command_name, function = queries.NESTED_QUERY_COMMANDS.get(query_name, placeholder)
        app.command(command_name, help=entry.summary, rich_help_panel=_QUERY_PANEL)(function)
    app.command("imputations", rich_help_panel=_QUERY_PANEL)(queries.print_imputations)
    app.command("report", help=reporting.SUMMARY, rich_help_panel=_QUERY_PANEL)(lambda: None)
    app.add_typer(jobs.app, name="jobs")
    add_service_command = partial(app.command, rich_help_panel=_SERVICE_PANEL)
    add_service_command("serve")(service.start_service)
    add_service_command("api")(service.start_api)
    add_service_command("worker")(service.start_worker)
    add_service_command("copy-to-bucket")(service.copy_to_bucket)
    return app


def run_app() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows cannot encode σ or most ids.
        sys.stdout.reconfigure(errors="backslashreplace")
    app = create_app()
    if invoked := [item for item in app.registered_commands if [item.name] == sys.argv[1:2]]:
        app.registered_commands, app.registered_groups = invoked, []  # typer inspects each one
    app(prog_name="sidefill")
