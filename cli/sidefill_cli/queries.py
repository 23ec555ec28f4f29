"""The commands that query a result. Imports are deferred, so that `sidefill --help` is fast."""

import sys
from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

from sidefill.errors import InputError
from sidefill.queries.registry import load_query
from sidefill_cli.options import Level, ResultArgument, Url
from sidefill_cli.query_flags import build_flag_parameters
from sidefill_cli.sources import load_fit
from sidefill_cli.terminal import print_table, sanitize_text

if TYPE_CHECKING:
    from sidefill.queries.interface import Query
    from sidefill.schemas.base import ResponseWithIssues

_TABLE_PAGE_SIZE = 20

OutputFormat = Literal["table", "csv", "json"]


def _create_ids_option(description: str) -> Any:
    return Option(metavar="ID", help=f"{description} Repeatable.", show_default="all")


Format = Annotated[OutputFormat, Option("--format", help="The output format.")]
NewRows = Annotated[Path | None, Option(help="The covariates of new rows, with X's headers.")]
NewColumns = Annotated[Path | None, Option(help="The covariates of new columns, with Z's headers.")]
Observed = Annotated[
    Path | None, Option(help="Observations of new rows or columns, in Y's layout.")
]
PageSize = Annotated[
    int | None,
    Option(help="The maximum number of rows.", show_default=f"{_TABLE_PAGE_SIZE} in a table"),
]


def create_query_command(name: str) -> Callable[..., None]:
    """Return a command with a flag for each field of the query's request."""
    query = load_query(name)
    flags = build_flag_parameters(query.request_model)
    if is_paged := "offset" in flags:
        flags["limit"] = flags["limit"].replace(annotation=PageSize, default=None)

    def run_query(
        context: Context,
        result: ResultArgument,
        *,
        output_format: Format = "table",
        url: Url = None,
        **values: Any,
    ) -> None:
        from sidefill.schemas.queries import NO_LIMIT

        fields = {name: value for name, value in values.items() if value is not None}
        if is_paged:
            fields.setdefault("limit", _TABLE_PAGE_SIZE if output_format == "table" else NO_LIMIT)
        request = query.request_model.parse_input(fields)
        reply = query.compute(load_fit(context), request)
        _print_reply(query, reply, output_format)
        if is_paged and values["limit"] is None and reply.next_offset:
            _print_note(f"The table ends at {reply.next_offset} of {reply.total:,}. Set --limit.")

    insert_flags(run_query, list(flags.values()))
    return run_query


def insert_flags(command: Callable[..., None], flags: list[Parameter]) -> None:
    """Replace the command's `**values` with `flags`, which --help lists before its own options."""
    context, result, *options, _ = signature(command).parameters.values()
    parameters = [context, result, *flags, *options]
    command.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


def print_contrast(
    context: Context,
    result: ResultArgument,
    rows: Annotated[list[str] | None, _create_ids_option("A row of the first block.")] = None,
    columns: Annotated[list[str] | None, _create_ids_option("A column of the first block.")] = None,
    minus_rows: Annotated[
        list[str] | None, _create_ids_option("A row of the second block.")
    ] = None,
    minus_columns: Annotated[
        list[str] | None, _create_ids_option("A column of the second block.")
    ] = None,
    new_rows: NewRows = None,
    new_columns: NewColumns = None,
    observed: Observed = None,
    level: Level = 0.95,
    output_format: Format = "table",
    url: Url = None,
) -> None:
    from sidefill.queries.contrasts import CONTRAST
    from sidefill.result.arguments import normalize_new_entities

    fit = load_fit(context)
    fields = normalize_new_entities(fit.description, new_rows, new_columns, observed) | {
        "first": {"rows": rows, "columns": columns},
        "second": {"rows": minus_rows, "columns": minus_columns},
        "level": level,
    }
    _print_reply(CONTRAST, CONTRAST.run(fit, fields), output_format)
    if fields["first"] == fields["second"]:
        _print_note("The blocks are equal. Set --rows, --columns, --minus-rows or --minus-columns.")


def print_predictions(
    context: Context,
    result: ResultArgument,
    rows: Annotated[
        list[str] | None,
        Option(metavar="ID", help="A row. Repeatable.", show_default="the new rows, or else all"),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option(metavar="ID", help="A column. Repeatable.", show_default="as for --rows"),
    ] = None,
    new_rows: NewRows = None,
    new_columns: NewColumns = None,
    observed: Observed = None,
    context_assignments: Annotated[
        list[str] | None,
        Option(
            "--context",
            metavar="NAME=VALUE",
            help="A group, position, covariate or exposure, for every cell. Repeatable.",
        ),
    ] = None,
    interval: Annotated[
        str,
        Option(metavar="credible|predictive", help="For the mean, or for a new observation."),
    ] = "credible",
    level: Level = 0.95,
    above: Annotated[
        float | None, Option(help="Add the probability of an observation above this.")
    ] = None,
    below: Annotated[
        float | None, Option(help="Add the probability of an observation below this.")
    ] = None,
    output_format: Format = "table",
    url: Url = None,
) -> None:
    from sidefill.queries.predictions import PREDICTIONS, build_default_grid
    from sidefill.result.arguments import normalize_new_entities

    cell_context = _parse_context(context_assignments or [])
    fit = load_fit(context)
    fields = normalize_new_entities(fit.description, new_rows, new_columns, observed)
    fields |= build_default_grid(fit, rows, columns, fields)
    cell_count = len(fields["rows"]) * len(fields["columns"])
    fields["context"] = {name: [value] * cell_count for name, value in cell_context.items()}
    fields |= {"interval": interval, "level": level, "above": above, "below": below}
    _print_reply(PREDICTIONS, PREDICTIONS.run(fit, fields), output_format)


def print_imputations(
    context: Context,
    result: ResultArgument,
    count: Annotated[int, Option(help="The number of completed matrices.")] = 20,
    seed: Annotated[int, Option(help="The same seed and count give the same matrices.")] = 0,
    output_format: Annotated[
        Literal["csv", "mice"],
        Option("--format", help="mice is the long table for R's mice::as.mids."),
    ] = "csv",
    url: Url = None,
) -> None:
    """Print whole completed matrices as CSV, for multiple imputation."""
    from sidefill.exports.csv_output import BLOCK_CELLS, format_imputations_csv
    from sidefill.exports.mice import format_mice_csv
    from sidefill.queries.imputations import draw_imputations
    from sidefill.queries.matrices import build_matrix
    from sidefill.schemas.queries import ImputationsRequest

    request = ImputationsRequest.parse_input({"count": count, "seed": seed})
    fit = load_fit(context)
    matrix = build_matrix(fit, "completed")
    blocks = list(matrix.iterate_row_blocks(BLOCK_CELLS // count))
    if output_format == "mice":
        sys.stdout.buffer.write(format_mice_csv(fit, request, blocks))
        return
    for rows in blocks:
        draws = draw_imputations(fit, request, rows)
        sys.stdout.buffer.write(format_imputations_csv(matrix, rows, draws, header=rows.start == 0))


NESTED_QUERY_COMMANDS: dict[str, tuple[str, Callable[..., None]]] = {
    "contrasts": ("contrasts", print_contrast),
    "predictions": ("predict", print_predictions),
}
"""The name and the function of the command for each query whose request is nested."""


def _parse_context(assignments: list[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for assignment in assignments:
        name, _, value = assignment.partition("=")
        if not value or name in values:
            raise InputError("Each --context must be NAME=VALUE, with a different NAME.")
        values[name] = value
    return values


def _print_reply[ReplyT: ResponseWithIssues](
    query: Query[Any, ReplyT], reply: ReplyT, output_format: OutputFormat
) -> None:
    from sidefill.exports.csv_output import format_table_csv

    if output_format == "json":
        print(reply.model_dump_json(indent=2))
        return
    table = query.tabulate(reply)
    if output_format == "csv":
        sys.stdout.buffer.write(format_table_csv(table))
    else:
        columns = [*table.labels.values(), *(values.tolist() for values in table.numbers.values())]
        if rows := list(zip(*columns, strict=True)):
            print_table([[*table.labels, *table.numbers], *rows], digits=5, max_width=90)
        else:
            print("There is nothing to list.")
        for sentence in table.footer:
            print(sanitize_text(sentence))
    for note in reply.notes:
        _print_note(note)


def _print_note(note: str) -> None:
    print(f"note: {sanitize_text(note)}", file=sys.stderr)
