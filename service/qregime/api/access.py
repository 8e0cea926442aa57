"""Middleware that decides who is calling, before anything of the body is read."""

from functools import lru_cache
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Receive, Scope, Send

from qregime.addresses import is_loopback
from qregime.api.context import Call, Service
from qregime.api.observation import header
from qregime.api.problems import problem_response
from qregime.api.tokens import TokenChecker
from qregime.regime.base.errors import QregimeError
from qregime.store.keys import KEY_PREFIX, digest

DOCS_ASSETS = "/docs/assets"
_PUBLIC = frozenset({"/", "/docs", "/openapi.json", "/health/live", "/health/ready"})


class Access:
    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app = app
        self._catalog = service.catalog
        self._on_loopback = is_loopback(service.settings.host)
        self._origins = service.settings.cors_origins
        self._tokens = TokenChecker(service) if service.settings.cds_issuers else None
        self._local = lru_cache(maxsize=64)(self._is_local)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"] not in _PUBLIC and not scope["path"].startswith(DOCS_ASSETS + "/"):
            try:
                await self._identify(scope, scope["call"])
            except QregimeError as error:
                return await problem_response(scope, error)(scope, receive, send)
        return await self._app(scope, receive, send)

    async def _identify(self, scope: Scope, call: Call) -> None:
        scheme, _, secret = header(scope, b"authorization").decode("latin-1").partition(" ")
        secret = secret.strip() if scheme.lower() == "bearer" else ""
        keys = (await self._catalog.snapshot()).keys
        if secret.startswith(KEY_PREFIX):
            # It may have been created a moment ago.
            key = keys.get(hashed := digest(secret)) or (await self._catalog.refresh()).keys.get(hashed)
            if key is None or not key.valid:
                raise _unauthorized()
            call.scope, call.key_id = key.scope, key.id
        elif secret and self._tokens and scope["path"].split("/")[1] == "cds-services":
            if (issuer := await self._tokens.issuer_of(secret, scope["path"])) is None:
                raise _unauthorized()
            call.scope, call.issuer = "recommend", issuer
        elif keys or not self._on_loopback:
            raise _unauthorized()
        elif self._local(header(scope, b"host"), header(scope, b"origin")):
            call.scope = "admin"
        else:
            message = "A service without keys answers only its own machine's programs and pages. Create a key."
            raise QregimeError.at("forbidden", "Host or Origin", message)

    def _is_local(self, host: bytes, origin: bytes) -> bool:
        """Any web page can make a browser call loopback, by its own name (DNS rebinding) or from its own origin."""
        try:
            local = is_loopback(urlsplit(f"//{host.decode()}").hostname or "") and b"@" not in host
            return local and origin.decode() in ("", f"http://{host.decode()}", *self._origins)
        except ValueError:
            return False


def _unauthorized() -> QregimeError:
    return QregimeError.at("unauthorized", "Authorization", "Send a valid key as `Authorization: Bearer …`.")
