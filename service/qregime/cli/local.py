"""The commands that work directly on the database."""

import time

from qregime.cli.display import note, show_json, show_table
from qregime.settings import load_settings
from qregime.store import keys
from qregime.store.database import STALE_SECONDS, Database
from qregime.store.migrate import open_database


def migrate() -> None:
    note(f"{_database().name} is up to date.")


def create_key(scope: keys.Scope, name: str) -> None:
    with _database().transaction() as connection:
        first = not keys.keys_by_digest(connection)
        key, secret = keys.create_key(connection, scope, name)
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
            *(f"{at:%Y-%m-%d %H:%M}" if at else "" for at in (key.created_at, key.revoked_at)),
        ]
        for key in known
    )
    show_table(["Id", "Scope", "Name", "Created (UTC)", "Revoked (UTC)"], rows, "There are no keys yet.")


def revoke_key(key_id: str) -> None:
    with _database().transaction() as connection:
        keys.revoke_key(connection, key_id)
    time.sleep(STALE_SECONDS)  # until it is true of every process
    note(f"Revoked the key {key_id}.")


def _database() -> Database:
    return open_database(load_settings().database_url)
