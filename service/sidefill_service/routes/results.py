"""A result's summary, matrices and downloads. The response models only document the bodies."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse

from sidefill.queries.matrices import MatrixKind
from sidefill.schemas.base import Request as NoParameters
from sidefill.schemas.queries import ImputationPage
from sidefill.schemas.report import FindingsRequest, Overview
from sidefill.schemas.results import CellPage, CoefficientPage, FitSummary
from sidefill.serialization.fit_codec import RESULT_MEDIA_TYPE
from sidefill.storage.file_store import run_storage_call
from sidefill_service import downloads, openapi, result_bodies, uploads
from sidefill_service.context import WithExecutor
from sidefill_service.open_results import ResultSource
from sidefill_service.process_pool import Executor
from sidefill_service.result_parameters import (
    CompletedParameters,
    FilledParameters,
    ImputationsParameters,
    LevelParameters,
    MatrixParameters,
)
from sidefill_service.result_responses import (
    MEDIA_TYPES,
    OpenFileResponse,
    WithSource,
    build_attachment_header,
    stream_csv,
)
from sidefill_service.spooling import SpooledBody

router = APIRouter(prefix="/v1/jobs/{job_id}")

_JSON, _CSV = MEDIA_TYPES["json"], MEDIA_TYPES["csv"]
_BYTES = "application/octet-stream"
_NETCDF = "application/x-netcdf"
_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_MATRIX_CSV = openapi.describe_response(_CSV, "id,north,south\nbea,4.2,5.2\n")
_WORKBOOK = openapi.describe_response(_XLSX, "(a workbook)")
_FILLED_FILE = openapi.describe_response(_BYTES, "(the same file, with its missing cells imputed)")
_FILLED_HEADERS = {
    "Sidefill-Filled-Cells": {
        "description": "The number of cells that were imputed.",
        "schema": {"type": "integer"},
    },
    "Sidefill-Issues": {
        "description": "A JSON list of issues, such as which cells were not imputed and why.",
        "schema": {"type": "string"},
    },
}

add_get_route = partial(router.get, tags=["results"])


@add_get_route("/result", response_model=FitSummary)
async def get_result(
    source: WithSource, executor: WithExecutor, parameters: Annotated[LevelParameters, Query()]
) -> Response:
    """The verdict, the selected model and its validation scores."""
    body = await executor.build_body(result_bodies.build_summary, source, parameters.level)
    return body.to_response(_JSON)


@add_get_route("/coefficients", response_model=CoefficientPage, responses=_MATRIX_CSV)
async def get_coefficients(
    source: WithSource, executor: WithExecutor, parameters: Annotated[MatrixParameters, Query()]
) -> Response:
    """The regression coefficients (M), in the covariates' units and on Y's link scale.

    Each has a credible interval.
    """
    return await _send_matrix(executor, source, "coefficients", parameters)


@add_get_route("/fitted", response_model=CellPage, responses=_MATRIX_CSV)
async def get_fitted(
    source: WithSource, executor: WithExecutor, parameters: Annotated[MatrixParameters, Query()]
) -> Response:
    """Y's expected value in every cell, with credible intervals."""
    return await _send_matrix(executor, source, "fitted", parameters)


@add_get_route(
    "/completed",
    response_model=CellPage,
    responses={200: {"content": _MATRIX_CSV[200]["content"] | _WORKBOOK[200]["content"]}},
)
async def get_completed(
    source: WithSource, executor: WithExecutor, parameters: Annotated[CompletedParameters, Query()]
) -> Response:
    """Y as observed, with its missing cells imputed and predictive intervals."""
    if parameters.format != "xlsx":
        return await _send_matrix(executor, source, "completed", parameters)
    body = await executor.build_body(downloads.build_workbook, source, parameters)
    return body.to_response(_XLSX, build_attachment_header("sidefill.xlsx"))


@router.get(
    "/imputations",
    tags=["answers"],
    response_model=ImputationPage,
    responses=openapi.describe_response(_CSV, "id,imputation,north,south\nbea,1,4.2,5.0\n"),
)
async def get_imputations(
    source: WithSource,
    executor: WithExecutor,
    parameters: Annotated[ImputationsParameters, Query()],
) -> Response:
    """Whole completed matrices, drawn jointly, for multiple imputation."""
    if parameters.format == "json":
        body = await executor.build_body(result_bodies.build_imputations_page, source, parameters)
        return body.to_response(_JSON)
    if parameters.format == "mice":
        body = await executor.build_body(downloads.build_mice_csv, source, parameters)
        return body.to_response(_CSV, build_attachment_header("imputations.csv"))
    block_starts = await executor.run(result_bodies.split_imputation_rows, source, parameters)
    build_block = partial(result_bodies.build_imputations_block, source, parameters)
    return await stream_csv(executor, build_block, block_starts, "imputations.csv")


@router.post(
    "/filled",
    tags=["results"],
    response_class=Response,
    responses={200: _FILLED_FILE[200] | {"headers": _FILLED_HEADERS}},
    openapi_extra=openapi.describe_request({_BYTES: openapi.BINARY}),
)
async def fill_file(
    request: Request,
    source: WithSource,
    executor: WithExecutor,
    parameters: Annotated[FilledParameters, Query()],
) -> Response:
    """Send Y's file as the body, and get it back in its own layout with missing cells imputed."""
    local = executor.files.local
    async with uploads.spool_request(request, executor.files) as file:
        with local.reserve_scratch_path() as scratch:
            content, headers = await executor.run(
                downloads.build_filled_file, source, file, parameters, local, scratch
            )
            return SpooledBody(scratch if content is None else content).to_response(_BYTES, headers)


@add_get_route(
    "/archive",
    response_class=FileResponse,
    responses=openapi.describe_response(RESULT_MEDIA_TYPE, "(a zip of meta.json and .npy arrays)"),
)
async def get_archive(source: WithSource, _: Annotated[NoParameters, Query()]) -> FileResponse:
    """The whole fit as one file, which `sidefill.Result.load` opens with no server."""
    return await run_storage_call(OpenFileResponse, source.result, RESULT_MEDIA_TYPE, "result.npz")


@add_get_route(
    "/draws",
    response_class=Response,
    responses=openapi.describe_response(_NETCDF, "(a netCDF-4 file)"),
)
async def get_draws(
    source: WithSource, executor: WithExecutor, _: Annotated[NoParameters, Query()]
) -> Response:
    """The draws, with the observations and their log likelihood, for `arviz.from_netcdf`."""
    with executor.files.local.reserve_scratch_path() as scratch:
        await executor.run(downloads.export_draws, source, scratch)
        return SpooledBody(scratch).to_response(_NETCDF, build_attachment_header("draws.nc"))


@add_get_route(
    "/report",
    response_class=HTMLResponse,
    responses=openapi.describe_response("text/html", "<!doctype html> …"),
)
async def get_report(
    source: WithSource, executor: WithExecutor, parameters: Annotated[FindingsRequest, Query()]
) -> Response:
    """One self-contained page with the verdict, the findings and plots."""
    body = await executor.build_body(downloads.build_report, source, parameters)
    return body.to_response("text/html")


@add_get_route("/findings", response_model=Overview)
async def get_findings(
    source: WithSource, executor: WithExecutor, parameters: Annotated[FindingsRequest, Query()]
) -> Response:
    """The report's main findings, as data to display. Their wording may change."""
    body = await executor.build_body(downloads.build_overview, source, parameters)
    return body.to_response(_JSON)


async def _send_matrix(
    executor: Executor, source: ResultSource, kind: MatrixKind, parameters: MatrixParameters
) -> Response:
    if parameters.format == "json":
        body = await executor.build_body(result_bodies.build_matrix_page, source, kind, parameters)
        return body.to_response(_JSON)
    block_starts = await executor.run(result_bodies.split_matrix_rows, source, kind, parameters)
    build_block = partial(result_bodies.build_matrix_block, source, kind, parameters)
    return await stream_csv(executor, build_block, block_starts, f"{kind}.csv")
