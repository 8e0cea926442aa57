"""The commands that work directly on the database. Each names it first, since the default depends on the folder."""

import shlex
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import typer

from qregime.cli.display import note, show_json, show_table
from qregime.regime.base.errors import QregimeError
from qregime.settings import load_settings
from qregime.store import backups, keys, schema
from qregime.store.database import STALE_SECONDS, Database
from qregime.store.migrate import open_database


def migrate() -> None:
    note(f"{_database().name} is up to date.")


def create_key(scope: keys.Scope, name: str, days: float | None) -> None:
    with _database().transaction() as connection:
        first = not keys.keys_by_digest(connection)
        key, secret = keys.create_key(connection, scope, name, days)
    if first:
        time.sleep(STALE_SECONDS)  # until no process still lets callers in without one
    note(f"Created the {scope} key {key.id}. Keep it now: it cannot be shown again.")
    print(secret)


def list_keys(as_json: bool) -> None:
    with _database().transaction() as connection:
        known = list(keys.keys_by_digest(connection).values())
    if as_json:
        show_json([key.model_dump(mode="json") for key in known])
        return
    rows = (
        [
            key.id,
            key.scope,
            key.name,
            "valid" if key.valid else "revoked" if key.revoked_at else "expired",
            *(f"{at:%Y-%m-%d %H:%M}" if at else "" for at in (key.created_at, key.revoked_at, key.expires_at)),
        ]
        for key in known
    )
    show_table(
        ["Id", "Scope", "Name", "Status", "Created (UTC)", "Revoked (UTC)", "Expires (UTC)"],
        rows,
        "There are no keys yet.",
    )


def revoke_key(key_id: str) -> None:
    with _database().transaction() as connection:
        keys.revoke_key(connection, key_id)
    time.sleep(STALE_SECONDS)  # until it is true of every process
    note(f"Revoked the key {key_id}.")


def back_up(target: Path) -> None:
    database, file = _sqlite("pg_dump --format custom --file", target)
    try:
        with closing(database):
            kept = backups.back_up(database, file, target)
    except sqlite3.Error as error:
        raise QregimeError.at("database_unavailable", str(target), f"No backup was made: {error}.") from None
    note(
        f"Saved {target}, with {backups.contents(target, str(target))}."
        + (f" The file that was there is {kept}." if kept else "")
    )


def restore(source: Path, *, sure: bool, migrate: bool) -> None:
    _, file = _sqlite("pg_restore --clean --if-exists --single-transaction", source)
    note(f"{source} has {(held := backups.contents(source, str(source)))}.")
    if ", 0 keys" in held:
        note("WARNING: with no keys, a service on loopback admits anyone. Run `qregime keys create` afterwards.")
    if not sure and not (sys.stdin.isatty() and typer.confirm("Replace the database with it?", err=True)):
        raise QregimeError.at("invalid_request", "--yes", "Nothing was changed. Give --yes to replace the database.")
    try:
        restored = backups.restore(file, source, migrate=migrate)
    except sqlite3.Error as error:
        raise QregimeError.at("database_unavailable", str(file), f"Nothing was restored: {error}.") from None
    time.sleep(STALE_SECONDS)  # until every process has seen it
    if restored.kept:
        note(f"Restored. The database that it replaced is {restored.kept}.")
    else:
        note("Restored. THERE WAS NO DATABASE HERE: is this the service's folder?")
    if not restored.in_place:
        note("WARNING: RESTART EVERY PROCESS NOW. One that is running still uses the damaged file, and its keys.")
    if not restored.revocations_known:
        note("WARNING: a key that was revoked since the backup works again. Check `qregime keys list`, and revoke it.")


def _database() -> Database:
    database = open_database(load_settings().database_url)
    note(f"Database: {database.name}")
    if database.opened_at is None:
        note(
            "WARNING: CREATED A NEW, EMPTY DATABASE. That is right for a first start. If a service is running already, "
            "it uses another, and this command does nothing for it: run it in its folder, or set QREGIME_DATABASE_URL."
        )
    elif database.opened_at != schema.REVISION:
        note(f"Migrated it from schema {database.opened_at} to {schema.REVISION}. Earlier releases no longer open it.")
    return database


def _sqlite(program: str, other: Path) -> tuple[Database, Path]:
    """Neither made nor migrated. For PostgreSQL, it says how to run its own `program`."""
    database = Database(load_settings().database_url)
    note(f"Database: {database.name}")
    if database.file is None:
        address = database.engine.url._replace(drivername="postgresql", password=None).difference_update_query(
            ["password"]
        )
        line = f"{program} {shlex.quote(str(other))} --dbname {shlex.quote(str(address))}"
        raise QregimeError.at(
            "invalid_request", "QREGIME_DATABASE_URL", f"On PostgreSQL, run `{line}`, with any password in PGPASSWORD."
        )
    return database, database.file
