"""A worker process: takes jobs from the DBOS queue, and returns dead workers' jobs to it."""

import os
import signal
import threading
import time
import uuid
from contextlib import suppress
from typing import NoReturn

from dbos import DBOS, DBOSPortableJSONSerializer

from qregime.jobs.isolation import warm_up
from qregime.jobs.queue import APPLICATION, APPLICATION_VERSION, QUEUE, STEP, WORKFLOW
from qregime.jobs.runner import Runner
from qregime.logs import fields, log
from qregime.regime.errors import QregimeError
from qregime.settings import Settings
from qregime.store import jobs, workers
from qregime.store.database import Database

_BEAT_SECONDS = 0.5
_POLL_SECONDS = 0.1


def run_worker(database: Database, settings: Settings) -> NoReturn:
    """Work until SIGTERM or SIGINT."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    warm_up()
    worker_id, runner = str(uuid.uuid4()), Runner(database, settings)
    heartbeat = _Heartbeat(database, worker_id, settings.worker_timeout_seconds)
    heartbeat.beat()  # before taking a job, or others would think its holder dead
    _launch(database, settings, worker_id, runner)
    log.info("worker started", extra=fields(worker_id=worker_id, pid=os.getpid()))
    threading.Thread(target=heartbeat.recover_until, args=(stop,), daemon=True).start()
    while not stop.is_set():
        time.sleep(_BEAT_SECONDS)
        heartbeat.beat()

    with suppress(QregimeError), database.transaction() as connection:
        runner.stop(connection)
        workers.sign_off(connection, worker_id)
    log.info("worker stopped", extra=fields(worker_id=worker_id))
    # An orderly exit would let DBOS record the interrupted workflows as finished. They must stay pending.
    os._exit(0)


def _launch(database: Database, settings: Settings, worker_id: str, runner: Runner) -> None:
    DBOS(
        config={
            "name": APPLICATION,
            "application_version": APPLICATION_VERSION,
            "executor_id": worker_id,
            "system_database_engine": Database(database.url).engine,
            "serializer": DBOSPortableJSONSerializer(),
            "run_migrations": False,
            "log_level": "WARNING",
        }
    )

    @DBOS.step(name=STEP)
    def run_fit(job_id: str) -> None:
        runner.run(job_id)

    # The runner counts attempts itself: if DBOS gave up, no code of ours would run to delete the job's data.
    @DBOS.workflow(name=WORKFLOW, max_recovery_attempts=None)
    def fit(job_id: str) -> None:
        run_fit(job_id)

    DBOS.launch()
    DBOS.register_queue(
        QUEUE,
        worker_concurrency=settings.worker_concurrency,
        polling_interval_sec=_POLL_SECONDS,
        on_conflict="always_update",
    )


class _Heartbeat:
    """DBOS does not notice a dead worker, so workers watch each other."""

    def __init__(self, database: Database, worker_id: str, timeout: float) -> None:
        self._database = database
        self._worker_id = worker_id
        self._timeout = timeout
        self._last = self._steady_since = -float("inf")

    def beat(self) -> None:
        with suppress(QregimeError):
            with self._database.transaction() as connection:
                workers.beat(connection, self._worker_id, self._timeout)
            now = time.monotonic()
            if now - self._last > self._timeout / 2:
                self._steady_since = now
            self._last = now

    def recover_until(self, stop: threading.Event) -> None:
        while not stop.wait(2 * _BEAT_SECONDS):
            # After an outage everyone looks dead, so give the others a whole timeout to be heard again.
            now = time.monotonic()
            if now - self._steady_since > self._timeout and now - self._last < self._timeout / 2:
                try:
                    self._recover()
                except Exception:
                    log.exception("could not look for abandoned jobs")

    def _recover(self) -> None:
        with self._database.transaction() as connection:
            unfinished = jobs.unfinished_ids(connection)
        if not unfinished:
            return
        held = DBOS.list_workflows(workflow_ids=unfinished, status="PENDING", load_input=False, load_output=False)
        with self._database.transaction() as connection:
            dead = {workflow.executor_id or "" for workflow in held} - workers.live_ids(connection)
        if dead:
            log.warning("recovering the jobs of dead workers", extra=fields(worker_ids=sorted(dead)))
            DBOS.recover_workflows(sorted(dead))
