"""The app factory."""

import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline
from pydantic.warnings import UnsupportedFieldAttributeWarning

from sidefill import __version__
from sidefill.jobs.settings import ServiceSettings
from sidefill_service import openapi, problems, process_pool
from sidefill_service.auth import AccessPolicy
from sidefill_service.context import open_context
from sidefill_service.middleware import RequestMiddleware
from sidefill_service.parameters import reject_ignored_parameters
from sidefill_service.routes import datasets, health, jobs, queries, results, web


def create_app(settings: ServiceSettings) -> FastAPI:
    # FastAPI ignores this warning while it builds a validator, but ours are built on first use.
    warnings.filterwarnings("ignore", category=UnsupportedFieldAttributeWarning)
    access = AccessPolicy(settings)

    @asynccontextmanager
    async def run_lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with open_context(settings, access) as app.state.context:
            await process_pool.start_pool()
            yield

    app = FastAPIOffline(
        title="sidefill",
        summary="Bayesian matrix completion: impute missing values from side information.",
        description="POST Y, and any covariates X and Z, to `/v1/jobs`. Poll "
        "`/v1/jobs/{job_id}?wait=60` until the job has succeeded. Then get posterior means and "
        "credible intervals from its `fitted` route, or the imputed table from `completed`.",
        version=__version__,
        lifespan=run_lifespan,
        docs_url=None,  # routes/web.py serves it with relative URLs.
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    routers = [module.router for module in (datasets, jobs, results, health)]
    for router in (*routers, queries.create_router()):
        # An app-level limit would send its 413 from outside the middleware.
        app.include_router(
            router,
            dependencies=[Depends(reject_ignored_parameters)],
            max_body_size=int(settings.max_upload_mb * 1e6),
        )
    app.include_router(web.router)
    app.add_middleware(RequestMiddleware, access=access, settings=settings)
    problems.add_exception_handlers(app)
    openapi.install_document(app)
    return app
