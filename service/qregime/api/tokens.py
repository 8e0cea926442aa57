"""The signed tokens with which an EHR calls a CDS service."""

import json
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import jwt
import sqlalchemy as sa
from starlette.concurrency import run_in_threadpool

from qregime.api.context import Service
from qregime.logs import fields, log
from qregime.regime.base.errors import QregimeError
from qregime.store.keys import use_token

_ALGORITHMS = {"ES384": "EC", "RS384": "RSA"}
_FAST_CLOCK = 60  # seconds by which an issuer may be ahead; no grace is given after expiry
_LONGEST_LIFE = 3600


class TokenChecker:
    """Keys come from the operator's settings alone: a token's `jku` is never fetched."""

    def __init__(self, service: Service) -> None:
        self._database = service.database
        self._settings = service.settings
        self._keys = {issuer: key_source(source) for issuer, source in service.settings.cds_issuers.items()}

    async def issuer_of(self, token: str, path: str) -> str | None:
        """None unless the token is good, meant for this path, and new. The reason is for the log, not the caller."""
        try:
            return await run_in_threadpool(self._check, token, path)
        except QregimeError:
            raise
        except jwt.PyJWKClientConnectionError:
            log.warning("an issuer's JWK Set cannot be fetched")
            raise QregimeError.at("unavailable", "Authorization", "The issuer's keys cannot be fetched.") from None
        except (jwt.PyJWTError, sa.exc.IntegrityError, LookupError, TypeError, ValueError) as error:
            reason = "Replayed" if isinstance(error, sa.exc.IntegrityError) else type(error).__name__
            log.info("client token refused", extra=fields(reason=reason))
            return None

    def _check(self, token: str, path: str) -> str:
        unverified = jwt.decode_complete(token, options={"verify_signature": False})
        issuer: str = unverified["payload"]["iss"]
        if issuer not in self._keys:
            raise jwt.InvalidIssuerError
        key, algorithm = self._keys[issuer](unverified["header"]["kid"]), unverified["header"]["alg"]
        if _ALGORITHMS.get(algorithm) != key.key_type:
            raise jwt.InvalidAlgorithmError
        own = [self._settings.public_url.rstrip("/") + path] if self._settings.public_url else []
        claims = jwt.decode(
            token,
            key.key,
            algorithms=[algorithm],
            audience=[*own, *self._settings.cds_audiences],
            leeway=_FAST_CLOCK,
            options={"require": ["aud", "exp", "iat", "jti"]},
        )
        if not 0 < claims["exp"] - time.time() <= _LONGEST_LIFE + _FAST_CLOCK:
            raise jwt.ExpiredSignatureError
        # Kept a little past its expiry, for hosts whose clocks differ.
        forget_at = datetime.fromtimestamp(claims["exp"] + 5 * _FAST_CLOCK, UTC)
        with self._database.transaction() as connection:
            use_token(connection, json.dumps([issuer, claims["jti"]]), forget_at)
        return issuer


def key_source(source: str) -> Callable[[str], jwt.PyJWK]:
    """Looks a key up by its id, in the JWK Set at a URL or in a file."""
    if source.startswith(("https://", "http://")):
        return jwt.PyJWKClient(source, timeout=5).get_signing_key
    try:
        return jwt.PyJWKSet.from_json(Path(source).read_text()).__getitem__
    except (OSError, ValueError, AttributeError, jwt.PyJWTError):
        raise QregimeError.at(
            "invalid_setting", "QREGIME_CDS_ISSUERS", f"Cannot read a JWK Set from {source!r}."
        ) from None
