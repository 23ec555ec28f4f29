"""Run the `sidefill` command in this process."""

from typer.testing import CliRunner

from sidefill_cli.commands import create_app


def run_command(*arguments, status=0, env=None):
    """Return the invocation, which has `stdout` and `stderr`."""
    runner = CliRunner(env={"COLUMNS": "200"} | (env or {}))
    invocation = runner.invoke(create_app(), list(map(str, arguments)), catch_exceptions=False)
    assert invocation.exit_code == status, invocation.output
    return invocation
