"""Puts the service together."""

import asyncio
import gc
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline

from qregime.api.access import DOCS_ASSETS, Access
from qregime.api.context import Service
from qregime.api.observation import Observation
from qregime.api.openapi import ROUTERS, openapi_document
from qregime.api.problems import handle_errors
from qregime.jobs.isolation import warm_up
from qregime.settings import Settings


def create_app(settings: Settings) -> FastAPI:
    """For a database that is already migrated."""
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        warm_up()
        gc.freeze()  # or every full collection would walk the libraries' objects, and hold up callers
        gc.set_threshold(50_000)  # a block of a batch makes thousands of short-lived objects, and no cycles
        sys.setswitchinterval(0.001)  # so that a thread at work on a large body holds up other calls less
        rounds = service.catalog.watch(), service.counter.keep_forgetting(), service.keep_expiring()
        chores = [asyncio.create_task(each) for each in rounds]
        yield
        for each in chores:
            each.cancel()
        await service.counter.settle()
        service.database.close()

    app = FastAPIOffline(
        title="qregime",
        lifespan=lifespan,
        redoc_url=None,
        static_url=DOCS_ASSETS,
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
        redirect_slashes=False,
        # A host's OpenTelemetry settings would otherwise have it export paths and exception messages.
        telemetry={"auto_configure": False, "tracing": False, "metrics": False, "logs": False},
    )
    app.openapi = cache(openapi_document)  # type: ignore[method-assign]
    for routes in ROUTERS:
        app.include_router(routes)
    app.add_api_route("/", lambda: RedirectResponse("docs"))
    handle_errors(app)

    # The last one added sees a request first. A browser's preflight carries no key, so CORS stands outside Access.
    app.add_middleware(Access, service=service)
    if settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.cors_origins,
            allow_methods=["GET", "POST"],
            allow_headers=["Authorization", "Content-Type", "Idempotency-Key"],
        )
    app.add_middleware(Observation, service=service)
    return app
