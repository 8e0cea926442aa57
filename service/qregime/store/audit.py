"""Which key did what, and when. An event is written in the transaction of the change it records."""

import getpass
import os
import socket
from datetime import datetime
from typing import Literal, TypeAlias

import sqlalchemy as sa

from qregime.regime.base.document import Document
from qregime.store import schema
from qregime.store.database import page

Action: TypeAlias = Literal[
    "job_submitted",
    "job_cancelled",
    "model_fitted",
    "model_imported",
    "model_activated",
    "model_retired",
    "model_deleted",
    "model_exported",
    "binding_put",
    "binding_deleted",
    "key_created",
    "key_revoked",
    "backup_made",
    "backup_restored",
]


class AuditEvent(Document):
    """One change."""

    id: int
    """Rises with time."""
    at: datetime
    """When."""
    action: str
    """`model_fitted`, `model_imported`, `model_activated`, `model_retired`, `model_deleted`, `model_exported`,
    `job_submitted`, `job_cancelled`, `binding_put`, `binding_deleted`, `key_created`, `key_revoked`, `backup_made` or
    `backup_restored`."""
    key_id: str | None
    """The key that did it; null for the command line, and for a service without keys."""
    key_name: str | None
    """That key's name."""
    actor: str | None = None
    """For the command line: the system's user and host."""
    subject: str
    """What it was done to: a model's name and version, or the id of a job, binding or key, or a backup's file."""
    model_id: str | None
    """The model concerned, if any."""


def record(
    connection: sa.Connection, action: Action, key_id: str | None, subject: str, model_id: str | None = None
) -> None:
    event = {"at": schema.now(), "action": action, "key_id": key_id, "subject": subject, "model_id": model_id}
    connection.execute(sa.insert(schema.audit), event)


def record_command(connection: sa.Connection, action: Action, subject: str) -> None:
    """Of one that works directly on the database."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = str(os.getuid())
    event = {"at": schema.now(), "action": action, "actor": f"{user}@{socket.gethostname()}", "subject": subject}
    connection.execute(sa.insert(schema.audit), event)


def list_events(connection: sa.Connection, limit: int, offset: int) -> tuple[list[AuditEvent], int]:
    query = (
        sa.select(schema.audit, schema.keys.c.name.label("key_name"))
        .outerjoin(schema.keys, schema.keys.c.id == schema.audit.c.key_id)
        .order_by(schema.audit.c.id.desc())
    )
    rows, total = page(connection, query, limit, offset)
    return [AuditEvent(**row) for row in rows], total
