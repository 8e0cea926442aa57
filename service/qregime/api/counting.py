"""Counts a CDS service's calls. A slow or failing database costs the count, and never the card."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qregime.ehr.service import Answer
from qregime.logs import log
from qregime.store import usage
from qregime.store.database import Database

_PATIENCE_SECONDS = 0.03
_MOST_WAITING = 1000
_FORGET_SECONDS = 3600


class Counter:
    def __init__(self, database: Database, days: int) -> None:
        self._database = database
        self._days = days
        self._writer = ThreadPoolExecutor(1)  # its own, so that a stalled write holds no request's thread
        self._waiting: set[asyncio.Future[None]] = set()

    async def count(self, binding_id: str, model_id: str, answer: Answer) -> None:
        """As a rule it is stored on return, so that feedback to any process finds its card."""
        if len(self._waiting) < _MOST_WAITING:
            await asyncio.wait(
                [self._start(usage.record_call, binding_id, model_id, answer)], timeout=_PATIENCE_SECONDS
            )

    async def settle(self) -> None:
        """Wait for what this process has still to store."""
        if self._waiting:
            await asyncio.wait(self._waiting, timeout=5)

    async def keep_forgetting(self) -> None:
        while True:
            await self._start(usage.forget_old, self._days)
            await asyncio.sleep(_FORGET_SECONDS)

    def _start(self, work: Callable[..., None], *arguments: Any) -> "asyncio.Future[None]":
        def write() -> None:
            try:
                with self._database.transaction() as connection:
                    work(connection, *arguments)
            except Exception as error:
                log.warning("usage could not be stored", exc_info=error)

        self._waiting.add(future := asyncio.get_running_loop().run_in_executor(self._writer, write))
        future.add_done_callback(self._waiting.discard)
        return future
