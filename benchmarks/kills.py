"""200 jobs on 3 workers under random kills. `python -m benchmarks.kills` starts a PostgreSQL cluster of its own."""

import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
import psycopg

from tests.support.jobs import fit_processes, lasting, throwaway_postgres
from tests.support.service import Site

JOBS, WORKERS, MOST_SECONDS = 200, 3, 1200

with tempfile.TemporaryDirectory() as folder, throwaway_postgres() as (url, _), Site(Path(folder), url) as site:
    server, client = site.serve("--no-worker")
    spec, frame = lasting(400)
    submitted = [client.upload(f"model-{at % 10}", spec, frame).json()["id"] for at in range(JOBS)]
    workers = [site.start("worker") for _ in range(WORKERS)]
    generator, kills, deadline = random.Random(0), Counter(), time.monotonic() + MOST_SECONDS

    def jobs():
        return client.get("/jobs", params={"limit": JOBS}).json()["items"]

    while time.monotonic() < deadline and not all(job["finished_at"] for job in jobs()):
        time.sleep(generator.uniform(1, 6))
        [victim], at = generator.choices(["worker", "fit", "api"], [6, 3, 1]), generator.randrange(WORKERS)
        if victim == "worker":
            workers[at].kill()
            workers[at] = site.start("worker")
        elif victim == "api":
            server.kill()
            server, client = site.serve("--no-worker")
        else:
            try:
                fit_processes(workers[at])[0].kill()
            except (IndexError, psutil.NoSuchProcess):
                continue
        kills[victim] += 1

    with psycopg.connect(url) as connection:
        [[models, rows]] = connection.execute("SELECT (SELECT count(*) FROM models), (SELECT count(*) FROM job_data)")
    print("kills:", dict(kills))
    print("jobs:", dict(Counter(job["status"] for job in jobs())), "in", len(site.events("fit started")), "attempts")
    print("models:", models, "- chunks of patient rows left:", rows)
    assert models == len({job["model_id"] for job in jobs()} - {None}) == len(submitted) and not rows
