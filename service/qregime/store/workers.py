"""Workers' heartbeats, timed by the database's clock so that hosts need not agree on theirs."""

import socket
import uuid

import sqlalchemy as sa

from qregime.store import schema

_table = schema.workers


def new_id() -> str:
    return f"{uuid.uuid4()}@{socket.gethostname()}"


def live_here(connection: sa.Connection) -> bool:
    """Whether one on this host, or in this container, has a heartbeat."""
    return any(each.partition("@")[2] == socket.gethostname() for each in live_ids(connection))


def beat(connection: sa.Connection, worker_id: str, timeout: float) -> None:
    now = _clock(connection)
    # A frozen worker holds its own.
    expired = sa.select(_table.c.id).where(_table.c.expires_at < now).with_for_update(skip_locked=True)
    sign_off(connection, worker_id)
    connection.execute(sa.delete(_table).where(_table.c.id.in_(expired)))
    connection.execute(sa.insert(_table).values(id=worker_id, expires_at=now + timeout))


def sign_off(connection: sa.Connection, worker_id: str) -> None:
    connection.execute(sa.delete(_table).where(_table.c.id == worker_id))


def live_ids(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(_table.c.id).where(_table.c.expires_at >= _clock(connection))))


def _clock(connection: sa.Connection) -> sa.ColumnElement[float]:
    sqlite, postgres = "(julianday('now') - 2440587.5) * 86400", "extract(epoch from clock_timestamp())"
    return sa.literal_column(f"({sqlite if connection.dialect.name == 'sqlite' else postgres})", sa.Double)
