"""What one stage's readings say of its true values, whatever occasions each patient was read on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from qregime.regime.base.arrays import Floats, Integers
from qregime.regime.base.linalg import each_times
from qregime.regime.calibration.readings import Patterns, Readings
from qregime.regime.spec.signals import Signal, loadings


@dataclass(frozen=True)
class Instruments:
    """A signal reads offset + scale · X + e. One occasion's errors have the covariance R, and 0 there means exact."""

    signals: Sequence[Signal]
    offsets: Floats
    scales: Floats
    sigma_ee: Floats

    @cached_property
    def places(self) -> Integers:
        return loadings(self.signals)

    @cached_property
    def loading(self) -> Floats:
        """L: (signals, measurements)."""
        return np.eye(self.places.max() + 1)[self.places] * self.scales[:, None]

    def weighing(self, patterns: Patterns) -> "Weighing":
        """A fit asks about the same patterns for tile after tile, and stage after stage."""
        if patterns not in self._weighings:
            self._weighings[patterns] = Weighing.of(self, patterns)
        return self._weighings[patterns]

    @cached_property
    def _weighings(self) -> "WeakKeyDictionary[Patterns, Weighing]":
        return WeakKeyDictionary()


@dataclass(frozen=True)
class Weighing:
    """How the readings of each pattern count. Λ is R⁻¹ among the signals that are read with error on an occasion."""

    precision: Floats
    """Λ: (signals, signals, kinds of occasion)."""
    log_determinant: Floats
    """Σ log |R| over the occasions: (patterns,)."""
    root: Floats
    """C', where C C' = Σ L' Λ L is the readings' information on X: (measurements, measurements, patterns)."""
    shares: Floats
    """C⁻¹ L' Λ: (measurements, occasions × signals, patterns)."""

    @classmethod
    def of(cls, instruments: Instruments, patterns: Patterns) -> "Weighing":
        (present, kinds), loading = patterns.occasions, instruments.loading
        noisy = present & (instruments.sigma_ee.diagonal() > 0)
        pairs = noisy[:, :, None] & noisy[:, None]
        errors = np.where(pairs, instruments.sigma_ee, np.eye(len(loading)))
        precision = np.linalg.inv(errors) * pairs
        weights = loading.T @ precision
        information = sum((weights @ loading)[kinds])  # occasion by occasion, so that absent ones change no digit
        unread = np.eye(loading.shape[1]) * (information == 0)
        root = np.linalg.cholesky(information + unread)
        shares = (np.linalg.inv(root) @ weights[kinds]).transpose(2, 0, 3, 1).reshape(len(root.T), -1, len(root))
        parts = precision.T, np.linalg.slogdet(errors)[1][kinds].sum(axis=0), (root - unread).T, shares
        return cls(*map(np.ascontiguousarray, parts))


class Evidence:
    """The readings, as one *pseudo-reading* for each measurement: C⁻¹ Σ L' Λ (w − a) = C' X + N(0, I)."""

    def __init__(self, instruments: Instruments, readings: Readings, centre: Floats) -> None:
        assert readings.raw is not None
        self.instruments, self._readings, self._centre = instruments, readings, centre
        self.weighing, self.pattern = instruments.weighing(readings.patterns), readings.pattern
        gaps = readings.raw.T - (instruments.offsets + instruments.loading @ centre)[:, None]
        self.gaps = np.fmax(gaps, 0.0) + np.fmin(gaps, 0.0)  # 0 for NaN, and quicker than `where`
        """Each reading less what it would be at the centre: (occasions, signals, patients)."""
        self.loadings = self.weighing.root.take(self.pattern, axis=2)
        shares = self.weighing.shares.take(self.pattern, axis=2)
        self.values = each_times(shares, self.gaps.reshape(-1, 1, len(self.pattern)))[:, 0]

    def precision(self) -> Floats:
        """Λ: (occasions, signals, signals, patients)."""
        kinds = self._readings.patterns.occasions[1].take(self.pattern, axis=1)
        return self.weighing.precision.take(kinds, axis=2).transpose(2, 0, 1, 3)

    def exact(self) -> Iterator[tuple[int, Floats]]:
        """Each measurement that has a signal without error, and its value less the centre; NaN where it was not
        read."""
        instruments, readings = self.instruments, self._readings
        for signal in np.flatnonzero(instruments.sigma_ee.diagonal() == 0).tolist():
            place, read = int(instruments.places[signal]), readings.patterns.counts[self.pattern, signal] > 0
            yield place, np.where(read, readings.means[:, signal] - self._centre[place], np.nan)
