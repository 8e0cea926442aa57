"""What routes share: the service's parts, and what is known of the current call."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa
from anyio import CapacityLimiter
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request

from qregime.api.catalog import Catalog
from qregime.api.counting import Counter
from qregime.api.metrics import Metrics
from qregime.jobs.queue import JobQueue
from qregime.logs import fields, log
from qregime.regime.base.errors import QregimeError
from qregime.settings import Settings
from qregime.store import jobs
from qregime.store.database import Database
from qregime.store.keys import Scope

_P = ParamSpec("_P")
_T = TypeVar("_T")
_CHARTS = 32  # read at once. They may wait for a FHIR server, so they take no other route's threads
_CHILDREN = 2  # tables read, or reports drawn, at once by one API process


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.database_url)
        self.catalog = Catalog(self.database, settings.limits)
        self.queue = JobQueue(self.database, settings)
        self.metrics = Metrics(self.database)
        self.counter = Counter(self.database, settings.usage_days)
        self.large = CapacityLimiter(2)
        """For threads that only compute. More would just take turns, and keep the event loop waiting."""
        self.charts = CapacityLimiter(_CHARTS)
        self.children = asyncio.Semaphore(_CHILDREN)

    async def query(
        self, work: Callable[Concatenate[sa.Connection, _P], _T], *arguments: _P.args, **options: _P.kwargs
    ) -> _T:
        """Run `work` in a transaction, off the event loop."""

        def run() -> _T:
            with self.database.transaction() as connection:
                return work(connection, *arguments, **options)

        return await run_in_threadpool(run)

    async def keep_expiring(self) -> None:
        """An API does this, since jobs wait longest when there is no worker."""
        while seconds := self.settings.max_queued_seconds:
            with suppress(QregimeError):
                if expired := await self.query(jobs.expire, seconds):
                    log.warning("jobs waited too long, and were failed", extra=fields(jobs=expired))
                    await run_in_threadpool(self.database.scrub)
            await asyncio.sleep(min(seconds / 2, 30))

    async def change(
        self, work: Callable[Concatenate[sa.Connection, _P], _T], *arguments: _P.args, **options: _P.kwargs
    ) -> _T:
        """A `query` that changes the catalog. This process's next call sees the change."""
        result = await self.query(work, *arguments, **options)
        with suppress(QregimeError):  # the change is made, and a stale copy is never used for long
            await self.catalog.refresh()
        return result


@dataclass(slots=True)
class Call:
    service: Service
    request_id: str
    scope: Scope | None = None
    key_id: str | None = None
    issuer: str | None = None
    model_id: str | None = None
    """The model that answered."""
    code: str | None = None
    """The error's, if there was one."""


def call_of(request: Request) -> Call:
    call: Call = request.scope["call"]
    return call
