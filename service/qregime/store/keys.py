"""API keys, of which only a digest is kept, and the client tokens that have been used."""

import hashlib
import math
import secrets
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Literal, TypeAlias, get_args

import sqlalchemy as sa

from qregime.regime.base.document import Document
from qregime.regime.base.errors import QregimeError
from qregime.store import audit, schema
from qregime.store.database import lock_catalog

Scope: TypeAlias = Literal["recommend", "fit", "admin"]
SCOPES: tuple[Scope, ...] = get_args(Scope)
"""Each includes those before it."""

KEY_PREFIX = "qr_"


class Key(Document):
    id: str
    name: str
    scope: Scope
    created_at: datetime
    revoked_at: datetime | None
    expires_at: datetime | None = None

    @property
    def valid(self) -> bool:
        return not self.revoked_at and not (self.expires_at and self.expires_at <= schema.now())


def digest(secret: str) -> str:
    """A key has 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create_key(connection: sa.Connection, scope: Scope, name: str, days: float | None = None) -> tuple[Key, str]:
    """The key, and its secret, which cannot be had again."""
    if not name.isprintable() or len(name) > 200:
        raise QregimeError.at("invalid_request", "name", "Must be printable, and at most 200 characters.")
    lock_catalog(connection)
    key = Key(
        id=secrets.token_hex(6),
        name=name,
        scope=scope,
        created_at=schema.now(),
        revoked_at=None,
        expires_at=None if days is None else schema.now() + timedelta(days=days),
    )
    secret = f"{KEY_PREFIX}{key.id}_{secrets.token_urlsafe(32)}"
    connection.execute(sa.insert(schema.keys), key.model_dump() | {"digest": digest(secret)})
    audit.record_command(connection, "key_created", key.id)
    return key, secret


def keys_by_digest(connection: sa.Connection) -> dict[str, Key]:
    """Revoked ones too, oldest first."""
    rows = connection.execute(sa.select(schema.keys).order_by(schema.keys.c.created_at)).mappings()
    return {row["digest"]: Key(**{field: row[field] for field in Key.model_fields}) for row in rows}


def soonest_expiry(connection: sa.Connection) -> float:
    """Seconds until the first of the valid keys expires; infinite if none will."""
    ends = [key.expires_at for key in keys_by_digest(connection).values() if key.valid and key.expires_at]
    return (min(ends) - schema.now()).total_seconds() if ends else math.inf


def revoke_key(connection: sa.Connection, key_id: str) -> None:
    lock_catalog(connection)
    key = next((key for key in keys_by_digest(connection).values() if key.id == key_id), None)
    if key is None:
        raise QregimeError.at("not_found", "id", "There is no such key. `qregime keys list` shows their ids.")
    if key.revoked_at is None:
        connection.execute(sa.update(schema.keys).where(schema.keys.c.id == key_id).values(revoked_at=schema.now()))
        audit.record_command(connection, "key_revoked", key_id)


def revoke_again(connection: sa.Connection, key_ids: Collection[str]) -> None:
    """In a restored database, which may have any schema and may lack some of them."""
    live = schema.keys.c.id.in_(key_ids) & schema.keys.c.revoked_at.is_(None)
    connection.execute(sa.update(schema.keys).where(live).values(revoked_at=schema.now()))


def use_token(connection: sa.Connection, token_id: str, expires_at: datetime) -> None:
    """Raises IntegrityError if any process has seen the token before."""
    connection.execute(sa.delete(schema.used_tokens).where(schema.used_tokens.c.expires_at < schema.now()))
    connection.execute(sa.insert(schema.used_tokens), {"digest": digest(token_id), "expires_at": expires_at})
