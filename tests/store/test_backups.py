import sqlite3
from contextlib import closing

import pytest

from qregime.store import backups, keys
from qregime.store.database import Database, revision
from qregime.store.migrate import open_database
from tests.support.data import refused
from tests.support.service import Site


@pytest.fixture
def database(tmp_path):
    with closing(open_database(f"sqlite:///{tmp_path}/qregime.db")) as opened:
        with opened.transaction() as connection:
            keys.create_key(connection, "admin", "first")
        yield opened


def known(database):
    with database.transaction() as connection:
        return {key.name: key.valid for key in keys.keys_by_digest(connection).values()}, revision(connection)


def test_a_restore_keeps_what_it_replaces_and_every_revocation(database, tmp_path):
    backup = tmp_path / "backup.db"
    assert (
        backups.back_up(database, database.file, backup),
        backups.back_up(database, database.file, backup).name,
    ) == (None, "backup.db.previous")
    revisions = {known(database)[1]}
    with database.transaction() as connection:
        keys.revoke_key(connection, next(iter(keys.keys_by_digest(connection).values())).id)
        keys.create_key(connection, "fit", "second")
    revisions.add(known(database)[1])

    kept = backups.restore(database.file, backup)

    assert known(database)[0] == {"first": False} and known(database)[1] not in revisions
    with closing(Database(f"sqlite:///{kept}")) as replaced:
        assert known(replaced)[0] == {"first": False, "second": True}
    assert {oct(each.stat().st_mode)[-3:] for each in tmp_path.iterdir()} == {"600"}


def test_what_is_no_sound_backup_changes_nothing(database, tmp_path):
    backups.back_up(database, database.file, tmp_path / "good")
    (tmp_path / "empty").touch()
    (tmp_path / "cut").write_bytes((tmp_path / "good").read_bytes()[:-5000])
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE t (x)")
    for name in ("absent", "empty", "cut", "other"):
        with refused("invalid_setting", str(tmp_path / name), "Nothing was changed"):
            backups.restore(database.file, tmp_path / name)
    with refused("invalid_request", str(database.file), "itself"):
        backups.back_up(database, database.file, database.file)
    assert (known(database)[0], (tmp_path / "absent").exists()) == ({"first": True}, False)


def test_a_damaged_database_can_be_restored_over(database, tmp_path):
    backups.back_up(database, database.file, tmp_path / "good")
    database.close()
    database.file.write_bytes(b"rubbish" * 1000)
    assert backups.restore(database.file, tmp_path / "good").read_bytes().startswith(b"rubbish")
    assert known(database)[0] == {"first": True}


@pytest.mark.slow
def test_the_commands_name_their_database_and_say_when_they_make_one(tmp_path):
    site = Site(tmp_path, "sqlite:///qregime.db")
    assert (site.run("backup", "b.db").returncode, list(tmp_path.iterdir())) == (1, [])
    first, second = (site.run("keys", "create", "--scope", "fit").stderr for _ in range(2))
    assert "CREATED A NEW" in first and "CREATED" not in second and str(tmp_path / "qregime.db") in second
    assert "2 keys" in site.run("backup", "b.db").stderr
    assert "--yes" in site.run("restore", "b.db", input="").stderr
    assert "Restored" in site.run("restore", "b.db", "--yes").stderr
    advice = Site(tmp_path, "postgresql://me:secret@127.0.0.1/db").run("backup", "b.dump").stderr
    assert (
        "pg_dump --format custom --file b.dump --dbname postgresql://me@127.0.0.1/db" in advice
        and "secret" not in advice
    )
