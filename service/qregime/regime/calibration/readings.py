"""One stage's readings, summarised once for each patient.

A *pattern* says on which occasions each signal was read. Readings with `log` are held as their logs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Mask, Rows, group, take
from qregime.regime.base.linalg import FEW_PATIENTS
from qregime.regime.spec.fields import Measurement
from qregime.regime.spec.signals import Signal, loadings


@dataclass(frozen=True, eq=False)
class Patterns:
    signals: Sequence[Signal]
    present: Mask
    """(patterns, signals, occasions)."""

    @cached_property
    def shared(self) -> Floats:
        """(patterns, signals, signals): the occasions that two signals share, so each one's readings on the
        diagonal."""
        taken = self.present * 1.0
        return taken @ taken.mT

    @cached_property
    def occasions(self) -> tuple[Mask, Integers]:
        """Each kind of occasion's (kinds, signals) presence, and the (occasions, patterns) kinds."""
        present = self.present.transpose(2, 0, 1).reshape(-1, len(self.signals))
        kinds, examples = group(present.T, len(present))
        return present[examples], kinds.reshape(-1, len(self.present))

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
    raw: Floats | None
    """(patients, signals, occasions). A fit keeps them only where its estimators need more than the means."""

    @classmethod
    def of(cls, signals: Sequence[Signal], raw: Floats) -> "Readings":
        """From what `by_signal` gives."""
        present = ~np.isnan(raw)
        pattern = members = np.arange(len(raw))
        if len(raw) > FEW_PATIENTS:
            pattern, members = group(present.T.reshape(-1, len(raw)), len(raw))
        patterns = Patterns(signals, present[members])
        totals = sum(np.where(present, raw, 0.0).T)  # occasion by occasion, so that absent ones change no digit
        return cls((totals / np.maximum(patterns.counts.T, 1.0).take(pattern, axis=1)).T, pattern, patterns, raw)

    def take(self, rows: Rows) -> "Readings":
        raw = None if self.raw is None else take(self.raw, rows)
        return Readings(take(self.means, rows), take(self.pattern, rows), self.patterns, raw)


@dataclass(frozen=True)
class Replicates(Readings):
    """With what estimating the errors needs too."""

    counts: Floats
    """(patients, measurements): a mean reading's weight in the estimators, which is k, or 1 with raters."""
    within: Floats
    """(patients, signals²): Σ_j (W_j − W̄)(W_j − W̄)' over a patient's occasions."""

    @classmethod
    def of(cls, signals: Sequence[Signal], raw: Floats, *, keep: bool = False) -> "Replicates":
        readings = Readings.of(signals, raw)
        patterns = readings.patterns
        deviations = np.where(np.isnan(raw), 0.0, raw - readings.means[:, :, None]).T
        within = np.einsum("jap,jbp->abp", deviations, deviations, order="C").reshape(-1, len(raw)).T
        counts = patterns.counts @ patterns.loading
        counts[:, patterns.loading.sum(axis=0) > 1] = 1.0
        kept = raw if keep or patterns.raters else None
        return cls(readings.means, readings.pattern, patterns, kept, take(counts, readings.pattern), within)

    def take(self, rows: Rows) -> "Replicates":
        raw = None if self.raw is None else take(self.raw, rows)
        means, pattern = take(self.means, rows), take(self.pattern, rows)
        return Replicates(means, pattern, self.patterns, raw, take(self.counts, rows), take(self.within, rows))


def by_signal(signals: Sequence[Signal], readings: Mapping[str, Floats]) -> Floats:
    """(patients, signals, occasions), from each measurement's (patients, occasions). NaN is no reading."""
    patients, occasions = max([readings[signal.measured.name].shape for signal in signals])
    raw = np.full((patients, len(signals), occasions), np.nan, order="F")
    for at, signal in enumerate(signals):
        own = as_modelled(readings[signal.measured.name], signal.measured.spec)
        raw[:, at, : own.shape[1]][:, signal.occasions] = own[:, signal.occasions]
    return raw


def as_modelled(values: Floats, measurement: Measurement) -> Floats:
    return np.log(values) if measurement.log else values


def uncalibrated(readings: Floats, measurement: Measurement, *, first: bool) -> Floats:
    """What stands for the true value if readings are taken as exact. With `log` the mean is the geometric one."""
    if first:
        return first_reading(readings)
    return np.exp(mean_reading(np.log(readings))) if measurement.log else mean_reading(readings)


def mean_reading(readings: Floats) -> Floats:
    """(patients,) from (patients, occasions); NaN where there is none."""
    present = ~np.isnan(readings)
    with np.errstate(invalid="ignore"):
        mean: Floats = sum(np.where(present, readings, 0.0).T) / present.sum(axis=1)
    return mean


def first_reading(readings: Floats) -> Floats:
    return np.take_along_axis(readings, np.isnan(readings).argmin(axis=1)[:, None], axis=1).ravel()
