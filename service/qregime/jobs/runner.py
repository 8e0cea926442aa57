"""Takes one job to its end, whatever happens to the fit's process or the database."""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import sqlalchemy as sa

from qregime.jobs.isolation import run_isolated
from qregime.jobs.messages import Fitting
from qregime.logs import fields, log
from qregime.regime.base.errors import QregimeError, parse, unexpected
from qregime.regime.model.stored import FittedRegime
from qregime.regime.spec.fields import Spec
from qregime.settings import Settings
from qregime.store import jobs, schema
from qregime.store.database import Database, schema_revision

_T = TypeVar("_T")
_RETRY_SECONDS = 0.5


class Runner:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self.held: set[str] = set()
        """The jobs that this worker is seeing to."""
        self._attempting: set[str] = set()
        self._stopping = threading.Event()
        self.outdated = threading.Event()
        """Set on meeting a job of a later release. The worker must then stop."""

    def run(self, job_id: str) -> None:
        """The queue delivers at least once, so this may find the job ended, or another worker on it."""
        self.held.add(job_id)
        try:
            while attempt := self._persist(lambda connection: self._start(connection, job_id)):
                self._attempting.add(job_id)
                self._attempt(job_id, attempt)
        except QregimeError as error:
            if error.code == "database_version":
                log.error("a later release queued this job; handing it back", extra=fields(job_id=job_id))
                self.outdated.set()
                threading.Event().wait()  # for the exit, which leaves its entry to be recovered
            self._fail(job_id, error)
        except Exception:
            log.exception("a job failed unexpectedly", extra=fields(job_id=job_id))
            self._fail(job_id, unexpected())
        finally:
            self.held.discard(job_id)
            self._attempting.discard(job_id)

    def stop(self, connection: sa.Connection) -> None:
        """Give back the running jobs. The process must then exit, which leaves them to be recovered."""
        self._stopping.set()
        for job_id in list(self._attempting):
            jobs.hand_back(connection, job_id)

    def _start(self, connection: sa.Connection, job_id: str) -> jobs.Attempt | None:
        if schema_revision(connection) != schema.REVISION:
            raise QregimeError.at("database_version", "database", "A later release has migrated it.")
        return jobs.start_attempt(connection, job_id)

    def _attempt(self, job_id: str, attempt: jobs.Attempt) -> None:
        # The spec was accepted once, so whatever is wrong with it now is a field or an option of a later release.
        fitting = Fitting(spec=parse(Spec, attempt.spec, "database_version"), file_sha256=attempt.file_sha256)
        if attempt.number > (most := self._settings.max_attempts):
            message = f"The fit's process died {most} times (the limit max_attempts). It may be running out of memory."
            raise QregimeError.at("process_died", "data", message)
        log.info("fit started", extra=fields(job_id=job_id, attempt=attempt.number))
        data = self._persist(lambda connection: jobs.load_data(connection, job_id))
        if not data:
            return  # cancelled a moment ago
        started = time.monotonic()
        try:
            output = run_isolated(
                "fit", fitting.model_dump_json(), data, self._settings, lambda share: self._tick(job_id, share)
            )
        except QregimeError as error:
            if error.code == "unavailable":  # no fault of the job's: stop, which hands it back to a fresh worker
                os.kill(os.getpid(), signal.SIGTERM)
                self._stopping.wait()
            elif error.code not in ("process_died", "job_ended"):
                raise
            log.warning("fit interrupted", extra=fields(job_id=job_id, code=error.code))
            time.sleep(_RETRY_SECONDS)  # a signal to the whole group reaches the child before this worker stops
            return
        regime, seconds = FittedRegime.model_validate_json(b"".join(output)), time.monotonic() - started
        model_id = self._persist(
            lambda connection: jobs.succeed(
                connection, job_id, regime, seconds, activate=self._settings.activate_first_version
            )
        )
        log.info("fit finished", extra=fields(job_id=job_id, model_id=model_id, seconds=round(seconds, 3)))

    def _tick(self, job_id: str, progress: float) -> None:
        wanted = True
        with suppress(QregimeError), self._database.transaction() as connection:  # a fit goes on through an outage
            wanted = jobs.report_progress(connection, job_id, min(progress, 0.99))
        if not wanted:
            raise QregimeError.at("job_ended", "id", "The job has ended.")

    def _fail(self, job_id: str, error: QregimeError) -> None:
        self._persist(lambda connection: jobs.fail(connection, job_id, error))
        log.warning("fit failed", extra=fields(job_id=job_id, code=error.code))

    def _persist(self, change: Callable[[sa.Connection], _T]) -> _T:
        """Wait out an outage. Once the worker is stopping, wait for the exit instead."""
        while True:
            if not self._stopping.is_set():
                try:
                    with self._database.transaction() as connection:
                        return change(connection)
                except QregimeError as error:
                    if error.code != "database_unavailable":
                        raise
            time.sleep(_RETRY_SECONDS)
