"""JSON bodies. A large one is counted before it is validated, and read off the event loop in steps that let it run."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from anyio import to_thread
from fastapi import Request
from pydantic import BaseModel
from pydantic_core import from_json

from qregime.api.context import call_of
from qregime.regime.base.errors import Code, QregimeError, parse, validate

_M = TypeVar("_M", bound=BaseModel)
_SMALL = 2**14  # bytes, whose every fault can be listed in a few milliseconds
_AT_ONE_GO = 2**22  # bytes that the quick parser reads in some 60 ms, during which no other thread runs
_LONGEST_RUN = 400_000  # values without the end of an object, at which the slow parser lets others run
_MOST_FIELDS = 10_000
_WINDOW = 2**16


async def parsed(
    request: Request,
    model: type[_M],
    text: str | None = None,
    *,
    code: Code = "invalid_request",
    root: str = "",
    count: Callable[[int], None] = lambda objects: None,
) -> _M:
    """The request's body, or some `text` of it. `count` is told the JSON objects so far, and stops it by raising."""
    body = await request.body() if text is None else text.encode(errors="replace")
    if len(body) <= _SMALL:
        return parse(model, body, code, root)
    return await to_thread.run_sync(
        lambda: validate(model, _load(body, code, root or "body", count), code, root, brief=True),
        limiter=call_of(request).service.large,
    )


def count_values(text: bytes) -> int:
    """No fewer than the JSON has."""
    return text.count(b",") + text.count(b"[") + 1


def _load(body: bytes, code: Code, location: str, count: Callable[[int], None]) -> Any:
    objects = run = 0

    def counted(fields: dict[str, Any]) -> dict[str, Any]:
        nonlocal objects
        count(objects := objects + 1)
        if len(fields) > _MOST_FIELDS:
            raise QregimeError.at("limit_exceeded", location, f"An object has more than {_MOST_FIELDS:,} fields.")
        return fields

    for start in range(0, len(body), _WINDOW):
        window = body[start : start + _WINDOW]
        if (run := count_values(window) + (0 if b"}" in window else run)) > _LONGEST_RUN:
            raise QregimeError.at("limit_exceeded", location, f"A list has more than {_LONGEST_RUN:,} values.")
    try:
        if len(body) <= _AT_ONE_GO and count_values(body) <= _MOST_FIELDS * (1 + body.count(b"}")):
            return from_json(body)
        return json.loads(body.decode(), object_hook=counted)
    except QregimeError:
        raise
    except (ValueError, RecursionError):
        raise QregimeError.at(code, location, "Is not JSON in UTF-8. It may be cut short.") from None
