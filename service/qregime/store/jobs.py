"""Fit jobs. This table, not the queue, says what state a job is in; every change to it is conditional on that state."""

import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any, Literal

import sqlalchemy as sa
from pydantic import field_validator

from qregime.problems import Problem
from qregime.regime.base.document import Document
from qregime.regime.base.errors import QregimeError
from qregime.regime.model.stored import FittedRegime
from qregime.store import audit, models, schema, workers
from qregime.store.database import page

_table = schema.jobs
_UNFINISHED = ("queued", "running")
_unfinished = _table.c.status.in_(_UNFINISHED)


class Job(Document):
    """A fit that runs in the background."""

    id: str
    """Its address under /jobs."""
    name: str
    """The name that its model gets."""
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"]
    """The last three are final."""
    progress: float
    """From 0 to 1."""
    model_id: str | None
    """The model, once it has succeeded."""
    error: Problem | None
    """Why, if it has failed."""
    created_at: datetime
    """When it was accepted."""
    finished_at: datetime | None
    """When it ended."""

    @field_validator("error", mode="before")
    @classmethod
    def _from_column(cls, value: object) -> object:
        return Problem.model_validate_json(value) if isinstance(value, str) else value

    @property
    def ended(self) -> bool:
        return self.status not in _UNFINISHED


@dataclass(frozen=True)
class NewJob:
    name: str
    spec: str
    key_id: str | None
    idempotency_digest: str | None
    request_digest: str
    file_sha256: str | None


@dataclass(frozen=True)
class Attempt:
    number: int
    spec: str
    file_sha256: str | None


_jobs = sa.select(*(_table.c[field] for field in Job.model_fields))


def add_job(connection: sa.Connection, new: NewJob, data: Sequence[bytes]) -> Job:
    """Raises IntegrityError if another job has its idempotency digest."""
    job_id = str(uuid.uuid4())
    state = {"id": job_id, "status": "queued", "progress": 0.0, "attempts": 0, "guard": 0, "created_at": schema.now()}
    connection.execute(sa.insert(_table), asdict(new) | state)
    for position, chunk in enumerate(data):
        connection.execute(sa.insert(schema.job_data), {"job_id": job_id, "position": position, "chunk": chunk})
    audit.record(connection, "job_submitted", new.key_id, job_id)
    return find_job(connection, job_id)


def find_job(connection: sa.Connection, job_id: str) -> Job:
    row = connection.execute(_jobs.where(_table.c.id == job_id)).mappings().first() if job_id.isprintable() else None
    if row is None:
        raise QregimeError.at("not_found", "id", "There is no job with this id.")
    return Job(**row)


def find_repeat(connection: sa.Connection, idempotency_digest: str | None, request_digest: str) -> Job | None:
    """The job that the same Idempotency-Key has already made."""
    query = sa.select(_table.c.id, _table.c.request_digest).where(_table.c.idempotency_digest == idempotency_digest)
    if idempotency_digest is None or (row := connection.execute(query).first()) is None:
        return None
    if row.request_digest != request_digest:
        raise QregimeError.at("idempotency_key_reused", "Idempotency-Key", "Was used before with another request.")
    return find_job(connection, row.id)


def list_jobs(connection: sa.Connection, limit: int, offset: int) -> tuple[list[Job], int]:
    rows, total = page(connection, _jobs.order_by(_table.c.created_at.desc(), _table.c.id), limit, offset)
    return [Job(**row) for row in rows], total


def unfinished_ids(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(_table.c.id).where(_unfinished)))


def count_by_status(connection: sa.Connection) -> dict[str, int]:
    rows = connection.execute(sa.select(_table.c.status, sa.func.count()).group_by(_table.c.status))
    return {row[0]: row[1] for row in rows}


def longest_wait(connection: sa.Connection) -> float:
    """In seconds, among the jobs that are queued."""
    oldest = connection.scalar(sa.select(sa.func.min(_table.c.created_at)).where(_table.c.status == "queued"))
    return max((schema.now() - oldest).total_seconds(), 0.0) if oldest else 0.0


def expire(connection: sa.Connection, seconds: float) -> int:
    """Fail the jobs that have waited longer, and count them. One whose worker died is still marked as running."""
    waiting = _table.c.status == "queued" if workers.live_ids(connection) else _unfinished
    overdue = sa.select(_table.c.id).where(waiting, _table.c.created_at < schema.now() - timedelta(seconds=seconds))
    message = f"No worker took it within {seconds:g} s (the limit max_queued_seconds). Its rows were deleted."
    for job_id in (expired := list(connection.scalars(overdue.with_for_update(skip_locked=True)))):
        fail(connection, job_id, QregimeError.at("timed_out", "job", message))
    return len(expired)


def fit_times(connection: sa.Connection, bounds: Sequence[float]) -> tuple[float, list[int]]:
    """The total seconds of the fits that succeeded, and how many took at most each bound."""
    seconds = _table.c.fit_seconds
    total, *counts = connection.execute(
        sa.select(sa.func.sum(seconds), *(sa.func.count().filter(seconds <= bound) for bound in bounds))
    ).one()
    return total or 0.0, counts


def start_attempt(connection: sa.Connection, job_id: str) -> Attempt | None:
    """None if the job has ended."""
    row = _update(connection, job_id, status="running", attempts=_table.c.attempts + 1, guard=_table.c.guard + 1)
    return None if row is None else Attempt(row.attempts, row.spec, row.file_sha256)


def hand_back(connection: sa.Connection, job_id: str) -> None:
    """For a worker that is asked to stop: the interrupted attempt is not held against the job."""
    _update(connection, job_id, status="queued", attempts=_table.c.attempts - 1, guard=_table.c.guard - 1)


def load_data(connection: sa.Connection, job_id: str) -> list[bytes]:
    data = schema.job_data.c
    return list(connection.scalars(sa.select(data.chunk).where(data.job_id == job_id).order_by(data.position)))


def report_progress(connection: sa.Connection, job_id: str, progress: float) -> bool:
    """Whether the job is still wanted. Progress never falls, even when a fit starts again."""
    highest = sa.case((_table.c.progress < progress, progress), else_=_table.c.progress)
    return _update(connection, job_id, progress=highest) is not None


def succeed(
    connection: sa.Connection, job_id: str, regime: FittedRegime, seconds: float, *, activate: bool = True
) -> str | None:
    """Store the model, unless the job has ended meanwhile: a job that runs twice still gives one."""
    row = _end(connection, job_id, status="succeeded", progress=1.0, fit_seconds=seconds)
    if row is None:
        return None
    model = models.add_model(connection, row.name, regime, "model_fitted", row.key_id, activate=activate)
    connection.execute(sa.update(_table).where(_table.c.id == job_id).values(model_id=model.id))
    return model.id


def fail(connection: sa.Connection, job_id: str, error: QregimeError) -> None:
    _end(connection, job_id, status="failed", guard=-1, error=Problem.of(error).model_dump_json())


def cancel(connection: sa.Connection, job_id: str, key_id: str | None) -> Job:
    if _end(connection, find_job(connection, job_id).id, status="cancelled"):
        audit.record(connection, "job_cancelled", key_id, job_id)
    job = find_job(connection, job_id)
    if job.status != "cancelled":
        raise QregimeError.at("job_ended", "id", f"The job has already {job.status}.")
    return job


def _end(connection: sa.Connection, job_id: str, **values: object) -> sa.Row[Any] | None:
    row = _update(connection, job_id, finished_at=schema.now(), **values)
    connection.execute(sa.delete(schema.job_data).where(schema.job_data.c.job_id == job_id))
    return row


def _update(connection: sa.Connection, job_id: str, **values: object) -> sa.Row[Any] | None:
    statement = sa.update(_table).where(_table.c.id == job_id, _unfinished).values(**values).returning(_table)
    return connection.execute(statement).first()
