"""1,000 jobs on 3 workers under random faults. `python -m benchmarks.kills` starts a PostgreSQL cluster of its own."""

import random
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import psycopg

from tests.support.jobs import fit_processes, lasting, read_only, throwaway_postgres
from tests.support.service import Site, eventually

JOBS, WORKERS, MOST_SECONDS = 1000, 3, 3000
FAULTS = {
    "worker killed": 5,
    "fit killed": 3,
    "API killed": 1,
    "worker frozen": 3,
    "database restarted": 1,
    "read-only spell": 1,
}


class Trial:
    def __init__(self, site, control):
        self.site, self.control, self.random = site, control, random.Random(0)
        self.server, self.client = site.serve("--no-worker")
        self.workers = [site.start("worker") for _ in range(WORKERS)]
        self.accepted = []

    def submit(self):
        """As a careful client does, with the same Idempotency-Key until it is accepted."""
        spec, frame = lasting(60)
        content = frame.to_csv(index=False).encode()
        while (at := len(self.accepted)) < JOBS:
            with suppress(httpx.TransportError):
                if (
                    answer := self.client.upload(f"model-{at % 10}", spec, content, {"Idempotency-Key": str(at)})
                ).is_success:
                    self.accepted.append(answer.json()["id"])
                    continue
            time.sleep(0.5)

    def inflict(self, fault):
        worker = self.random.choice(self.workers)
        if fault == "worker killed":
            worker.kill()
            worker.wait()
        elif fault == "fit killed":
            fit_processes(worker)[0].kill()
        elif fault == "API killed":
            self.server.kill()
            self.server, self.client = self.site.serve("--no-worker")
        elif fault == "worker frozen":
            worker.send_signal(signal.SIGSTOP)
            time.sleep(self.random.uniform(3, 20))
            worker.send_signal(signal.SIGCONT)
        elif fault == "database restarted":
            self.control("restart", "-m", self.random.choice(["fast", "immediate"]))
        else:
            with read_only(self.site.database_url):
                time.sleep(self.random.uniform(2, 8))
        self.workers = [each if each.poll() is None else self.site.start("worker") for each in self.workers]

    def ask(self, query):
        with psycopg.connect(self.site.database_url) as connection:
            return connection.execute(query).fetchall()

    def unfinished(self):
        return JOBS - self.ask("SELECT count(finished_at) FROM jobs")[0][0]


with tempfile.TemporaryDirectory() as folder, throwaway_postgres() as (url, control), Site(Path(folder), url) as site:
    trial, faults, started = Trial(site, control), Counter(), time.monotonic()
    threading.Thread(target=trial.submit, daemon=True).start()
    while time.monotonic() < started + MOST_SECONDS and trial.unfinished():
        time.sleep(trial.random.uniform(2, 10))
        with suppress(IndexError, psutil.NoSuchProcess):
            trial.inflict(fault := trial.random.choices([*FAULTS], [*FAULTS.values()])[0])
            faults[fault] += 1
    eventually(lambda: len(trial.accepted) == JOBS)

    jobs = trial.ask("SELECT id, status, model_id FROM jobs")
    [(models, rows)] = trial.ask("SELECT (SELECT count(*) FROM models), (SELECT count(*) FROM job_data)")
    print("faults:", dict(faults), f"in {time.monotonic() - started:.0f} s")
    print("jobs:", dict(Counter(status for _, status, _ in jobs)), "in", len(site.events("fit started")), "attempts")
    print("models:", models, "- chunks of patient rows left:", rows)
    assert sorted(job for job, _, _ in jobs) == sorted(trial.accepted)
    assert models == len({model for _, _, model in jobs} - {None}) == JOBS and not rows
