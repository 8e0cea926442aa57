"""Backups of a SQLite database. Each side is checked before anything is replaced, and what is replaced is kept."""

import glob
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from qregime.regime.base.errors import QregimeError
from qregime.store import audit, keys, schema
from qregime.store.database import Database, lock_catalog, schema_revision
from qregime.store.migrate import keep_private, open_database

_DATABASE = "QREGIME_DATABASE_URL"
_ASIDE = ".before-restore-"
_NOTHING = "0 models, 0 keys, 0 bindings, 0 jobs"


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
    if contents(file, _DATABASE) == _NOTHING and target.is_file():
        message = f"{file} is empty, so it does not replace {target}. Is this the service's folder?"
        raise QregimeError.at("invalid_setting", _DATABASE, message)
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


@dataclass(frozen=True)
class Restored:
    kept: Path | None
    """Where the database that it replaced is."""
    revocations_known: bool
    """Whether that one's revoked keys could be read, so that they stay revoked."""
    in_place: bool
    """Otherwise a running service still has the old file open."""


def restore(file: Path, source: Path, *, migrate: bool = True) -> Restored:
    contents(source, str(source))
    _check_apart(file, source)
    with TemporaryDirectory(dir=file.parent, prefix=".qregime-") as folder:
        _copy(source, fresh := Path(folder, "restored"))
        kept = _set_aside(file)
        # An earlier restore may have put back a database that had never heard of a key.
        revoked = {each: _revoked_in(each) for each in file.parent.glob(f"{glob.escape(file.name)}{_ASIDE}*[0-9]")}
        opener = open_database if migrate else Database
        with closing(opener(f"sqlite:///{fresh}")) as restored, restored.transaction() as connection:
            lock_catalog(connection)
            keys.revoke_again(connection, {key for each in revoked.values() for key in each or ()})
            if schema_revision(connection) == schema.REVISION:
                audit.record_command(connection, "backup_restored", source.name)
        return Restored(kept, not kept or revoked[kept] is not None, _put_in_place(fresh, file))


def _set_aside(file: Path) -> Path | None:
    if not file.exists():
        return None
    kept = file.with_name(f"{file.name}{_ASIDE}{schema.now():%Y%m%dT%H%M%S%f}")
    try:
        _copy(file, kept)
    except (sqlite3.Error, ValueError) as error:
        if not _is_damage(error):
            message = f"Cannot keep a copy of {file}: {error}."
            raise QregimeError.at("database_unavailable", _DATABASE, message) from None
        for suffix in ("", "-wal"):  # so it is kept as it is
            with suppress(FileNotFoundError):
                shutil.copy(f"{file}{suffix}", f"{kept}{suffix}")
    return kept


def _revoked_in(file: Path) -> set[str] | None:
    """None if the keys cannot be read."""
    with suppress(sqlite3.Error, ValueError), _opened(file) as connection:
        return {each for (each,) in connection.execute("SELECT id FROM keys WHERE revoked_at IS NOT NULL")}
    return None


def _put_in_place(fresh: Path, file: Path) -> bool:
    """Through SQLite's own locks and log, so that a running service sees all of it or none. False if the file was too
    damaged for that, and is now another."""
    keep_private(file)
    try:
        with _opened(fresh) as ours, _opened(file) as theirs:
            ours.backup(theirs)
    except (sqlite3.Error, ValueError) as error:
        if not _is_damage(error):
            raise
        for suffix in ("-wal", "-shm"):
            Path(f"{file}{suffix}").unlink(missing_ok=True)
        fresh.replace(file)
        return False
    return True


def _is_damage(error: sqlite3.Error | ValueError) -> bool:
    if isinstance(error, ValueError):  # SQLite's message quotes a damaged schema, which is then no UTF-8
        return True
    return error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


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
