"""Accepting and cancelling jobs: the side of the queue that runs none."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import sqlalchemy as sa
from dbos import DBOSClient, DBOSPortableJSONSerializer, EnqueueOptions

from qregime.jobs.isolation import run_isolated
from qregime.jobs.messages import CHUNK, FitOrder, Preparation
from qregime.regime.base.errors import QregimeError
from qregime.settings import Settings
from qregime.store import jobs
from qregime.store.database import Database
from qregime.store.jobs import Job, NewJob
from qregime.store.keys import digest
from qregime.tables.options import ReadOptions

# Stored with every queued job. If one of the names changes, jobs accepted before the change never run.
APPLICATION = "qregime"
APPLICATION_VERSION = "2"
"""A worker is given only the entries of its own version, so it rises with the format of a job."""
EARLIER_VERSIONS = ("1",)
"""Workers queue these jobs again under their own."""
QUEUE = "fits"
WORKFLOW = "fit"
STEP = "run_fit"


@dataclass
class Submission:
    content: BinaryIO
    """A table or, if there is no `order`, a whole JSON request."""
    order: FitOrder | None
    options: ReadOptions
    key_id: str | None
    idempotency_key: str | None
    _storing: threading.Lock = field(default_factory=threading.Lock)
    _stored: Job | None = None
    _abandoned: bool = False

    def abandon(self) -> Job | None:
        """For a caller who will be told to try again: from now on it is not stored. Returns its job if it was."""
        with self._storing:
            self._abandoned = True
            return self._stored

    def check_wanted(self, progress: float = 0.0) -> None:
        if self._abandoned:
            raise QregimeError.at("unavailable", "service", "Is stopping. Try again shortly.")

    def store(self, enqueue: Callable[[], Job]) -> Job:
        with self._storing:
            self.check_wanted()
            self._stored = enqueue()
            return self._stored

    def chunks(self) -> Iterator[bytes]:
        self.content.seek(0)
        return iter(lambda: self.content.read(CHUNK), b"")

    def sha256(self) -> str:
        hashed = hashlib.sha256()
        for chunk in self.chunks():
            hashed.update(chunk)
        return hashed.hexdigest()


class JobQueue:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self._client = DBOSClient(
            system_database_engine=database.engine,
            serializer=DBOSPortableJSONSerializer(),
            application_name=APPLICATION,
            lazy=True,
            retry_connection_errors=False,
        )

    def submit(self, submission: Submission) -> Job:
        """Check the fit as far as the point estimate, then commit the job, its data and its queue entry together."""
        content_digest = submission.sha256()
        preparation = Preparation(order=submission.order, options=submission.options, limits=self._settings.limits)
        request_digest = digest(content_digest + preparation.model_dump_json(exclude={"limits"}, exclude_defaults=True))
        key = submission.idempotency_key
        idempotency_digest = None if key is None else digest(f"{submission.key_id} {key}")
        with self._database.transaction() as connection:
            if repeat := jobs.find_repeat(connection, idempotency_digest, request_digest):
                return repeat
            self._check_room(connection, 1)

        header, *data = run_isolated(
            "prepare", preparation.model_dump_json(), submission.chunks(), self._settings, submission.check_wanted
        )
        order = FitOrder.model_validate_json(header)
        new = NewJob(
            name=order.name,
            spec=order.spec.model_dump_json(),
            key_id=submission.key_id,
            idempotency_digest=idempotency_digest,
            request_digest=request_digest,
            file_sha256=content_digest if submission.order else None,
        )
        try:
            return submission.store(lambda: self._enqueue(new, data))
        except sa.exc.IntegrityError:
            with self._database.transaction() as connection:
                if repeat := jobs.find_repeat(connection, idempotency_digest, request_digest):
                    return repeat
            raise

    def cancel(self, job_id: str, key_id: str | None) -> Job:
        """The worker that has the job, or later takes it, finds it ended and lets it go."""
        with self._database.transaction() as connection:
            job = jobs.cancel(connection, job_id, key_id)
        self._database.scrub()
        return job

    def requeue(self, job_id: str) -> None:
        """Replace an entry that DBOS will not run again."""
        self._client.delete_workflow(job_id)
        self._client.enqueue(_entry(job_id), job_id)

    def _enqueue(self, new: NewJob, data: list[bytes]) -> Job:
        with self._database.transaction() as connection:
            job = jobs.add_job(connection, new, data)
            self._check_room(connection, 0)
            self._client.enqueue_in_transaction(connection, _entry(job.id), job.id)
        return job

    def _check_room(self, connection: sa.Connection, more: int) -> None:
        if len(jobs.unfinished_ids(connection)) + more > (most := self._settings.max_queued_jobs):
            message = f"{most:,} jobs are waiting or running (the limit max_queued_jobs). Try again later."
            raise QregimeError.at("queue_full", "jobs", message)


def _entry(job_id: str) -> EnqueueOptions:
    return {"workflow_name": WORKFLOW, "queue_name": QUEUE, "workflow_id": job_id, "app_version": APPLICATION_VERSION}
