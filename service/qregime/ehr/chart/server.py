"""Reads from the EHR's FHIR server during one call. The token goes nowhere else, and is neither logged nor kept."""

import asyncio
import json
import ssl
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import httpx

from qregime.addresses import is_under
from qregime.ehr.fhir import Resource
from qregime.ehr.hooks import CdsRequest

_SECONDS = 4.0
_MOST_REQUESTS = 100
_MOST_BYTES = 2**24


class Unread(Exception):
    """Says why, without any address: one can hold a patient's id."""


class FhirServer:
    def __init__(self, base: str, token: str | None, runner: asyncio.Runner) -> None:
        self._base = base.rstrip("/")
        self._runner = runner
        # The raw bytes are counted, so none may be compressed.
        self._headers = {"Accept": "application/fhir+json", "Accept-Encoding": "identity"}
        self._headers |= {"Authorization": f"Bearer {token}"} if token else {}
        self._deadline = time.monotonic() + _SECONDS
        self._requests, self._bytes = _MOST_REQUESTS, _MOST_BYTES
        self.client = httpx.AsyncClient(verify=_certificates(), trust_env=False, follow_redirects=False, timeout=None)

    def read(self, address: str) -> Resource:
        """`address` is a query, a reference or a `next` link."""
        url = (address if "://" in address.partition("?")[0] else f"{self._base}/{address}").replace("|", "%7C")
        if not is_under(url, self._base):
            raise Unread("it is not on the call's FHIR server")
        if (left := self._deadline - time.monotonic()) <= 0 or min(self._requests, self._bytes) <= 0:
            raise Unread("this call has read as much as it may")
        self._requests -= 1
        try:
            resource = json.loads(self._runner.run(asyncio.wait_for(self._get(url), left)))
        except TimeoutError:
            raise Unread("the FHIR server was too slow") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, RecursionError):
            raise Unread("the FHIR server gave no readable answer") from None
        if not isinstance(resource, dict):
            raise Unread("the FHIR server gave no readable answer")
        return resource

    async def _get(self, url: str) -> bytes:
        async with self.client.stream("GET", url, headers=self._headers) as response:
            if response.status_code != httpx.codes.OK:
                raise Unread(f"the FHIR server answered {response.status_code}")
            content = bytearray()
            async for chunk in response.aiter_raw():
                self._bytes -= len(chunk)
                if self._bytes < 0:
                    raise Unread("this call has read as much as it may")
                content += chunk
        return bytes(content)


@contextmanager
def server_of(request: CdsRequest, allowed: Sequence[str]) -> Iterator[FhirServer | None]:
    """None unless the call names one that the operator allows."""
    base = request.fhir_server or ""
    if "?" in base or "#" in base or not any(is_under(base, each) for each in allowed):
        yield None
        return
    token = request.fhir_authorization.access_token.get_secret_value() if request.fhir_authorization else None
    with asyncio.Runner() as runner:  # a loop of its own, so that one deadline covers a server that drips
        server = FhirServer(base, token, runner)
        try:
            yield server
        finally:
            runner.run(server.client.aclose())


@cache
def _certificates() -> ssl.SSLContext:
    return ssl.create_default_context()
