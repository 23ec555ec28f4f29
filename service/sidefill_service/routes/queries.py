"""A route for each query in the registry."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from sidefill.exports.csv_output import format_table_csv
from sidefill.queries.registry import QUERIES, load_query
from sidefill_service import openapi, uploads
from sidefill_service.context import WithExecutor
from sidefill_service.result_bodies import run_query
from sidefill_service.result_parameters import create_query_parameters
from sidefill_service.result_responses import MEDIA_TYPES, WithSource

# Generated clients name their functions and modules after operation ids and tags.
_RELEASED_OPERATION_IDS = {"contrasts": "contrast", "predictions": "predict"}
_RELEASED_TAGS = {"predictions": "results", "top": "results", "suspects": "results"}


def create_router() -> APIRouter:
    router = APIRouter(prefix="/v1/jobs/{job_id}")
    for name in QUERIES:
        _add_query_route(router, name)
    return router


def _add_query_route(router: APIRouter, name: str) -> None:
    query = load_query(name)
    parameters_model = create_query_parameters(query)

    async def handle_query(
        request: Request,
        source: WithSource,
        executor: WithExecutor,
        parameters: Annotated[parameters_model, Query()],  # type: ignore[valid-type]
    ) -> Response:
        fields: dict[str, Any] = dict(parameters)
        if query.has_nested_request:  # The body may be large, so the process pool parses it.
            uploads.require_media_type(request, uploads.JSON)
            async with uploads.spool_request(request, executor.files) as body_path:
                body = await executor.build_body(run_query, source, name, fields, body_path)
        else:
            body = await executor.build_body(run_query, source, name, fields)
        return body.to_response(MEDIA_TYPES[fields["format"]])

    example_csv = format_table_csv(query.tabulate(query.reply_model(**query.example)))
    responses = openapi.describe_response(MEDIA_TYPES["csv"], example_csv.decode())
    responses[200]["content"][MEDIA_TYPES["json"]] = {"example": query.example}
    request_body = openapi.describe_request(
        {MEDIA_TYPES["json"]: openapi.describe_model(query.request_model)}
    )
    router.add_api_route(
        f"/{name}",
        handle_query,
        methods=["POST" if query.has_nested_request else "GET"],
        name=_RELEASED_OPERATION_IDS.get(name, f"get_{name}"),
        tags=[_RELEASED_TAGS.get(name, "answers")],
        description=QUERIES[name].summary,
        response_model=query.reply_model,
        responses=responses,
        openapi_extra=request_body if query.has_nested_request else None,
    )
