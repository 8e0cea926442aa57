"""Backups of a SQLite database. Each side is checked before anything is replaced, and what is replaced is kept."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from qregime.regime.base.errors import QregimeError
from qregime.store import audit, keys, schema
from qregime.store.database import Database, lock_catalog, schema_revision
from qregime.store.migrate import keep_private, open_database

_DATABASE = "QREGIME_DATABASE_URL"


def contents(file: Path, location: str) -> str:
    """What a sound qregime database holds, in words. Anything else is refused."""
    if not file.is_file():
        advice = " Run this in the service's folder, or set its address." * (location == _DATABASE)
        raise QregimeError.at("invalid_setting", location, f"There is no file {file}.{advice} Nothing was changed.")
    try:
        with _opened(file) as connection:
            [(revision,)] = connection.execute("SELECT version_num FROM alembic_version")
            counts = {
                name: connection.execute(f"SELECT count(*) FROM {name}").fetchone()[0]
                for name in ("models", "keys", "bindings", "jobs")
            }
            sound = connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    except (sqlite3.Error, ValueError):
        sound = False
    if not sound:
        raise QregimeError.at(
            "invalid_setting", location, f"{file} is no qregime database, or it is damaged. Nothing was changed."
        )
    if revision > schema.REVISION:
        raise QregimeError.at("database_version", location, f"{file} is from a later release. Upgrade qregime.")
    return ", ".join(f"{count:,} {name[:-1] if count == 1 else name}" for name, count in counts.items())


def back_up(database: Database, file: Path, target: Path) -> Path | None:
    """The service may be running. Returns where an earlier file of that name was kept."""
    contents(file, _DATABASE)
    _check_apart(file, target)
    with TemporaryDirectory(dir=target.parent, prefix=".qregime-") as folder:
        _copy(file, fresh := Path(folder, "backup"))
        contents(fresh, str(target))
        if kept := target.with_name(f"{target.name}.previous") if target.exists() else None:
            target.replace(kept)
        fresh.replace(target)
    with suppress(QregimeError), database.transaction() as connection:
        if schema_revision(connection) == schema.REVISION:  # a backup before an upgrade must not migrate
            audit.record_command(connection, "backup_made", target.name)
    return kept


def restore(file: Path, source: Path) -> Path | None:
    """Returns where the database that it replaced was kept. A key that was revoked there stays revoked."""
    contents(source, str(source))
    _check_apart(file, source)
    with TemporaryDirectory(dir=file.parent, prefix=".qregime-") as folder:
        _copy(source, fresh := Path(folder, "restored"))
        kept, revoked = _set_aside(file)
        with closing(open_database(f"sqlite:///{fresh}")) as restored, restored.transaction() as connection:
            lock_catalog(connection)
            for key in keys.keys_by_digest(connection).values():
                if key.id in revoked:
                    keys.revoke_key(connection, key.id)
            audit.record_command(connection, "backup_restored", source.name)
        keep_private(file)
        # Through SQLite's own locks and log, so that a running service sees all of it or none.
        with _opened(fresh) as ours, _opened(file) as theirs:
            ours.backup(theirs)
    return kept


def _set_aside(file: Path) -> tuple[Path | None, set[str]]:
    """With the ids of its revoked keys."""
    if not file.exists():
        return None, set()
    kept = file.with_name(f"{file.name}.before-restore-{schema.now():%Y%m%dT%H%M%S%f}")
    try:
        _copy(file, kept)
        with _opened(kept) as connection:
            return kept, {each for (each,) in connection.execute("SELECT id FROM keys WHERE revoked_at IS NOT NULL")}
    except sqlite3.Error as error:
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            raise QregimeError.at(
                "database_unavailable", _DATABASE, f"Cannot keep a copy of {file}: {error}."
            ) from None
    for suffix in ("", "-wal", "-shm"):  # it is damaged, so it is kept as it is
        with suppress(FileNotFoundError):
            shutil.move(f"{file}{suffix}", f"{kept}{suffix}")
    return kept, set()


def _copy(source: Path, target: Path) -> None:
    """Without free pages, which could hold deleted rows."""
    keep_private(target)
    with _opened(source) as connection:
        connection.execute("VACUUM INTO ?", [str(target)])
    descriptor = os.open(target, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def _check_apart(file: Path, other: Path) -> None:
    if other.is_dir() or not other.parent.is_dir():
        raise QregimeError.at("invalid_request", str(other), "Must be a file in a folder that exists.")
    if str(other.resolve()).removesuffix("-wal").removesuffix("-shm") == str(file.resolve()):
        raise QregimeError.at("invalid_request", str(other), "Is the database itself.")


@contextmanager
def _opened(file: Path) -> Iterator[sqlite3.Connection]:
    """One that is not there is not made."""
    with closing(sqlite3.connect(f"{file.absolute().as_uri()}?mode=rw", uri=True, timeout=30)) as connection:
        yield connection
