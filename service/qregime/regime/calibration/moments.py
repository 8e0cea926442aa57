"""Method-of-moments estimators of μ and Σ.

Each function registers the per-patient products it needs and returns a `Moment`, which turns a block's totals into
estimates, with resamples on the last axis. For replicates they are Liu and He's. With raters, a patient's mean reading
is first rid of their raters' offsets, and patients count equally, so that who saw which rater may depend on covariates.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import TypeAlias

import numpy as np

from qregime.regime.arrays import Floats
from qregime.regime.calibration.signals import Measured
from qregime.regime.sums import Sums

Moment: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Readings:
    """One measurement's readings among a stage's patients."""

    measured: Measured
    centre: float
    centred: list[Floats]
    """For each occasion; 0 where the reading is missing."""
    present: list[Floats]

    @classmethod
    def of(cls, measured: Measured, readings: Floats) -> "Readings":
        present = ~np.isnan(readings)
        filled = np.where(present, readings, 0.0)
        centre = float(filled.sum() / present.sum())
        return cls(measured, centre, list((filled - centre) * present), list(present * 1.0))

    @property
    def raters(self) -> bool:
        return self.measured.spec.raters

    @property
    def occasions(self) -> range:
        return range(len(self.centred))

    @cached_property
    def count(self) -> Floats:
        return sum(self.present[1:], self.present[0])

    @cached_property
    def mean(self) -> Floats:
        return sum(self.centred[1:], self.centred[0]) / self.count

    @cached_property
    def parts(self) -> list[Floats]:
        """The mean reading, then each later rater's share of it. Weighted by 1, -offsets, they sum to X plus error."""
        return [self.mean, *(present / self.count for present in self.present[1:] if self.raters)]

    @cached_property
    def weight(self) -> Floats:
        return np.ones_like(self.count) if self.raters else self.count

    @cached_property
    def deviations(self) -> list[Floats]:
        return [value - self.mean * present for value, present in zip(self.centred, self.present, strict=True)]


def constant(value: float) -> Moment:
    return lambda totals: np.full(totals.shape[1], value)


def offsets(sums: Sums, x: Readings) -> Moment:
    """(raters, resamples): the offsets from the first rater that best fit the differences within patients.

    Least squares over all pairs, so a rater need not overlap with the first one. NaN if no chain of pairs links them.
    """
    pairs = list(combinations(x.occasions, 2))
    both = [x.present[first] * x.present[second] for first, second in pairs]
    sizes = [sums.of(mask) for mask in both]
    gaps = [sums.of(mask, x.centred[b] - x.centred[a]) for mask, (a, b) in zip(both, pairs, strict=True)]
    unit = np.eye(len(x.occasions))
    contrasts = np.array([unit[second] - unit[first] for first, second in pairs])[:, 1:]

    def moment(totals: Floats) -> Floats:
        links = (contrasts.T * totals[sizes].T[:, None]) @ contrasts
        # The determinant counts spanning trees of whole-numbered weight, so it is 0 or at least 1.
        linked = np.linalg.det(links)[:, None, None] > 0.5
        solved = np.linalg.solve(np.where(linked, links, unit[1:, 1:]), (totals[gaps].T @ contrasts)[..., None])
        return np.vstack([np.zeros(totals.shape[1]), np.where(linked, solved, np.nan)[..., 0].T])

    return moment


def means(sums: Sums, x: Readings) -> Moment:
    """(parts, resamples), for μx."""
    total, parts = sums.of(x.weight), [sums.of(x.weight, part) for part in x.parts]
    return lambda totals: totals[parts] / totals[total]


def covariances(sums: Sums, weight: Floats, left: Sequence[Floats], right: Sequence[Floats]) -> Moment:
    """(left, right, resamples): weighted covariances between patients, with the paper's divisor ν = Σk - Σk² / Σk."""
    total, squares = sums.of(weight), sums.of(weight, weight)
    rows, columns = ([sums.of(weight, each) for each in side] for side in (left, right))
    cross = np.array([[sums.of(weight, first, second) for second in right] for first in left], dtype=np.int64)
    return lambda totals: (
        (totals[cross] * totals[total] - totals[rows][:, None] * totals[columns])
        / (totals[total] ** 2 - totals[squares])
    )


def pair_weight(x: Readings, y: Readings) -> Floats:
    if x is y or x.raters:
        return x.weight
    return y.weight if y.raters else np.sqrt(x.count * y.count)


def error_share(sums: Sums, weight: Floats, x: Readings, y: Readings, occasion: int | None) -> Moment:
    """How much of an entry of Σee is in the `covariances` of two mean readings: at one rater's occasion, or at all.

    For replicates with equal counts it is the paper's (n - 1) / ν.
    """
    shared = _shared(x, y) if occasion is None else x.present[occasion] * y.present[occasion]
    overlap = () if x is y and occasion is None else (weight * shared / (x.count * y.count),)
    total, squares = sums.of(weight), sums.of(weight, weight)
    plain, weighted = sums.of(*overlap), sums.of(weight, *overlap)
    return lambda totals: (totals[plain] * totals[total] - totals[weighted]) / (totals[total] ** 2 - totals[squares])


def replicate_error(sums: Sums, x: Readings, y: Readings) -> Moment:
    """An entry of Σee, from deviations within patients. Without any, a variance is NaN and a covariance 0."""
    if x is y and x.measured.spec.error_sd is not None:
        return constant(x.measured.spec.error_sd**2)
    shared = _shared(x, y)
    freedom = sums.of(shared * (x.count * y.count - x.count - y.count + shared) / (x.count * y.count))
    products = [first * second for first, second in zip(x.deviations, y.deviations, strict=False)]
    within = sums.of(sum(products[1:], products[0]))
    return lambda totals: np.where(totals[freedom] > 0, totals[within] / totals[freedom], np.nan if x is y else 0.0)


def rater_error(sums: Sums, x: Readings, y: Readings, occasion: int) -> Moment:
    """An entry of Σee at one rater's occasion: Cov(X_l, Y_l - Y_s), in which the true values cancel (Grubbs)."""
    triples = (
        (
            first.present[occasion] * second.present[occasion] * second.present[other],
            first.centred[occasion],
            second.centred[occasion] - second.centred[other],
        )
        for first, second in ([(x, x)] if x is y else permutations([x, y]))
        if first.raters
        for other in second.occasions
        if other != occasion
    )
    pooled = _pooled(sums, triples)
    return pooled if x is y else lambda totals: np.nan_to_num(pooled(totals))


def _shared(x: Readings, y: Readings) -> Floats:
    if x is y:
        return x.count
    both = [first * second for first, second in zip(x.present, y.present, strict=False)]
    return sum(both[1:], both[0])


def _pooled(sums: Sums, triples: Iterable[tuple[Floats, Floats, Floats]]) -> Moment:
    """The covariance pooled over (mask, first, second), each centred among the patients in its mask."""
    rows = [[sums.of(mask), sums.of(mask, a), sums.of(mask, b), sums.of(mask, a, b)] for mask, a, b in triples]
    places = np.array(rows, dtype=np.int64).reshape(-1, 4).T

    def moment(totals: Floats) -> Floats:
        size, left, right, cross = totals[places]
        freedom = np.maximum(size - 1, 0).sum(axis=0)
        return np.where(freedom > 0, (cross - left * right / np.maximum(size, 1)).sum(axis=0) / freedom, np.nan)

    return moment
