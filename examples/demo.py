"""What `make demo` runs: start the service, fit the simulated depression trial, recommend, and keep serving.

The database is temporary, so every run starts afresh.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import httpx

EXAMPLE = Path(__file__).parent / "depression"
QREGIME = [sys.executable, "-m", "qregime"]


def demonstrate(port, folder):
    url = f"http://127.0.0.1:{port}"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("QREGIME_")}
    environment |= {
        "QREGIME_DATABASE_URL": f"sqlite:///{folder}/demo.db",
        "QREGIME_URL": url,
        "QREGIME_LOG_LEVEL": "warning",
    }

    def step(heading, *arguments):
        print(f"\n== {heading}\n", flush=True)
        subprocess.run([*QREGIME, *arguments], env=environment, check=True)

    with subprocess.Popen([*QREGIME, "serve", "--port", str(port)], env=environment) as server:
        try:
            wait_until_ready(url, server)
            step(
                "Fitting a simulated two-stage trial",
                "fit",
                EXAMPLE / "trial.csv",
                EXAMPLE / "spec.json",
                "--name",
                "depression",
            )
            step("Recommending for a new patient", "recommend", "depression", EXAMPLE / "patient.json")
            httpx.put(
                f"{url}/cds-bindings/depression", content=(EXAMPLE / "binding.json").read_bytes()
            ).raise_for_status()
            print(
                f"\n== Serving until Ctrl-C\n\nAPI docs: {url}/docs\nReport:   {url}/models/depression/report",
                flush=True,
            )
            server.wait()
        finally:
            server.terminate()


def wait_until_ready(url, server):
    while server.poll() is None:
        with suppress(httpx.TransportError):
            if httpx.get(f"{url}/health/ready").is_success:
                return
        time.sleep(0.2)
    sys.exit("The service did not start.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000)
    port = parser.parse_args().port
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        sys.exit(f"Port {port} is already in use. Stop what is listening there, or run: make demo PORT={port + 1}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory() as folder:
        demonstrate(port, folder)
