"""Brings a database up to date. Any number of processes may do so at once."""

import os
from contextlib import suppress
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from dbos import DBOS

from qregime.bundled import bundled
from qregime.regime.base.errors import QregimeError
from qregime.store.database import Database

_ADVISORY_LOCK = int.from_bytes(b"qregime")


def open_database(url: str) -> Database:
    """Connect and migrate. Refuses a database that a later release has migrated."""
    database = Database(url)
    if database.file:
        keep_private(database.file)
    try:
        with database.transaction() as connection:
            database.opened_at = _upgrade(connection)
    except (QregimeError, sa.exc.DatabaseError) as error:
        database.close()
        if isinstance(error, QregimeError) and error.code != "database_unavailable":
            raise
        cause = error.__cause__ if isinstance(error, QregimeError) else error
        message = f"Cannot use {database.name}: {str(getattr(cause, 'orig', cause)).splitlines()[0]}"
        raise QregimeError.at("database_unavailable", "QREGIME_DATABASE_URL", message) from None
    DBOS.migrate(database.url)  # its own tables, under its own lock
    return database


def keep_private(file: Path) -> None:
    """Make it if it is new, for its owner alone. SQLite gives its log the same mode. An older one is closed to
    others."""
    with suppress(OSError):  # opening it says what is wrong
        # Closing any descriptor of a file would drop this process's locks on it, so one that exists is not opened.
        os.close(os.open(file, os.O_CREAT | os.O_EXCL, 0o600))
    for each in (file, *(file.with_name(file.name + suffix) for suffix in ("-wal", "-shm"))):
        with suppress(OSError):
            if each.is_file() and (mode := each.stat().st_mode) & 0o007:
                each.chmod(mode & 0o700)


def _upgrade(connection: sa.Connection) -> str | None:
    """Returns the revision that it had."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '60s'")
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    current, *others = MigrationContext.configure(connection).get_current_heads() or [None]
    if others:
        message = (
            "The database is a mix of two, as when a backup is restored into one that is not empty. Restore it into "
            "an empty one."
        )
        raise QregimeError.at("database_version", "QREGIME_DATABASE_URL", message)
    if current not in {None, *known}:
        message = f"The database (schema {current}) is newer than this release (schema {max(known)}). Upgrade qregime."
        raise QregimeError.at("database_version", "QREGIME_DATABASE_URL", message)
    command.upgrade(config, "head")
    return current
