"""Fits that take long enough to be interrupted, and the processes that run them."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg
import pytest

from tests.support.data import paper
from tests.support.service import alive, eventually, free_port


def lasting(samples):
    """A spec and a table; about half a second for each thousand resamples."""
    frame, spec = paper(2000, samples=samples)
    spec["stages"][1]["treatment_free"] += " + I(x2 ^ 2)"
    return spec, frame


def endless():
    return lasting(100_000)


def fit_processes(worker):
    """A worker's grandchildren, which its fork server starts."""
    with suppress(psutil.NoSuchProcess):
        return alive(fit for child in worker.children() for fit in child.children())
    return []


def running(client, submitted, worker):
    """The fit's process, once it has made progress."""
    eventually(lambda: client.job(submitted)["progress"] > 0)
    return eventually(lambda: fit_processes(worker))[0]


@contextmanager
def throwaway_postgres():
    """A cluster of its own on loopback. Yields its URL, and a function that runs `pg_ctl` on it."""
    programs = [
        *Path("/usr/lib/postgresql").glob("*/bin"),
        *(Path(each).parent for each in [shutil.which("initdb")] if each),
    ]
    if not programs:
        assert not os.environ.get("CI"), "CI must install PostgreSQL"
        pytest.skip("PostgreSQL's server programs are not installed")
    owner = {"user": "postgres"} if os.geteuid() == 0 else {}  # it will not run as root
    with tempfile.TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, **owner)
        port = free_port()

        def run(program, *arguments):
            subprocess.run(
                [programs[0] / program, "-D", "data", *arguments],
                cwd=folder,
                check=True,
                stdout=subprocess.DEVNULL,
                **owner,
            )

        def control(*arguments):
            run("pg_ctl", "-l", "log", "-w", "-o", f"-p {port} -h 127.0.0.1 -k {folder}", *arguments)

        run("initdb", "-U", "qregime", "-A", "trust", "--no-sync")
        control("start")
        try:
            yield f"postgresql://qregime@127.0.0.1:{port}/postgres", control
        finally:
            with suppress(subprocess.CalledProcessError):
                control("stop", "-m", "immediate")


@contextmanager
def read_only(url):
    """As in a failover: every session is cut, and those that are opened meanwhile stay read-only for good."""
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("ALTER DATABASE postgres SET default_transaction_read_only = on")
        connection.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'postgres' AND pid <> "
            "pg_backend_pid()"
        )
        yield
        connection.execute("ALTER DATABASE postgres RESET default_transaction_read_only")
