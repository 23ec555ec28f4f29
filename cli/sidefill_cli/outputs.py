"""Write a result's files to an output directory, and print its summary."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from sidefill.core.predictive import Summary
from sidefill.errors import InputError, TooLargeError
from sidefill.exports.csv_output import (
    BLOCK_CELLS,
    format_matrix_csv,
    format_table_csv,
    format_wide_csv,
)
from sidefill.queries.matrices import build_matrix, require_level
from sidefill.queries.outliers import OUTLIERS
from sidefill.report import outline
from sidefill.report.findings import Findings
from sidefill.report.rendering import render_report
from sidefill.report.workbook import build_workbook
from sidefill.result.result import Result
from sidefill.schemas.report import FindingsRequest
from sidefill.schemas.results import Order
from sidefill.stored_fit import StoredFit
from sidefill.system.blas import limit_blas_threads
from sidefill_cli.permissions import restrict_permissions
from sidefill_cli.query_flags import replace_field_names
from sidefill_cli.terminal import sanitize_text

_COMPLETED_FILES = {
    "mean": "completed.csv",
    "median": "median.csv",
    "lower": "lower.csv",
    "upper": "upper.csv",
}
_OPTIONAL_FILES = "coefficients.csv", "suspects.csv", "sidefill.xlsx"
_FILES = *_COMPLETED_FILES.values(), *_OPTIONAL_FILES, "report.html", "result.json", "result.npz"


def validate_output(directory: Path, level: float, input_paths: Iterable[Path | None]) -> None:
    """Raise before a fit the errors that `write_outputs` would raise after it."""
    require_level(level)
    output_paths = {(directory / name).resolve() for name in _FILES}
    for path in filter(None, input_paths):
        if path.resolve() in output_paths:
            raise InputError(f"The output would overwrite {path}. Choose another --out.")
    ancestor = next(filter(Path.exists, [directory.absolute(), *directory.absolute().parents]))
    if not (ancestor.is_dir() and os.access(ancestor, os.W_OK)):
        raise InputError(f"--out: {ancestor} is not a writable directory.")


def write_outputs(
    result: Result,
    directory: Path,
    level: float,
    order: Order | None,
    input_paths: Iterable[Path | None] = (),
) -> None:
    """The outputs contain the data of `input_paths`, and so get no wider permissions."""
    notes = list(result.notes)
    findings = Findings(result._fit, level, FindingsRequest(order=order))
    directory.mkdir(parents=True, exist_ok=True)
    with restrict_permissions((directory / name for name in _FILES), filter(None, input_paths)):
        for name in _OPTIONAL_FILES:
            (directory / name).unlink(missing_ok=True)
        # numpy and file output release the GIL, so the report overlaps the other files.
        with limit_blas_threads(), ThreadPoolExecutor(1) as executor:
            report = executor.submit(render_report, findings)
            result.save(directory / "result.npz")
            summary = _write_csv_files(result._fit, directory, level)
            (directory / "report.html").write_text(report.result(), "utf-8")
        fit_summary = result.summary(level).model_dump_json(indent=2)
        (directory / "result.json").write_text(fit_summary, "utf-8")
        try:
            (directory / "sidefill.xlsx").write_bytes(build_workbook(findings, summary=summary))
        except TooLargeError as error:
            notes.append(str(error))
    _print_summary(findings, notes)
    filenames = [name for name in _FILES if (directory / name).exists()]
    print(f"\nWrote to {directory}: {', '.join(filenames)}")


def _write_csv_files(fit: StoredFit, directory: Path, level: float) -> Summary | None:
    """Return the summary of the completed matrix, if it is one block."""
    completed = build_matrix(fit, "completed", level)
    with ExitStack() as stack:
        files = {
            statistic: stack.enter_context((directory / name).open("wb"))
            for statistic, name in _COMPLETED_FILES.items()
        }
        for rows in completed.iterate_row_blocks(BLOCK_CELLS):
            summary = completed.summarize_rows(rows)
            for statistic, file in files.items():
                values = getattr(summary, statistic)
                file.write(format_wide_csv(completed, rows, values, header=rows.start == 0))
    if any(labels.names for labels in fit.description.sides):  # Otherwise M repeats the matrix.
        coefficients = build_matrix(fit, "coefficients", level)
        with (directory / "coefficients.csv").open("wb") as file:
            for rows in coefficients.iterate_row_blocks(BLOCK_CELLS):
                file.write(format_matrix_csv(coefficients, rows, "all", header=rows.start == 0))
    if (outliers := OUTLIERS.run(fit, {})).rows:
        (directory / "suspects.csv").write_bytes(format_table_csv(OUTLIERS.tabulate(outliers)))
    return summary if summary.mean.shape == completed.shape else None


def _print_summary(findings: Findings, notes: list[str]) -> None:
    verdict = findings.fit.verdict
    for text in (
        f"{outline.describe_size(findings)}.",
        *(f"note: {note}" for note in notes),
        "",
        verdict.headline,
        *(replace_field_names(text, ["--order"]) for text in outline.list_sentences(findings)),
        *(f"warning: {reason}" for reason in verdict.reasons),
        findings.purpose.reason,
    ):
        print(sanitize_text(text))
