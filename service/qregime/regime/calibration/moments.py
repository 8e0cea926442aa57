"""Method-of-moments estimators of μ and Σ.

Each function registers the per-patient products it needs and returns a `Moment`, which turns a block's totals into one
estimate for each resample. Between replicated measurements they are Liu and He's; wherever raters take part they are
covariances between readings of different occasions, whose errors are independent.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations, product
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


def mean(sums: Sums, x: Readings, rater_offsets: Moment | None) -> Moment:
    """μx: the mean of all readings, less their raters' offsets."""
    readings, total = sums.of(x.count), sums.of(x.count, x.mean)
    if rater_offsets is None:
        return lambda totals: x.centre + totals[total] / totals[readings]
    heard = [sums.of(present) for present in x.present]
    return lambda totals: (
        x.centre + (totals[total] - (totals[heard] * rater_offsets(totals)).sum(axis=0)) / totals[readings]
    )


def covariance_with_exact(sums: Sums, x: Readings, z: Floats) -> Moment:
    """An entry of Σxz."""
    if x.raters:
        return _pooled(sums, ((present, value, z) for present, value in zip(x.present, x.centred, strict=True)))
    return _between(sums, x.count, x.mean, z)


def true_covariance(sums: Sums, x: Readings, y: Readings, error: Moment | None) -> Moment:
    """An entry of Σxx. `error` is the same entry of Σee, for replicated measurements of one stage."""
    if x.raters or y.raters:
        same_stage = x.measured.stage == y.measured.stage
        pairs = combinations(x.occasions, 2) if x is y else product(x.occasions, y.occasions)
        apart = [(a, b) for a, b in pairs if a != b or not same_stage]
        return _pooled(sums, ((x.present[a] * y.present[b], x.centred[a], y.centred[b]) for a, b in apart))

    weight = x.count if x is y else np.sqrt(x.count * y.count)
    between = _between(sums, weight, x.mean, y.mean)
    if error is None:
        return between
    # A patient's two mean errors covary by Σee · shared / weight². With equal counts this gives the paper's (n - 1)Σee.
    overlap = () if x is y else (_shared(x, y) / weight,)
    total, squares = sums.of(weight), sums.of(weight, weight)
    plain, weighted = sums.of(*overlap), sums.of(weight, *overlap)

    def moment(totals: Floats) -> Floats:
        share = (totals[plain] * totals[total] - totals[weighted]) / (totals[total] ** 2 - totals[squares])
        covariance: Floats = between(totals) - share * error(totals)
        return covariance

    return moment


def replicate_error(sums: Sums, x: Readings, y: Readings) -> Moment:
    """An entry of Σee, from deviations within patients. Without any, a variance is NaN and a covariance 0."""
    if x is y and x.measured.spec.error_sd is not None:
        return constant(x.measured.spec.error_sd**2)
    shared = x.count if x is y else _shared(x, y)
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
    both = [first * second for first, second in zip(x.present, y.present, strict=False)]
    return sum(both[1:], both[0])


def _between(sums: Sums, weight: Floats, first: Floats, second: Floats) -> Moment:
    """The weighted covariance between patients, with the paper's divisor ν = Σk - Σk² / Σk."""
    total, squares = sums.of(weight), sums.of(weight, weight)
    left, right, cross = sums.of(weight, first), sums.of(weight, second), sums.of(weight, first, second)
    return lambda totals: (
        (totals[cross] * totals[total] - totals[left] * totals[right]) / (totals[total] ** 2 - totals[squares])
    )


def _pooled(sums: Sums, triples: Iterable[tuple[Floats, Floats, Floats]]) -> Moment:
    """The covariance pooled over (mask, first, second), each centred among the patients in its mask."""
    rows = [[sums.of(mask), sums.of(mask, a), sums.of(mask, b), sums.of(mask, a, b)] for mask, a, b in triples]
    places = np.array(rows, dtype=np.int64).reshape(-1, 4).T

    def moment(totals: Floats) -> Floats:
        size, left, right, cross = totals[places]
        freedom = np.maximum(size - 1, 0).sum(axis=0)
        return np.where(freedom > 0, (cross - left * right / np.maximum(size, 1)).sum(axis=0) / freedom, np.nan)

    return moment
