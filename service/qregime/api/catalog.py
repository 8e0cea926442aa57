"""One process's copy of the keys, bindings and models, so that answering a patient needs no database."""

import asyncio
import math
import time
from dataclasses import dataclass, field
from functools import cached_property

from qregime.api.together import Together
from qregime.ehr.binding.fields import Binding
from qregime.logs import log
from qregime.regime.base.limits import Limits
from qregime.regime.model.listing import ModelSummary
from qregime.regime.model.stored import FittedRegime
from qregime.regime.recommending.recommender import Recommender
from qregime.store import bindings, keys, models
from qregime.store.database import STALE_SECONDS, Database, outage, revision
from qregime.store.keys import Key

_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 4
_MOST_MODELS = 128


@dataclass(frozen=True)
class ServedModel:
    summary: ModelSummary
    regime: FittedRegime
    recommender: Recommender

    @cached_property
    def together(self) -> Together:
        return Together(self.recommender)


@dataclass(frozen=True)
class Snapshot:
    revision: int
    keys: dict[str, Key]
    """By digest, revoked ones too."""
    bindings: dict[str, Binding]
    models: dict[str, ServedModel] = field(default_factory=dict)
    """By the name or id that they were asked for; filled as they are."""


class Catalog:
    def __init__(self, database: Database, limits: Limits) -> None:
        self._database = database
        self._limits = limits
        self._snapshot = Snapshot(-1, {}, {})
        self._lock = asyncio.Lock()
        self._attempted = self._confirmed = -math.inf
        self._failing = False

    async def snapshot(self) -> Snapshot:
        if time.monotonic() - self._confirmed > STALE_SECONDS:
            return await self.refresh()
        return self._snapshot

    async def refresh(self) -> Snapshot:
        """A snapshot with everything committed before this call. Callers who wait together share one query."""
        try:
            # Shielded, so that a database that hangs holds up one thread, however many callers give up on it.
            await asyncio.wait_for(asyncio.shield(self._confirm(time.monotonic())), _PATIENCE_SECONDS)
        except TimeoutError:
            raise outage() from None
        if self._failing:
            raise outage()
        return self._snapshot

    async def watch(self) -> None:
        while True:
            await self._confirm(time.monotonic())
            await asyncio.sleep(_POLL_SECONDS)

    async def served(self, address: str) -> ServedModel:
        """A model that may recommend, by id or name."""
        cache = (await self.snapshot()).models
        if (model := cache.get(address)) is None:
            model = await asyncio.to_thread(self._load_model, address)
            if len(cache) >= _MOST_MODELS:
                del cache[next(iter(cache))]
            cache[address] = model
        return model

    async def _confirm(self, asked: float) -> None:
        async with self._lock:
            if self._attempted > asked:
                return
            self._attempted = time.monotonic()
            try:
                self._snapshot = await asyncio.to_thread(self._load, self._snapshot)
                self._confirmed = self._attempted
            except Exception as error:
                # Whatever went wrong, a copy that cannot be confirmed must not be used.
                self._confirmed = -math.inf
                if not self._failing:
                    log.warning("cannot read the catalog from the database", exc_info=error.__cause__ or error)
            self._failing = self._confirmed == -math.inf

    def _load(self, known: Snapshot) -> Snapshot:
        with self._database.transaction() as connection:
            if (latest := revision(connection)) == known.revision:
                return known
            return Snapshot(latest, keys.keys_by_digest(connection), bindings.all_bindings(connection))

    def _load_model(self, address: str) -> ServedModel:
        with self._database.transaction() as connection:
            model = models.find_model(connection, address)
        model.summary.check_not_retired()
        return ServedModel(model.summary, model.regime, Recommender(model.regime, self._limits, model.summary.id))
