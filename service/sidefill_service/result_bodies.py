"""Build the bodies of query replies and matrix pages. These functions run in the process pool."""

from pathlib import Path
from typing import Any

import orjson
from pydantic_core import to_json

from sidefill.errors import TooLargeError
from sidefill.exports.csv_output import (
    BLOCK_CELLS,
    format_imputations_csv,
    format_matrix_csv,
    format_table_csv,
)
from sidefill.ingest.sources.json_text import parse_json_object
from sidefill.issues import format_issues
from sidefill.queries import costs
from sidefill.queries.imputations import draw_imputations
from sidefill.queries.matrices import MatrixKind, ResultMatrix, build_matrix, list_matrix_issues
from sidefill.queries.registry import load_query
from sidefill.schemas.predictions import PredictionRequest
from sidefill.stored_fit import StoredFit
from sidefill_service.open_results import ResultSource
from sidefill_service.result_parameters import ImputationsParameters, MatrixParameters

PAGE_CELLS = 1_000_000
_CELL_LABEL_KEYS = "row_ids", "column_ids"


def build_summary(source: ResultSource, level: float) -> bytes:
    from sidefill.result.result import Result

    return to_json(Result(source.open_fit(costs.estimate_summary)).summary(level))


def run_query(
    source: ResultSource, name: str, parameters: dict[str, Any], body_path: Path | None = None
) -> bytes:
    """`parameters` is the query string. `body_path` holds a nested request, which overrides it."""
    query, fields = load_query(name), dict(parameters)
    output_format, with_median = fields.pop("format", "json"), fields.pop("with_median", False)
    if body_path:
        fields |= parse_json_object(body_path.read_bytes(), source.limits, query.cost_advice)
    request = query.request_model.parse_input(fields)
    if isinstance(request, PredictionRequest):
        source.limits.check_predicted_cells(request.n_cells)
    fit = source.open_fit(query.estimate_cost, request, advice=query.cost_advice)
    reply = query.compute(fit, request)
    if output_format == "csv":
        return format_table_csv(query.tabulate(reply), with_median)
    return to_json(reply)


def get_block(block_starts: range, index: int = 0) -> slice:
    start = block_starts[index]
    return slice(start, min(start + block_starts.step, block_starts.stop))


def split_matrix_rows(
    source: ResultSource,
    kind: MatrixKind,
    parameters: MatrixParameters,
    max_cells: int = BLOCK_CELLS,
) -> range:
    """Return each block's first row. A block takes at most half of the time limit."""
    fit = source.open_fit(costs.estimate_summary)
    row_count, column_count = build_matrix(fit, kind).shape
    cost = costs.estimate_matrix_block(fit, max(max_cells // column_count, 1), column_count)
    cell_count = int(max_cells * min(source.limits.request_seconds / 2 / cost.seconds, 1))
    return parameters.select_rows(row_count)[:: max(cell_count // column_count, 1)]


def build_matrix_page(
    source: ResultSource, kind: MatrixKind, parameters: MatrixParameters
) -> bytes:
    rows = get_block(split_matrix_rows(source, kind, parameters, PAGE_CELLS))
    fit, matrix = _load_matrix(source, kind, parameters.level, rows)
    label_keys = ("x_names", "z_names") if kind == "coefficients" else _CELL_LABEL_KEYS
    issues = list_matrix_issues(fit, kind)
    fields = {"level": parameters.level, "issues": issues, "notes": format_issues(issues)}
    return _format_page(matrix, rows, label_keys, fields | matrix.summarize_rows(rows)._asdict())


def build_matrix_block(
    source: ResultSource, kind: MatrixKind, parameters: MatrixParameters, rows: slice, header: bool
) -> bytes:
    _, matrix = _load_matrix(source, kind, parameters.level, rows)
    return format_matrix_csv(
        matrix, rows, parameters.statistic, header=header, with_median=parameters.with_median
    )


def split_imputation_rows(
    source: ResultSource, parameters: ImputationsParameters, max_cells: int = BLOCK_CELLS
) -> range:
    """Return each block's first row."""
    row_count, column_count = source.open_fit(costs.estimate_summary).observed.shape
    block_size = max(max_cells // parameters.count // column_count, 1)
    return parameters.select_rows(row_count)[::block_size]


def build_imputations_page(source: ResultSource, parameters: ImputationsParameters) -> bytes:
    rows = get_block(split_imputation_rows(source, parameters, PAGE_CELLS))
    fit = _load_fit_for_imputations(source, parameters.count, rows)
    matrix = build_matrix(fit, "completed")
    if parameters.count > (max_count := max(PAGE_CELLS // matrix.shape[1], 1)):
        raise TooLargeError(
            f"One row of {parameters.count} imputations exceeds the {PAGE_CELLS:,} cells of a "
            f"page. Request {max_count} at a time, each time with another seed, or set format=csv.",
            code="too_large",
        )
    fields = {"imputations": draw_imputations(fit, parameters, rows)}
    return _format_page(matrix, rows, _CELL_LABEL_KEYS, fields)


def build_imputations_block(
    source: ResultSource, parameters: ImputationsParameters, rows: slice, header: bool
) -> bytes:
    fit = _load_fit_for_imputations(source, parameters.count, rows)
    draws = draw_imputations(fit, parameters, rows)
    return format_imputations_csv(build_matrix(fit, "completed"), rows, draws, header=header)


def _load_matrix(
    source: ResultSource, kind: MatrixKind, level: float, rows: slice
) -> tuple[StoredFit, ResultMatrix]:
    matrix = build_matrix(source.open_fit(costs.estimate_summary), kind, level)
    block_shape = rows.stop - rows.start, matrix.shape[1]
    return source.open_fit(costs.estimate_matrix_block, *block_shape), matrix


def _load_fit_for_imputations(source: ResultSource, count: int, rows: slice) -> StoredFit:
    advice = "Request a smaller count, several times with different seeds"
    return source.open_fit(costs.estimate_imputations, rows.stop - rows.start, count, advice=advice)


def _format_page(
    matrix: ResultMatrix, rows: slice, label_keys: tuple[str, str], fields: dict[str, Any]
) -> bytes:
    page = {
        label_keys[0]: matrix.row_labels[rows],
        label_keys[1]: matrix.column_labels,
        "row_offset": rows.start,
        "next_row_offset": rows.stop if rows.stop < matrix.shape[0] else None,
    }
    if matrix.levels:
        page["levels"] = matrix.levels
    return orjson.dumps(page | fields, option=orjson.OPT_SERIALIZE_NUMPY)
