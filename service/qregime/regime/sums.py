"""Sums over patients for a whole block of resamples, as one matrix product of counts with per-patient products."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from qregime.regime.arrays import Counts, Floats

_TILE = 2**15  # counts converted to floats at a time: few enough to stay in the processor's cache
_KEPT = 2**25  # products kept between blocks; beyond this they are made again for each tile


class Sums:
    """Register products of per-patient columns with `of`, then get their count-weighted `totals`."""

    def __init__(self, patients: int) -> None:
        self._patients = patients
        self._columns: dict[int, Floats] = {}
        self._products: dict[tuple[int, ...], int] = {}

    def of(self, *columns: Floats) -> int:
        """The row of `totals` for this product. Asking twice for the same arrays costs nothing."""
        self._columns.update((id(column), column) for column in columns)
        return self._products.setdefault(tuple(map(id, columns)), len(self._products))

    def totals(self, counts: Counts, patients: slice | None = None) -> Floats:
        """(products, resamples), over all patients or a slice of them."""
        totals = np.zeros((len(counts), len(self._products)))
        for tile in tiles(patients or slice(0, self._patients), len(counts)):
            products = self._multiply(tile) if self._kept is None else self._kept[:, tile]
            totals += counts[:, tile].astype(np.float64) @ products.T
        return totals.T

    @cached_property
    def _kept(self) -> Floats | None:
        if len(self._products) * self._patients > _KEPT:
            return None
        products = self._multiply(slice(0, self._patients))
        self._columns.clear()
        return products

    def _multiply(self, tile: slice) -> Floats:
        products = np.empty((len(self._products), tile.stop - tile.start))
        for product, factors in zip(products, self._products, strict=True):
            product[:] = self._columns[factors[0]][tile] if factors else 1.0
            for factor in factors[1:]:
                product *= self._columns[factor][tile]
        return products


def tiles(patients: slice, height: int) -> Iterator[slice]:
    """Cut a run of patients so that `height` numbers for each fit the cache."""
    width = min(max(_TILE // height, 256), 4096)
    for start in range(patients.start, patients.stop, width):
        yield slice(start, min(start + width, patients.stop))
