"""What a calibration is about: measurements, and the signals by which each is seen.

A *signal* is a mean of readings that share one offset and error variance: all the replicates of a measurement, or the
single reading of one rater.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Integers
from qregime.regime.spec.fields import Measurement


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

    @property
    def exact(self) -> bool:
        return self.rater == 0 and self.measured.spec.exact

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
