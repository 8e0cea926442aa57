"""One stage's readings, summarised once for each patient.

A *pattern* says how many readings each signal has, and how many occasions each pair of signals shares.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Rows, group, take
from qregime.regime.base.linalg import FEW_PATIENTS
from qregime.regime.spec.signals import Signal, loadings


@dataclass(frozen=True)
class Patterns:
    signals: Sequence[Signal]
    shared: Floats
    """(patterns, signals, signals): the occasions that two signals share, so each one's readings on the diagonal."""

    @cached_property
    def counts(self) -> Floats:
        """k: (patterns, signals)."""
        return self.shared.diagonal(axis1=1, axis2=2)

    @cached_property
    def overlap(self) -> Floats:
        """(signals, signals, patterns): shared / (k_a · k_b), which takes Σee to the covariance of the signals' errors.

        An absent rater's error is infinite.
        """
        products = self.counts[:, :, None] * self.counts[:, None]
        overlap = self.shared / np.maximum(products, 1.0)
        if self.raters:
            overlap[(products == 0) & np.eye(len(self.signals), dtype=bool)] = np.inf
        return np.ascontiguousarray(overlap.T)

    @cached_property
    def raters(self) -> bool:
        return any(signal.rater is not None for signal in self.signals)

    @cached_property
    def loading(self) -> Floats:
        """L: (signals, measurements), 1 where the signal is of the measurement."""
        places = loadings(self.signals)
        return np.eye(places.max() + 1).take(places, axis=0)

    @cached_property
    def freedom(self) -> Floats:
        """(patterns, signals²): what a patient adds to the divisor of Σee; k − 1 if all are read on k occasions."""
        first, second = np.maximum(self.counts[:, :, None], 1.0), np.maximum(self.counts[:, None], 1.0)
        freedom: Floats = self.shared * (first * second - first - second + self.shared) / (first * second)
        return freedom.reshape(len(freedom), -1)

    @cached_property
    def error_shares(self) -> Floats:
        """(2, signals, signals, patterns): how much of Σee is in a product of two mean readings, times that product's
        weight and times its square. For k replicates of both, the weight is k, and these are 1 and k."""
        readings = self.counts @ self.loading @ self.loading.T
        products = np.maximum(readings[:, :, None] * readings[:, None], 1.0)
        rated = np.array([signal.rater is not None for signal in self.signals])
        weight = np.where(rated[:, None] | rated, 1.0, np.sqrt(products))
        shares = weight * self.shared / products
        return np.array([shares.T, (weight * shares).T])


@dataclass(frozen=True)
class Readings:
    """All that calibrating a patient needs."""

    means: Floats
    """W: (patients, signals), 0 where a signal has no reading."""
    pattern: Integers
    patterns: Patterns

    @classmethod
    def of(cls, signals: Sequence[Signal], raw: Floats) -> "Readings":
        """From what `by_signal` gives."""
        present = ~np.isnan(raw)
        pattern = members = np.arange(len(raw))
        if len(raw) > FEW_PATIENTS:
            pattern, members = group(present.T.reshape(-1, len(raw)), len(raw))
        taken = present[members] * 1.0
        patterns = Patterns(signals, taken @ taken.mT)
        totals = sum(np.where(present, raw, 0.0).T)  # occasion by occasion, so that absent ones change no digit
        return cls((totals / np.maximum(patterns.counts.T, 1.0).take(pattern, axis=1)).T, pattern, patterns)

    def take(self, rows: Rows) -> "Readings":
        return Readings(take(self.means, rows), take(self.pattern, rows), self.patterns)


@dataclass(frozen=True)
class Replicates(Readings):
    """With what estimating the errors needs too."""

    counts: Floats
    """(patients, measurements): a mean reading's weight in the estimators, which is k, or 1 with raters."""
    within: Floats
    """(patients, signals²): Σ_j (W_j − W̄)(W_j − W̄)' over a patient's occasions."""
    raw: Floats | None
    """(patients, signals, occasions), if there are raters."""

    @classmethod
    def of(cls, signals: Sequence[Signal], raw: Floats) -> "Replicates":
        readings = Readings.of(signals, raw)
        patterns = readings.patterns
        deviations = np.where(np.isnan(raw), 0.0, raw - readings.means[:, :, None]).T
        within = np.einsum("jap,jbp->abp", deviations, deviations, order="C").reshape(-1, len(raw)).T
        counts = patterns.counts @ patterns.loading
        counts[:, patterns.loading.sum(axis=0) > 1] = 1.0
        kept = raw if patterns.raters else None
        return cls(readings.means, readings.pattern, patterns, take(counts, readings.pattern), within, kept)

    def take(self, rows: Rows) -> "Replicates":
        raw = None if self.raw is None else take(self.raw, rows)
        means, pattern = take(self.means, rows), take(self.pattern, rows)
        return Replicates(means, pattern, self.patterns, take(self.counts, rows), take(self.within, rows), raw)


def by_signal(signals: Sequence[Signal], readings: Mapping[str, Floats]) -> Floats:
    """(patients, signals, occasions), from each measurement's (patients, occasions). NaN is no reading."""
    patients, occasions = max([readings[signal.measured.name].shape for signal in signals])
    raw = np.full((patients, len(signals), occasions), np.nan, order="F")
    for at, signal in enumerate(signals):
        own = readings[signal.measured.name]
        raw[:, at, : own.shape[1]][:, signal.occasions] = own[:, signal.occasions]
    return raw


def mean_reading(readings: Floats) -> Floats:
    """(patients,) from (patients, occasions); NaN where there is none."""
    present = ~np.isnan(readings)
    with np.errstate(invalid="ignore"):
        mean: Floats = sum(np.where(present, readings, 0.0).T) / present.sum(axis=1)
    return mean


def first_reading(readings: Floats) -> Floats:
    return np.take_along_axis(readings, np.isnan(readings).argmin(axis=1)[:, None], axis=1).ravel()
