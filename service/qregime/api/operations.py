"""How a route says what it needs. One declaration is both enforced and published in OpenAPI."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Annotated, Any, Literal, TypeAlias

from fastapi import APIRouter, Query, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.types import Message

from qregime.api.context import call_of
from qregime.api.observation import header
from qregime.api.problems import PROBLEM_JSON
from qregime.regime.base.document import Document
from qregime.regime.base.errors import QregimeError
from qregime.settings import Settings
from qregime.store.keys import SCOPES, Scope

Limit: TypeAlias = Annotated[int, Query(ge=1, le=500, description="The most items to return.")]
Offset: TypeAlias = Annotated[int, Query(ge=0, le=2**31 - 1, description="How many items to skip.")]

JSON = "application/json"
_ERRORS = {
    401: "No valid key.",
    403: "The key's scope is too narrow.",
    404: "There is no such thing.",
    408: "The body stopped coming.",
    409: "Its state does not allow this.",
    412: "Prefetch that is needed is absent, failed or incomplete.",
    413: "The body is too large.",
    422: "The request is wrong. `errors` says where and why.",
    429: "The queue is full. See Retry-After.",
    503: "The database is away, or the service is stopping. See Retry-After.",
}


class Page(Document):
    total: int
    """How many items there are on all pages."""


def operation(
    operation_id: str,
    scope: Scope | None,
    *,
    errors: Sequence[int] = (),
    body: type[BaseModel] | None = None,
    body_limit: Literal["max_body_bytes", "max_upload_bytes"] = "max_body_bytes",
    media_type: str = JSON,
    example: object = None,
    also: Sequence[dict[str, list[str]]] = (),
) -> dict[str, Any]:
    """Keyword arguments for a route's decorator. `also` lists further ways to authenticate.

    Routes read their own `body`, so that its size can be limited and its errors echo nothing.
    """
    extra: dict[str, Any] = {"security": [{"key": [scope]}, *also] if scope else []}
    statuses = {*errors, *((401, 403, 422, 503) if scope else ()), *((408, 413) if body else ())}
    if body:
        content = {"schema": reference(body.__name__)} | ({"example": example} if example else {})
        extra["x-body-limit"] = body_limit
        extra["requestBody"] = {"required": True, "content": {media_type: content}}
    problem = {PROBLEM_JSON: {"schema": reference("Problem")}}
    responses = {status: {"description": _ERRORS[status], "content": problem} for status in sorted(statuses)}
    return {"operation_id": operation_id, "openapi_extra": extra, "responses": responses}


def reference(schema: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{schema}"}


def json_response(document: BaseModel) -> Response:
    """Quicker than returning the document, which FastAPI would validate again."""
    return Response(document.model_dump_json(), media_type=JSON)


def router(tag: str) -> APIRouter:
    return APIRouter(tags=[tag], route_class=_GuardedRoute)


class _GuardedRoute(APIRoute):
    """Checks the caller's scope and the body's size and pace, before the route runs."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        security = (self.openapi_extra or {})["security"]
        if not security:
            return handle
        [needed] = security[0]["key"]
        allowed = SCOPES[SCOPES.index(needed) :]
        limit = (self.openapi_extra or {}).get("x-body-limit", "max_body_bytes")

        async def guarded(request: Request) -> Response:
            call = call_of(request)
            if call.scope not in allowed:
                raise QregimeError.at("forbidden", "Authorization", f"This needs a key with the scope {needed!r}.")
            return await handle(_limited(request, limit, call.service.settings))

        return guarded


def _limited(request: Request, limit: str, settings: Settings) -> Request:
    most, received, deadline = getattr(settings, limit), 0, time.monotonic() + settings.max_job_seconds

    def check(size: int) -> None:
        if size > most:
            raise QregimeError.at("too_large", "body", f"More than {most:,} bytes (the limit {limit}).")

    if (declared := header(request.scope, b"content-length")).isdigit():
        check(int(declared))

    async def receive() -> Message:
        nonlocal received
        try:
            async with asyncio.timeout(min(settings.max_stall_seconds, deadline - time.monotonic())):
                message = await request.receive()
        except TimeoutError:
            cause = "It stopped coming, or came too slowly (the limits max_stall_seconds and max_job_seconds)."
            raise QregimeError.at("upload_stalled", "body", cause) from None
        received += len(message.get("body", b""))
        check(received)
        return message

    return Request(request.scope, receive)
