"""What a new patient's readings say about their true values, by the stored calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from qregime.regime.arrays import Floats
from qregime.regime.calibration.predictor import Parameters, Predictor
from qregime.regime.calibration.signals import shared_occasions, signals_of
from qregime.regime.design import StageDesign
from qregime.regime.recommending.patient import History
from qregime.regime.results import Calibration

Presence: TypeAlias = tuple[tuple[bool, ...], ...]
"""For each measurement, which occasions have a reading."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The law of the true values for every patient with one pattern of readings."""

    names: tuple[str, ...]
    linear_map: Floats
    """X̂ = linear_map @ (1, signals, Z)."""
    covariance: Floats
    sds: list[float]
    next_errors: dict[str, float]
    """The error variance of one more reading, for each measurement of this stage that can have one."""


class StageCalibration:
    def __init__(self, design: StageDesign, calibration: Calibration) -> None:
        self._design = design
        self._signals = signals_of(design.measured)
        self._parameters = Parameters.of(calibration)
        self._posterior = lru_cache(maxsize=512)(self._derive)

    def calibrate(self, history: History) -> tuple[list[float], Posterior]:
        inputs, presence = [1.0], []
        for each in self._design.measured:
            readings = history.readings[each.name]
            presence.append(tuple([reading is not None for reading in readings]))
            if each.spec.raters:
                inputs += [reading or 0.0 for reading in readings] + [0.0] * (len(each.spec.columns) - len(readings))
            else:
                inputs.append(mean_of(readings))
        inputs += [column(history.values) for column in self._design.given]
        posterior = self._posterior(tuple(presence))
        return posterior.linear_map.dot(inputs).tolist(), posterior

    def _derive(self, presence: Presence) -> Posterior:
        measured, signals = self._design.measured, self._signals
        occasions = max(*map(len, presence), *(len(each.spec.columns) for each in measured))
        present = {
            each.name: np.array([*flags, *[False] * (occasions - len(flags))])[:, None]
            for each, flags in zip(measured, presence, strict=True)
        }
        predictor = Predictor.of(self._parameters, signals, shared_occasions(signals, present))
        next_errors: dict[str, float] = {}
        for signal, error in zip(signals, np.diagonal(self._parameters.sigma_ee[0]).tolist(), strict=True):
            name = signal.measured.name
            heard = signal.rater is not None and present[name][signal.rater, 0]
            if signal.measured.stage == self._design.index and not heard:
                next_errors[name] = min(error, next_errors.get(name, error))
        covariance = predictor.covariance[0, 0]
        return Posterior(
            names=tuple(each.name for each in measured),
            linear_map=predictor.linear_map()[0, 0],
            covariance=covariance,
            sds=np.sqrt(np.maximum(np.diagonal(covariance), 0.0)).tolist(),
            next_errors=next_errors,
        )


def mean_of(readings: Sequence[float | None]) -> float:
    present = [reading for reading in readings if reading is not None]
    return sum(present) / len(present)
