"""A worker's rounds: it shows that it is alive, and clears up after jobs that others have ended or abandoned.

DBOS notices neither a dead worker nor a workflow that it has lost.
"""

import threading
import time
from collections.abc import Collection
from contextlib import suppress

from dbos import DBOS

from qregime.jobs.queue import EARLIER_VERSIONS, JobQueue
from qregime.logs import fields, log
from qregime.regime.base.errors import QregimeError
from qregime.settings import Settings
from qregime.store import jobs, schema, workers
from qregime.store.database import Database, schema_revision

BEAT_SECONDS = 0.5
_LIVE = ["ENQUEUED", "PENDING"]


class Watch:
    def __init__(self, database: Database, settings: Settings, worker_id: str, held: Collection[str]) -> None:
        """`held` is kept up to date with the jobs that this worker is seeing to."""
        self._database = database
        self._queue = JobQueue(database, settings)
        self._timeout = settings.worker_timeout_seconds
        self._worker_id = worker_id
        self._held = held
        self._last_beat = self._steady_since = -float("inf")
        self._stranded_since: dict[str, float] = {}

    def beat(self) -> bool:
        """False once a later release has migrated the database."""
        with suppress(QregimeError):
            with self._database.transaction() as connection:
                if schema_revision(connection) != schema.REVISION:
                    return False
                workers.beat(connection, self._worker_id, self._timeout)
            now = time.monotonic()
            if now - self._last_beat > self._timeout / 2:
                self._steady_since = now
            self._last_beat = now
        return True

    def patrol_until(self, stop: threading.Event) -> None:
        while not stop.wait(2 * BEAT_SECONDS):
            try:
                self._database.scrub()
                self._adopt()
                # After an outage everyone looks dead, so give the others a whole timeout to be heard again.
                now = time.monotonic()
                if now - self._steady_since > self._timeout and now - self._last_beat < self._timeout / 2:
                    self._patrol(now)
            except Exception:
                log.warning("could not look for abandoned jobs", exc_info=True)

    def _adopt(self) -> None:
        """Queue an earlier release's jobs for this one's workers, unless one of its own is at work on them."""
        entries = DBOS.list_workflows(
            app_version=[*EARLIER_VERSIONS], status=_LIVE, load_input=False, load_output=False
        )
        with self._database.transaction() as connection:
            live = workers.live_ids(connection) if entries else set()
        for each in entries:
            if each.status == "ENQUEUED" or each.executor_id not in live:
                self._queue.requeue(each.workflow_id)

    def _patrol(self, now: float) -> None:
        with self._database.transaction() as connection:
            unfinished = jobs.unfinished_ids(connection)
        entries = (
            DBOS.list_workflows(workflow_ids=unfinished, status=_LIVE, load_input=False, load_output=False)
            if unfinished
            else []
        )
        holders = {each.workflow_id: each.executor_id or "" for each in entries if each.status == "PENDING"}
        with self._database.transaction() as connection:
            dead = sorted(set(holders.values()) - workers.live_ids(connection) - {self._worker_id})
        if dead:
            log.warning("recovering the jobs of dead workers", extra=fields(worker_ids=dead))
            DBOS.recover_workflows(dead)

        # A database error at the wrong moment can end a workflow, or leave it ours with no thread to run it.
        stranded = set(unfinished) - {each.workflow_id for each in entries}
        stranded |= {
            job_id for job_id, holder in holders.items() if holder == self._worker_id and job_id not in self._held
        }
        self._stranded_since = {job_id: self._stranded_since.get(job_id, now) for job_id in stranded}
        for job_id, since in self._stranded_since.items():
            if now - since > self._timeout:
                log.warning("queueing a stranded job again", extra=fields(job_id=job_id))
                self._queue.requeue(job_id)
                self._stranded_since[job_id] = now
