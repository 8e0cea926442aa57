"""What calibration sees of a patient's readings.

A *signal* is a mean of readings that share one offset and error variance: all the replicates of a measurement, or the
single reading of one rater. A *pattern* says how many readings each signal has, and how many occasions each pair of
signals shares. Patients with the same pattern are calibrated by the same linear map.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.arrays import Floats, Integers, Mask, derived_key, group
from qregime.regime.spec import Measurement


@dataclass(frozen=True)
class Measured:
    """A measurement, with its name and the index of its stage."""

    name: str
    stage: int
    spec: Measurement

    @property
    def location(self) -> str:
        return f"spec.stages[{self.stage}].measurements.{self.name}"


@dataclass(frozen=True)
class Signal:
    measured: Measured
    rater: int | None

    @property
    def name(self) -> str:
        name = self.measured.name
        return name if self.rater is None else f"{name}[{self.measured.spec.columns[self.rater]}]"

    @cached_property
    def key(self) -> str:
        """Where it is kept in `Values`. Until it is calibrated, a measurement's name stands for its mean reading."""
        return self.measured.name if self.rater is None else derived_key(f"rater {self.rater} of {self.measured.name}")

    @property
    def occasions(self) -> slice:
        return slice(None) if self.rater is None else slice(self.rater, self.rater + 1)


def signals_of(measured: Sequence[Measured]) -> tuple[Signal, ...]:
    return tuple(
        Signal(each, rater)
        for each in measured
        for rater in (range(len(each.spec.columns)) if each.spec.raters else [None])
    )


def loadings(signals: Sequence[Signal]) -> Integers:
    """For each signal, the position of its measurement."""
    names = list(dict.fromkeys(signal.measured.name for signal in signals))
    return np.array([names.index(signal.measured.name) for signal in signals])


def occasion_groups(signals: Sequence[Signal]) -> list[list[int]]:
    """The positions of the signals that can be read on one occasion: every replicate, and one position's raters."""
    raters = sorted({signal.rater or 0 for signal in signals})
    return [[at for at, signal in enumerate(signals) if signal.rater in (None, rater)] for rater in raters]


def shared_occasions(signals: Sequence[Signal], present: Mapping[str, Mask]) -> Floats:
    """(patients, signals, signals), from each measurement's (occasions, patients) `present` readings."""
    occasions, patients = max(present[signal.measured.name].shape for signal in signals)
    taken = np.zeros((patients, len(signals), occasions))
    for at, signal in enumerate(signals):
        mask = present[signal.measured.name]
        taken[:, at, : len(mask)][:, signal.occasions] = mask[signal.occasions].T
    stages = np.array([signal.measured.stage for signal in signals])
    shared: Floats = (taken @ taken.mT) * (stages[:, None] == stages)
    return shared


def find_patterns(signals: Sequence[Signal], present: Mapping[str, Mask], entered: Mask) -> tuple[Integers, Floats]:
    """Each patient's pattern, and the (patterns, signals, signals) shared occasions of each pattern.

    Patients who have not `entered` the stage share the pattern without readings.
    """
    present = {signal.measured.name: present[signal.measured.name] & entered for signal in signals}
    occasions = [mask for masks in present.values() for mask in masks]
    layouts, members = group(occasions, len(occasions[0]))
    shared = shared_occasions(signals, {name: masks[:, members] for name, masks in present.items()})
    patterns, examples = group(shared.reshape(len(shared), -1).T.astype(np.int64), len(shared))
    return patterns[layouts], shared[examples]


def mean_reading(readings: Floats) -> Floats:
    """Over the first axis; NaN where there is none."""
    present = ~np.isnan(readings)
    with np.errstate(invalid="ignore"):
        mean: Floats = np.where(present, readings, 0.0).sum(axis=0) / present.sum(axis=0)
    return mean


def first_reading(readings: Floats) -> Floats:
    return np.take_along_axis(readings, np.isnan(readings).argmin(axis=0)[None], axis=0).ravel()
