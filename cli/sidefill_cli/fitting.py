"""`sidefill fit` and `sidefill update`. Imports are deferred, so that `sidefill --help` is fast."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option
from typer.core import TyperCommand

import sidefill
from sidefill.errors import InputError
from sidefill.system.garbage_collection import pause_garbage_collection
from sidefill_cli.options import (
    DEFAULT_OUTPUT_DIRECTORY,
    ColumnCovariates,
    FitAssignments,
    Level,
    Order,
    OutputDirectory,
    ReadingAssignments,
    ResultArgument,
    RowCovariates,
    Seed,
    Url,
    Webhook,
    parse_fit_options,
)
from sidefill_cli.sources import find_job, get_result_path, load_result, reject_path


class FitCommand(TyperCommand):
    """Lists the registered models only when its help is shown, since they import numpy."""

    def format_help(self, *arguments: Any, **keywords: Any) -> None:
        from sidefill.core.models.registry import MODELS

        option: Any = next(parameter for parameter in self.params if parameter.name == "model")
        option.help = f"One of {', '.join(MODELS)}."
        super().format_help(*arguments, **keywords)


def fit_files(
    y: Annotated[Path, Argument(help="The table with missing values, wide or long.")],
    x: RowCovariates = None,
    z: ColumnCovariates = None,
    output_directory: OutputDirectory = DEFAULT_OUTPUT_DIRECTORY,
    url: Annotated[
        str | None, Option(help="Fit on this server, with any key in SIDEFILL_API_KEY.")
    ] = None,
    name: Annotated[str | None, Option(help="A name for the job on that server.")] = None,
    webhook: Webhook = None,
    start_from: Annotated[
        str | None,
        Option(metavar="RESULT", help="Warm-start from this result, or with --url this job."),
    ] = None,
    purpose: Annotated[
        str | None,
        Option(help="What the report leads with: choose, explain or fill.", show_default="auto"),
    ] = None,
    model: Annotated[str | None, Option(show_default="auto")] = None,
    bounds: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="The range of all estimates."),
    ] = None,
    draws: Annotated[
        int | None, Option(help="The number of draws per chain.", show_default="until converged")
    ] = None,
    seed: Seed = None,
    level: Level = 0.95,
    order: Order = None,
    assignments: FitAssignments = None,
    reading: ReadingAssignments = None,
) -> None:
    """Impute Y's missing values, and write a report, a workbook and CSV files."""
    with pause_garbage_collection():
        from sidefill_cli import outputs

    flags = {"draws": draws, "seed": seed, "model": model, "purpose": purpose}
    options = parse_fit_options(assignments, reading, bounds=bounds and list(bounds), **flags)
    if url is None and (name or webhook):
        raise InputError("--name and --webhook apply to a job on a server, so they require --url.")
    if url is not None and start_from:
        reject_path(start_from)
    outputs.validate_output(output_directory, level, (y, x, z))
    if url is None:
        previous = load_result(start_from) if start_from else None
        result = sidefill.fit(y, x, z, start_from=previous, **options)
    else:
        with sidefill.Client(url) as client:
            job = client.submit(
                y, x, z, name=name, start_from=start_from, webhook=webhook, **options
            )
            result = _wait_for_result(job)
    outputs.write_outputs(result, output_directory, level, order, (y, x, z))


def update_result(
    context: Context,
    result: ResultArgument,
    y: Annotated[
        Path, Argument(help="New observations, in Y's layout or as row, column and value.")
    ],
    x: Annotated[Path | None, Option(help="The covariates of any new rows.")] = None,
    z: Annotated[Path | None, Option(help="The covariates of any new columns.")] = None,
    output_directory: OutputDirectory = DEFAULT_OUTPUT_DIRECTORY,
    url: Url = None,
    webhook: Webhook = None,
    seed: Seed = None,
    level: Level = 0.95,
    order: Order = None,
    assignments: FitAssignments = None,
    reading: ReadingAssignments = None,
) -> None:
    """Add observations to a result, refit from a warm start, and write the same files as fit."""
    with pause_garbage_collection():
        from sidefill_cli import outputs

    options = parse_fit_options(assignments, reading, seed=seed)
    job = find_job(context)
    if job is None and webhook:
        raise InputError("--webhook applies to a job on a server, so RESULT must be a job's id.")
    outputs.validate_output(output_directory, level, (y, x, z))
    if job:
        updated = _wait_for_result(job.update(y, x, z, webhook=webhook, **options))
    else:
        updated = load_result(result).update(y, x, z, **options)
    input_paths = y, x, z, None if job else get_result_path(result)
    outputs.write_outputs(updated, output_directory, level, order, input_paths)


def _wait_for_result(job: sidefill.Job) -> sidefill.Result:
    print(f"Started job {job.id}. It continues if this command is stopped.", flush=True)
    return job.result()
