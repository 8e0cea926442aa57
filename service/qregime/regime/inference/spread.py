"""The spread of statistics over resamples, kept as running sums so that memory does not grow with their number."""

from itertools import accumulate
from typing import TypeAlias

import numpy as np

from qregime.regime.base.arrays import Floats

Key: TypeAlias = tuple[str, int]
"""A kind of statistic, and the index of its stage."""
Statistics: TypeAlias = dict[Key, Floats]

_BUFFERED = 64
_JOINTLY = ("blip", "coefficients")


class Spread:
    def __init__(self, point: Statistics, *, keep_draws: bool) -> None:
        """Percentile intervals need every draw, so they must `keep_draws`."""
        self.count = 0
        self._point = np.concatenate(list(point.values()))
        ends = accumulate(map(len, point.values()))
        self._places = {key: slice(end - len(each), end) for (key, each), end in zip(point.items(), ends, strict=True)}
        self._counts, self._sums, self._squares = np.zeros((3, len(self._point)))
        self._products = {key: np.zeros((len(each), len(each))) for key, each in point.items() if key[0] in _JOINTLY}
        self._waiting: list[Floats] = []
        self._draws: list[Floats] | None = [] if keep_draws else None

    def add(self, statistics: Statistics) -> None:
        """One resample's, with NaN for any that it cannot tell."""
        self.count += 1
        self._waiting.append(np.concatenate(list(statistics.values())))
        if len(self._waiting) == _BUFFERED:
            self._tally()

    def standard_errors(self, key: Key) -> Floats:
        """NaN for a statistic that fewer than two resamples have."""
        self._tally()
        counts, sums, squares = (each[self._places[key]] for each in (self._counts, self._sums, self._squares))
        counts = np.where(counts > 1, counts, np.nan)
        return np.sqrt(np.maximum(squares - sums**2 / counts, 0.0) / (counts - 1))

    def covariance(self, key: Key) -> Floats:
        self._tally()
        sums = self._sums[self._places[key]]
        return (self._products[key] - np.outer(sums, sums) / self.count) / (self.count - 1)

    def draws(self, key: Key) -> Floats:
        """(resamples, statistics)."""
        self._tally()
        return np.vstack([block[:, self._places[key]] for block in self._draws or ()])

    def _tally(self) -> None:
        if not self._waiting:
            return
        draws, self._waiting = np.array(self._waiting), []
        if self._draws is not None:
            self._draws.append(draws)
        deviations = np.nan_to_num(draws - self._point)  # sums of the draws themselves would cancel
        self._counts += np.isfinite(draws).sum(axis=0)
        self._sums += deviations.sum(axis=0)
        self._squares += (deviations**2).sum(axis=0)
        for key, products in self._products.items():
            products += deviations[:, self._places[key]].T @ deviations[:, self._places[key]]
