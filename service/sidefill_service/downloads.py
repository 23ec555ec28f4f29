"""Build the files that a result's routes send whole. These functions run in the process pool.

They import the reader and the report on first use, since the API's own process needs neither.
"""

import io
import json
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from sidefill.exports.mice import format_mice_csv
from sidefill.ingest.limits import Limits
from sidefill.ingest.reporting import omit_suggestions
from sidefill.issues import Issue
from sidefill.queries import costs
from sidefill.schemas.queries import ImputationsRequest
from sidefill.schemas.report import FindingsRequest
from sidefill.storage.local import LocalStorage
from sidefill.stored_fit import StoredFit
from sidefill_service.open_results import ResultSource
from sidefill_service.result_bodies import get_block, split_imputation_rows
from sidefill_service.result_parameters import (
    CompletedParameters,
    FilledParameters,
    ImputationsParameters,
)
from sidefill_service.spooling import spool_body

if TYPE_CHECKING:
    from sidefill.exports.filled_file import FilledFile
    from sidefill.report.findings import Findings

_MAX_HEADER_MESSAGE_BYTES = 400  # nginx rejects a response with over 4 KB of headers


def build_mice_csv(source: ResultSource, parameters: ImputationsParameters) -> bytes:
    block_starts = split_imputation_rows(source, parameters)
    size = block_starts.stop - block_starts.start, block_starts.step, parameters.count
    fit = source.open_fit(costs.estimate_mice_export, *size, advice="Set a smaller count")
    blocks = [get_block(block_starts, index) for index in range(len(block_starts))]
    return format_mice_csv(fit, parameters, blocks)


@omit_suggestions()  # The route takes no reading options.
def build_filled_file(
    source: ResultSource,
    file: Path,
    parameters: FilledParameters,
    local: LocalStorage,
    scratch: Path,
) -> tuple[bytes | None, dict[str, str]]:
    """Return the body, or None if it is in `scratch`, and the response's headers."""
    from sidefill.exports.filled_file import fill_file

    count = parameters.count
    advice = "Set a smaller count" if count else "Request …/completed with format=csv"
    fit = source.open_fit(costs.estimate_filled_file, file.stat().st_size, count, advice=advice)
    if count:
        request = ImputationsRequest(count=count, seed=parameters.seed)
        filled = _zip_imputations(file.read_bytes(), fit, request, source.limits)
    else:
        filled = fill_file(file.read_bytes(), fit, parameters.statistic, source.limits)
    headers = {
        "Sidefill-Filled-Cells": str(filled.filled_count),
        "Sidefill-Issues": json.dumps(
            [asdict(_truncate_message(issue)) for issue in filled.issues]
        ),
    }
    return spool_body(local, scratch, filled.content), headers


def _zip_imputations(
    content: bytes, fit: StoredFit, request: ImputationsRequest, limits: Limits
) -> FilledFile:
    """The count of filled cells and the issues are those of one copy."""
    from sidefill.exports.filled_file import detect_suffix, draw_filled_files

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number, filled in enumerate(draw_filled_files(content, fit, request, limits), 1):
            entry = zipfile.ZipInfo(f"filled-{number}{detect_suffix(content, limits)}")
            archive.writestr(entry, filled.content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return filled._replace(content=buffer.getvalue())


def _truncate_message(issue: Issue) -> Issue:
    message = issue.message
    while len(json.dumps(message)) > _MAX_HEADER_MESSAGE_BYTES:
        message = message[:-2] + "…"
    return replace(issue, message=message)


def build_report(source: ResultSource, request: FindingsRequest) -> bytes:
    from sidefill.report.rendering import render_report

    return render_report(_load_findings(source, request)).encode()


def build_overview(source: ResultSource, request: FindingsRequest) -> bytes:
    from sidefill.report import outline

    return outline.build_overview(_load_findings(source, request)).model_dump_json().encode()


def build_workbook(source: ResultSource, parameters: CompletedParameters) -> bytes:
    from sidefill.report import workbook
    from sidefill.report.costs import estimate_workbook
    from sidefill.report.findings import Findings

    row_count, column_count = source.open_fit(costs.estimate_summary).observed.shape
    rows = parameters.select_rows(row_count)
    workbook.require_workbook_size(len(rows), column_count)
    fit = source.open_fit(estimate_workbook, len(rows), advice="Set format=csv")
    findings = Findings(fit, parameters.level, parameters)
    return workbook.build_workbook(findings, slice(rows.start, rows.stop))


def export_draws(source: ResultSource, output_path: Path) -> None:
    from sidefill.exports.netcdf import write_draws

    write_draws(source.open_fit(costs.estimate_draws_export), output_path)


def _load_findings(source: ResultSource, request: FindingsRequest) -> Findings:
    from sidefill.report.costs import estimate_report
    from sidefill.report.findings import Findings

    findings = Findings(source.open_fit(costs.estimate_summary), request=request)
    has_ranking = findings.purpose.name == "choose"
    advice = "Set another purpose, or request …/ranking" if has_ranking else ""
    source.open_fit(estimate_report, has_ranking, advice=advice)
    return findings
