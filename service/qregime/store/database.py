"""The connection pool, and what an outage looks like to its users."""

import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

from qregime.regime.base.errors import QregimeError
from qregime.store import schema

STALE_SECONDS = 0.8
"""No process answers from a copy of the catalog that it last confirmed longer ago than this."""

_BUSY_SECONDS = 30
_POSTGRES = {"connect_timeout": 3, "keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 10_000}


class Database:
    def __init__(self, url: str) -> None:
        self.url = url = re.sub("^postgres(ql)?:", "postgresql+psycopg:", url)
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

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Commits unless the block raises."""
        try:
            with self.engine.begin() as connection:
                yield connection
        except (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError) as error:
            raise outage() from error
        except sa.exc.InternalError as error:
            self.engine.dispose()  # read-only, as in a failover: a new connection may find the primary
            raise outage() from error

    @property
    def name(self) -> str:
        """The URL without its password, which may also stand in the query."""
        return str(self.engine.url.set(query={}))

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


def lock_catalog(connection: sa.Connection) -> None:
    """Begin a change to models, keys or bindings. Others wait until this transaction ends."""
    connection.execute(sa.update(schema.catalog).values(revision=schema.catalog.c.revision + 1))


def page(connection: sa.Connection, query: sa.Select[Any], limit: int, offset: int) -> tuple[list[Any], int]:
    """Some of a query's rows, and the number of all."""
    total = connection.execute(sa.select(sa.func.count()).select_from(query.order_by(None).subquery())).scalar_one()
    return list(connection.execute(query.limit(limit).offset(offset)).mappings()), total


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
