"""Backward Q-learning on calibrated histories: the one estimator.

The data itself, a resample and m out of n differ only in their weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.base.arrays import Floats, Rows, Values, rows_of
from qregime.regime.base.least_squares import Aliases
from qregime.regime.calibration.estimating import estimate_law
from qregime.regime.calibration.law import Law
from qregime.regime.formulas.expectation import design_matrix
from qregime.regime.learning.fixed_regimes import FixedRegimes
from qregime.regime.learning.history import History
from qregime.regime.learning.patients import OUTCOME, Patients
from qregime.regime.learning.propensity import balancing_weights, fit_propensity
from qregime.regime.learning.q_function import QFunction, regress
from qregime.regime.spec.expansion import StageDesign


@dataclass(frozen=True)
class CalibrationFit:
    """A stage's calibration, with the patients that it was estimated on."""

    law: Law
    aliases: Aliases
    patients: Patients
    z: Floats
    weights: Floats


@dataclass(frozen=True)
class StageFit:
    """A stage's regression, with the patients that it was estimated on."""

    q: QFunction
    aliases: Aliases
    propensity: Floats | None
    calibration: CalibrationFit | None
    history: History
    response: Floats
    weights: Floats
    """The patients' own, times dWOLS's."""

    @cached_property
    def merits(self) -> Floats:
        """(patients, treatments) blips, signed so that more is better."""
        return self.q.design.spec.outcome.sign * self.q.blips(self.history)[:, 0]

    @cached_property
    def fitted(self) -> Floats:
        """Q(h, A): (patients,)."""
        blips = self.q.blips(self.history)[:, 0] * self.history.received
        fitted: Floats = self.q.baselines(self.history)[:, 0] + blips.sum(axis=1)
        return fitted


@dataclass(frozen=True)
class Learned:
    stages: Sequence[StageFit]
    value: float
    """The mean of the first stage's best Q."""
    regime_values: Floats
    """The mean outcome under the learned regime, the care observed, and each fixed regime."""


@np.errstate(all="ignore")
def learn(patients: Patients, designs: Sequence[StageDesign], weights: Floats, fixed: FixedRegimes) -> Learned:
    """The regime for patients who count `weights` times each. Raises a `QregimeError` that says why there is none."""
    counted = rows_of(weights > 0)
    patients, weights = patients.take(counted), weights[counted]
    outcome = patients.values[OUTCOME]
    responses = outcome[:, None]
    stages: list[StageFit] = []
    for rows, history, calibration in reversed(list(calibrate(patients, designs, weights))):
        design, response, stage_weights = history.design, responses[rows], weights[rows]
        propensity = fit_propensity(history, stage_weights) if design.propensity else None
        if propensity is not None:
            stage_weights = stage_weights * balancing_weights(history, propensity)
        q, aliases = regress(history, response, stage_weights)
        stages.insert(0, StageFit(q, aliases, propensity, calibration, history, response[:, 0], stage_weights))

        best, passed_back = pseudo_outcomes(history, q, response, fixed.steps.get(design.index, []))
        responses = _among_all(passed_back, rows, outcome)  # those who left keep their observed outcome

    total = weights.sum()
    means = weights @ responses / total
    return Learned(stages, weights @ best / total, np.array([means[0], weights @ outcome / total, *means[1:]]))


def calibrate(
    patients: Patients, designs: Sequence[StageDesign], weights: Floats
) -> Iterator[tuple[Rows, History, CalibrationFit | None]]:
    """For each stage: who entered it, their history with X̂ for each measurement, and the calibration that gave it."""
    calibrated: Values = {}
    for design in designs:
        rows = rows_of(patients.values[design.treatment] >= 0)
        entrants, calibration = patients.take(rows), None
        calibrated = {key: value[rows] for key, value in calibrated.items()}
        if design.measured:
            readings = [entrants.readings[stage] for stage in design.calibrated_stages]
            z = design_matrix(design.predictors, entrants.values, len(entrants))
            law, aliases = estimate_law(design, readings, z, weights[rows])
            calibrated |= law.calibrate(readings, z, spread=design.expected)
            calibration = CalibrationFit(law, aliases, entrants, z, weights[rows])
        yield rows, History(design, entrants.values | calibrated, len(entrants)), calibration


def pseudo_outcomes(
    history: History, q: QFunction, responses: Floats, steps: Sequence[tuple[int, int]]
) -> tuple[Floats, Floats]:
    """What a stage passes back under a regime d: Q(h, d) if `predicted`, response + Q(h, d) − Q(h, A) if `observed`.

    Returns the best Q, (patients,), and (patients, regimes): the best treatment's, then each of the fixed `steps`'.
    """
    spec, baselines, blips = history.design.spec, q.baselines(history), q.blips(history)
    best_blip = blips[:, 0].max(axis=1) if spec.outcome.sign > 0 else blips[:, 0].min(axis=1)
    best = baselines[:, 0] + best_blip
    if spec.pseudo_outcome == "observed":
        baselines = responses - (blips * history.received[:, None]).sum(axis=2)
    passed_back = np.empty((1 + len(steps), history.patients))
    np.add(baselines[:, 0], best_blip, out=passed_back[0])
    for row, (treatment, then) in zip(passed_back[1:], steps, strict=True):
        np.add(baselines[:, then], blips[:, then, treatment], out=row)
    return best, passed_back.T


def _among_all(some: Floats, rows: Rows, others: Floats) -> Floats:
    if len(some) == len(others):
        return some
    everyone = np.empty((some.shape[1], len(others))).T
    everyone[:] = others[:, None]
    everyone[rows] = some
    return everyone
