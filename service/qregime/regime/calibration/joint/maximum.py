"""Finds the maximum of the joint likelihood, and how it moves when the patients are weighted anew."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.limits import Limits
from qregime.regime.calibration.joint.filtering import JointLaw
from qregime.regime.calibration.joint.identification import check_identified, check_true_variance, no_maximum
from qregime.regime.calibration.joint.objective import Objective
from qregime.regime.calibration.joint.parameters import Parameters
from qregime.regime.calibration.readings import Replicates
from qregime.regime.spec.expansion import StageDesign

_MAX_STEPS = 400
_NEAR = 1e-5  # the largest score from which Newton's method takes over
_LAST_STEP = 1e-9
_MAX_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Maximum:
    objective: Objective
    theta: Floats
    scores: Floats
    """(entries, patients)."""
    inverse: Floats
    """Of the observed information; 0 for a parameter that is held at its floor."""

    @classmethod
    def of(
        cls,
        designs: Sequence[StageDesign],
        readings: Mapping[int, Replicates],
        z: Floats,
        read: Mask,
        weights: Floats,
        limits: Limits,
    ) -> "Maximum":
        """`designs` are the stages that calibrate, `read` is (patients, those stages), and `z` the last one's (1, Z).

        Raises a `QregimeError` that says what data would settle it, if there is no single maximum.
        """
        stages: list[Parameters] = []
        z = z.copy(order="F")
        for design, own in zip(designs, read.T, strict=True):
            z[np.ix_(~own, design.joint.covariates)] = np.nan
            z[:, design.joint.regressors] = np.nan_to_num(z[:, design.joint.regressors])  # for those who never came
            stages.append(
                Parameters.of(design, readings.get(design.index), z, weights * own, [each.start for each in stages])
            )
        _check_size(stages, len(z), limits)
        objective = Objective.of(stages, list(readings.values()), z, weights * read.any(axis=1))
        theta = _approach(objective)
        check_true_variance(objective.transitions(theta), [each.start for each in stages])
        try:
            return cls._finish(objective, theta, int(read.any(axis=1).sum()))
        except np.linalg.LinAlgError:
            raise no_maximum(objective, theta) from None

    @classmethod
    def _finish(cls, objective: Objective, theta: Floats, patients: int) -> "Maximum":
        """By Newton's method, which also proves that the maximum was reached."""
        scores = objective.evaluate(theta)[1]
        information = objective.information(theta, scores)
        check_identified(objective, theta, information, patients)
        free, inverse = theta > objective.lowest, np.zeros_like(information)
        inverse[np.ix_(free, free)] = np.linalg.inv(information[np.ix_(free, free)])
        for _ in range(_MAX_NEWTON_STEPS):
            step = inverse @ objective.gradient(scores, objective.shares)
            if np.abs(step).max() < _LAST_STEP * np.abs(inverse).max():
                return cls(objective, theta, scores, inverse)
            theta = np.maximum(theta + step, objective.lowest)
            scores = objective.evaluate(theta)[1]
        raise no_maximum(objective, theta)

    def laws(self, weights: Floats) -> dict[int, JointLaw]:
        """By stage, for other weights: θ + I⁻¹ Σ w · score / Σ w, which errs by far less than θ varies."""
        weights = weights * (self.objective.shares > 0)
        theta = self.theta + self.inverse @ self.objective.gradient(self.scores, weights / weights.sum())
        try:
            stages = self.objective.transitions(np.maximum(theta, self.objective.lowest))
        except np.linalg.LinAlgError:
            raise QregimeError.at("not_estimable", "spec.calibration", "A measurement has no true variance.") from None
        return {each.design.index: JointLaw(each.design, stages[: at + 1]) for at, each in enumerate(stages)}


def _approach(objective: Objective) -> Floats:
    """By L-BFGS, which needs no second derivatives."""
    from scipy.optimize import Bounds, minimize  # it takes a while to load, and only this calibration needs it

    worst = 1 - objective.evaluate(np.zeros(objective.size))[0]

    def loss(theta: Floats) -> tuple[float, Floats]:
        with suppress(np.linalg.LinAlgError):
            value, scores = objective.evaluate(theta)
            if np.isfinite(value):
                return -value, -objective.gradient(scores, objective.shares)
        return worst, np.zeros(len(theta))  # the line search then turns back

    return minimize(
        loss,
        np.zeros(objective.size),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(objective.lowest, np.inf),
        options={"maxiter": _MAX_STEPS, "maxfun": 2 * _MAX_STEPS, "maxcor": 40, "gtol": _NEAR, "ftol": 1e-14},
    ).x


def _check_size(stages: Sequence[Parameters], patients: int, limits: Limits) -> None:
    advice = "Declare fewer measurements, or fewer covariates and levels after the first stage."
    for each in stages:
        limits.check("max_terms", len(each.kinds), each.start.design.location, "parameters in `joint`", advice)
    entries, size = sum(len(each.kinds) for each in stages), sum(a * b for each in stages for a, b in each.shapes)
    limits.check("max_cells", max(patients * entries, size**2), "spec.calibration", "cells in `joint`", advice)
    states = sum(len(each.start.centre) for each in stages)
    work = patients * entries * states**2
    limits.check("max_work", work, "spec.calibration", "patients × parameters × variables² in `joint`", advice)
