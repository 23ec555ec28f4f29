"""`sidefill report`, which writes a result's report or workbook again without a refit."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

import sidefill
from sidefill_cli.options import Level, ResultArgument, Url
from sidefill_cli.permissions import restrict_permissions
from sidefill_cli.queries import insert_flags
from sidefill_cli.query_flags import build_flag_parameters
from sidefill_cli.sources import get_result_path, load_fit

SUMMARY = "Write the report or the workbook for other ranking criteria, with no refit."

OutputPath = Annotated[
    Path, Option("--out", help="The file to write: a workbook if it ends in .xlsx, or else HTML.")
]


def create_report_command() -> Callable[..., None]:
    from sidefill.schemas.report import FindingsRequest

    def write_report(
        context: Context,
        result: ResultArgument,
        *,
        output_path: OutputPath = Path("report.html"),
        level: Level = 0.95,
        url: Url = None,
        **criteria: Any,
    ) -> None:
        source = get_result_path(result)
        if output_path.resolve() == source.resolve():
            raise sidefill.InputError(f"The output would overwrite {source}. Choose another --out.")
        loaded = sidefill.Result(load_fit(context))
        write = (
            loaded.write_workbook if output_path.suffix.lower() == ".xlsx" else loaded.write_report
        )
        with restrict_permissions([output_path], filter(Path.is_file, [source])):
            write(output_path, level=level, **criteria)
        print(f"Wrote {output_path}")

    insert_flags(write_report, list(build_flag_parameters(FindingsRequest).values()))
    return write_report
