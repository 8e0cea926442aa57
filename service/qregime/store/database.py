"""The connection pool, and what an outage looks like to its users."""

import re
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from qregime.regime.base.errors import QregimeError
from qregime.store import schema

STALE_SECONDS = 0.8
"""No process answers from a copy of the catalog that it last confirmed longer ago than this."""

_READ_ONLY = "25006"
_BUSY_SECONDS = 30
_POSTGRES = {"connect_timeout": 3, "keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 10_000}


class Database:
    def __init__(self, url: str) -> None:
        self.url = url = re.sub("^postgres(ql)?:", "postgresql+psycopg:", url)
        self.opened_at: str | None = None
        """The schema that `open_database` found; None if it made the database."""
        self.is_sqlite = url.startswith("sqlite")
        arguments = {"timeout": _BUSY_SECONDS, "isolation_level": "IMMEDIATE"} if self.is_sqlite else _POSTGRES
        try:
            self.engine = sa.create_engine(
                url, connect_args=arguments, hide_parameters=True, pool_pre_ping=not self.is_sqlite, pool_timeout=10
            )
        except (sa.exc.ArgumentError, ValueError):
            raise QregimeError.at("invalid_setting", "QREGIME_DATABASE_URL", "Is not a database URL.") from None
        if self.is_sqlite:
            sa.event.listen(self.engine, "connect", _configure_sqlite)
        else:
            sa.event.listen(self.engine, "connect", _configure_postgres)
            sa.event.listen(self.engine, "handle_error", _drop_read_only_sessions)

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Commits unless the block raises."""
        try:
            with self.engine.begin() as connection:
                yield connection
        except (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.InternalError, sa.exc.TimeoutError) as error:
            raise outage() from error

    @property
    def file(self) -> Path | None:
        """SQLite's."""
        return Path(self.engine.url.database or "").absolute() if self.is_sqlite else None

    @property
    def name(self) -> str:
        """Its file, or its URL without the password, which may also stand in the query."""
        return str(self.file or self.engine.url.set(drivername="postgresql", query={}))

    def scrub(self) -> None:
        """Empty SQLite's log, which still holds deleted patient rows. A reader can put that off until the next time."""
        if self.is_sqlite:
            with suppress(QregimeError), self.transaction() as connection:
                connection.exec_driver_sql("PRAGMA busy_timeout = 50")
                try:
                    connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
                finally:
                    connection.exec_driver_sql(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")

    def close(self) -> None:
        self.engine.dispose()


def outage() -> QregimeError:
    return QregimeError.at("database_unavailable", "database", "Does not answer. Try again shortly.")


def revision(connection: sa.Connection) -> int:
    return int(connection.execute(sa.select(schema.catalog.c.revision)).scalar_one())


def schema_revision(connection: sa.Connection) -> str:
    return str(connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar_one())


def lock_catalog(connection: sa.Connection) -> None:
    """Begin a change to models, keys or bindings. Others wait until this transaction ends."""
    connection.execute(sa.update(schema.catalog).values(revision=secrets.randbits(62)))


def page(connection: sa.Connection, query: sa.Select[Any], limit: int, offset: int) -> tuple[list[Any], int]:
    """Some of a query's rows, and the number of all."""
    total = connection.execute(sa.select(sa.func.count()).select_from(query.order_by(None).subquery())).scalar_one()
    return list(connection.execute(query.limit(limit).offset(offset)).mappings()), total


def _configure_postgres(connection: Any, _: object) -> None:
    """A process that freezes or loses its host inside a transaction must not keep its locks."""
    connection.execute("SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '15s'")
    connection.commit()


def _drop_read_only_sessions(context: sa.engine.ExceptionContext) -> None:
    """After a failover they stay read-only, where a new connection finds the primary. This empties the whole pool."""
    if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
        context.is_disconnect = True


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    # Switching a new file to WAL ignores the busy timeout, so processes that start together must take turns.
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA secure_delete = ON")
