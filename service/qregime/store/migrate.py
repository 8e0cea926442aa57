"""Brings a database up to date. Any number of processes may do so at once."""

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
    try:
        with database.transaction() as connection:
            _upgrade(connection)
    except (QregimeError, sa.exc.DatabaseError) as error:
        database.close()
        if isinstance(error, QregimeError) and error.code != "database_unavailable":
            raise
        cause = error.__cause__ if isinstance(error, QregimeError) else error
        message = f"Cannot use {database.name}: {str(getattr(cause, 'orig', cause)).splitlines()[0]}"
        raise QregimeError.at("database_unavailable", "QREGIME_DATABASE_URL", message) from None
    DBOS.migrate(database.url)  # its own tables, under its own lock
    return database


def _upgrade(connection: sa.Connection) -> None:
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    if (current := MigrationContext.configure(connection).get_current_revision()) not in {None, *known}:
        message = f"The database (schema {current}) is newer than this release (schema {max(known)}). Upgrade qregime."
        raise QregimeError.at("database_version", "QREGIME_DATABASE_URL", message)
    command.upgrade(config, "head")
