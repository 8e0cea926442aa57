"""The one test behind the warnings about a calibration's assumptions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.linalg import correlation, unexplained

LEVEL = 0.002
"""A finding must be significant at this level over all its tests, and large enough to matter in a big cohort."""
_FEWEST_FREE = 10


class Finding(NamedTuple):
    p: float
    share: float
    """Of the variance that was left to explain."""

    def stands(self, tests: int, smallest_share: float) -> bool:
        return self.p < LEVEL / tests and self.share > smallest_share


class Sample:
    """Some columns' correlations, among the patients who have them all."""

    def __init__(self, columns: Sequence[Floats], among: Mask | None = None) -> None:
        table = np.array(columns, dtype=np.float64)
        if among is not None or np.isnan(table.sum()):
            table = table[:, ~np.isnan(table).any(axis=0) & (True if among is None else among)]
        self._patients = table.shape[1]
        enough = self._patients >= len(table) + _FEWEST_FREE
        self._correlations = correlation(np.atleast_2d(np.cov(table))) if enough else None

    def f_test(self, target: int, added: Sequence[int], given: Sequence[int]) -> Finding:
        """Do the `added` columns say more of the target than the `given` ones do?"""
        if self._correlations is None:
            return Finding(1.0, 0.0)
        (before, own), (after, rank) = (
            unexplained(self._correlations, target, each) for each in ([*given], [*given, *added])
        )
        if rank <= own or before < 1e-9:
            return Finding(1.0, 0.0)
        freedom = self._patients - rank - 1
        f = (before - after) / (rank - own) / (max(after, 1e-12) / freedom)
        return Finding(float(fdtrc(rank - own, freedom, max(f, 0.0))), 1 - after / before)


def f_test(target: Floats, added: Sequence[Floats], given: Sequence[Floats] = ()) -> Finding:
    """`Sample.f_test`, for columns that no other test shares."""
    places = range(1, 1 + len(given) + len(added))
    return Sample([target, *given, *added]).f_test(0, places[len(given) :], places[: len(given)])


def with_square(values: Floats) -> list[Floats]:
    """Care may follow readings that are too high and too low alike."""
    centred = values - (np.nanmean(values) if (~np.isnan(values)).any() else 0.0)
    return [centred, centred**2]
