"""Runs one of `tasks` in a child process.

Reading and fitting are heavy, and work on untrusted input. In a child they cannot hold the caller's interpreter lock,
can be stopped at once, may crash or run out of memory without harm, and take the patients with them when they end.
Children are forked from a server that has already imported everything. Only bytes cross the pipe.
"""

import gc
import multiprocessing
import os
import resource
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from multiprocessing import forkserver, resource_tracker, util
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Literal, TypeAlias

from qregime.logs import describe, fields, log
from qregime.problems import Problem
from qregime.regime.base.errors import QregimeError, unexpected
from qregime.settings import Settings

Task: TypeAlias = Literal["prepare", "fit", "evaluate", "report"]

_TICK = 0.2
_MENDING = threading.Lock()
_PROGRESS, _OUTPUT, _DONE, _REFUSED, _BUG = b"p", b"o", b"d", b"r", b"b"

_context = multiprocessing.get_context("forkserver")
# Each child imports the main module again, which is quick only if the server has it.
_context.set_forkserver_preload([__name__, "qregime.jobs.tasks", "qregime.cli.main"])


def warm_up() -> None:
    """Start the server now. It inherits a blocked SIGINT, so Ctrl-C is left to this process to handle."""
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def keep_temporary_folder() -> None:
    """Python goes on using the one that it first found, which may have been removed since."""
    Path(tempfile.gettempdir()).mkdir(parents=True, exist_ok=True)


def _mend_server() -> None:
    """Its socket is in the temporary folder, and goes when that is cleaned. Python has no public way to replace it."""
    server: Any = vars(forkserver)["_forkserver"]
    with _MENDING:
        if not server._forkserver_address or not Path(server._forkserver_address).exists():
            log.warning("starting a new fork server, since its socket is gone")
            keep_temporary_folder()
            vars(multiprocessing.current_process())["_config"].pop("tempdir", None)
            if server._forkserver_pid:
                os.kill(server._forkserver_pid, signal.SIGKILL)  # the children that it started go on
                os.waitid(os.P_PID, server._forkserver_pid, os.WEXITED | os.WNOWAIT)
            warm_up()


def remove_socket() -> None:
    """The server's. For a process that will exit without the usual clean-up."""
    shutil.rmtree(util.get_temp_dir(), ignore_errors=True)


def run_isolated(
    task: Task,
    arguments: str,
    content: Iterable[bytes],
    settings: Settings,
    on_tick: Callable[[float], None] = lambda progress: None,
) -> list[bytes]:
    """The parts of the task's output. `on_tick` gets its progress a few times a second, and stops it by raising."""
    ours, theirs = _context.Pipe()
    with ours:
        try:
            with theirs:
                _mend_server()
                child = _context.Process(target=_serve, args=(theirs, task, settings.max_memory_bytes), daemon=True)
                child.start()
        except (EOFError, OSError):
            log.exception("cannot start a child process; the temporary folder may be full")
            raise QregimeError.at("unavailable", "service", "Cannot start a process. Try again shortly.") from None
        try:
            with suppress(ConnectionError):  # it may have said why before it went
                for frame in chain([arguments.encode()], content, [b""]):
                    ours.send_bytes(frame)
            return _collect(ours, settings, on_tick)
        except (EOFError, OSError):
            child.join(1)
            message = f"The process died (exit code {child.exitcode}). It may have run out of memory."
            raise QregimeError.at("process_died", "data", message) from None
        finally:
            child.kill()
            child.join()
            child.close()


def exit_with_parent() -> None:
    """In a process that `multiprocessing` started: do not outlive the parent, even one killed outright."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()


def _collect(child: Connection, settings: Settings, on_tick: Callable[[float], None]) -> list[bytes]:
    output: list[bytes] = []
    progress, started = 0.0, time.monotonic()
    ticked = started
    while True:
        if child.poll(_TICK):
            frame = child.recv_bytes()
            kind, body = frame[:1], frame[1:]
            if kind == _DONE:
                return output
            if kind == _REFUSED:
                raise Problem.model_validate_json(body).error
            if kind == _BUG:
                log.error("a task failed unexpectedly", extra=fields(exception=body.decode().splitlines()))
                raise unexpected()
            if kind == _OUTPUT:
                output.append(body)
            else:
                progress = float(body)
        if (now := time.monotonic()) - started > settings.max_job_seconds:
            message = f"Stopped after {settings.max_job_seconds:g} s (the limit max_job_seconds)."
            raise QregimeError.at("timed_out", "spec", message)
        if now - ticked >= _TICK:
            ticked = now
            on_tick(progress)


def _serve(parent: Connection, task: Task, max_memory: int) -> None:
    from qregime.jobs import tasks  # only children need the readers, which are slow to import

    exit_with_parent()
    os.nice(10)
    gc.disable()  # the process is short-lived, and collecting among a table's cells would double the time to read it
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # a native parser's last words may quote the file
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or soft > max_memory:
        with suppress(ValueError):  # macOS may not allow it
            resource.setrlimit(resource.RLIMIT_DATA, (max_memory, hard))
    try:
        arguments = parent.recv_bytes()
        output = getattr(tasks, task)(
            arguments,
            b"".join(iter(parent.recv_bytes, b"")),
            lambda share: parent.send_bytes(_PROGRESS + b"%f" % share),
        )
        for part in output:
            parent.send_bytes(_OUTPUT + part)
        parent.send_bytes(_DONE)
    except MemoryError:
        message = "Needs more memory than there is, or than the limit max_memory_bytes allows."
        _refuse(parent, QregimeError.at("limit_exceeded", "data", message))
    except QregimeError as error:
        _refuse(parent, error)
    except Exception as error:
        parent.send_bytes(_BUG + "\n".join(describe(error)).encode())


def _refuse(parent: Connection, error: QregimeError) -> None:
    parent.send_bytes(_REFUSED + Problem.of(error).model_dump_json().encode())
