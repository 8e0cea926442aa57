"""The joint model applied to patients: a Kalman filter that keeps every stage's true values in its state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from qregime.regime.base.arrays import Floats
from qregime.regime.base.linalg import each_times, times
from qregime.regime.calibration.joint.evidence import Evidence, Instruments
from qregime.regime.calibration.law import Law, describe, mean_and_covariance
from qregime.regime.calibration.readings import Readings
from qregime.regime.model.parts import Calibration, JointStage
from qregime.regime.spec.expansion import StageDesign


@dataclass(frozen=True)
class Transition:
    """One stage of the model. Its *states* are its measurements, then its covariates, each less its `centre`."""

    design: StageDesign
    covariates: Sequence[int]
    """Their positions in (1, Z). One that earlier variables determine is not among them."""
    centre: Floats
    prior: Floats
    """B: (`design.joint.regressors`, states)."""
    carry_over: Floats
    """F: (states, earlier states, treatments of the stage before)."""
    sigma: Floats
    """Q."""
    instruments: Instruments

    @classmethod
    def of(cls, design: StageDesign, stored: Calibration, joint: JointStage, earlier: int) -> "Transition":
        """`earlier` is the number of states before this stage's."""
        states, names = len(joint.states), [column.name for column in design.predictors]
        own = slice(len(design.signals) - len(design.own_signals), None)
        errors, offsets, scales = (np.array(each) for each in (stored.sigma_ee, stored.offsets, stored.scales))
        carry_over = np.reshape(joint.carry_over, (len(joint.carry_over), states, earlier))
        return cls(
            design,
            [names.index(name) for name in joint.states[len(design.own_measured) :]],
            np.array(joint.centre),
            np.reshape(joint.coefficients, (states, len(design.joint.regressors))).T,
            np.ascontiguousarray(carry_over.transpose(1, 2, 0)),
            np.reshape(joint.covariance, (states, states)),
            Instruments(design.own_signals, offsets[own], scales[own], errors[own, own]),
        )

    def stored(self) -> JointStage:
        design = self.design
        covariates = (design.predictors[at].name for at in self.covariates)
        return JointStage(
            states=(*(each.name for each in design.own_measured), *covariates),
            centre=self.centre.tolist(),
            regressors=tuple(design.predictors[at].name for at in design.joint.regressors),
            coefficients=self.prior.T.tolist(),
            carry_over=self.carry_over.transpose(2, 0, 1).tolist(),
            covariance=self.sigma.tolist(),
        )

    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        """Each patient's B (1, Z, A), (states, patients), and their F, (states, earlier states, patients)."""
        arm = sum((z[:, at] == 1) * code for code, at in enumerate(self.design.joint.arms, start=1))
        mean = times(z[:, self.design.joint.regressors], self.prior).T
        return mean, self.carry_over.take(np.broadcast_to(arm, len(z)), axis=2)


class Belief:
    """The normal law of patients' states so far, given what was seen."""

    def __init__(self, states: int, patients: int) -> None:
        self._all = np.empty((states, 1 + states, patients))
        self.system = self._all[:0, :1]
        """(states, 1 + states, patients): their mean, beside their covariance."""
        self.deviance: Floats = np.zeros(patients)
        """Σ log variance + innovation² / variance, over all that was conditioned on."""

    def predict(self, mean: Floats, carry_over: Floats, sigma: Floats) -> None:
        """Add a stage's states: m + F x̂, with covariance F P F' + Q, and F P with the earlier ones."""
        earlier, states = len(self.system), len(self.system) + len(sigma)
        moved = each_times(carry_over, self.system)
        self.system = self._all[:states, : 1 + states]
        self.system[earlier:, : 1 + earlier] = moved
        self.system[earlier:, 0] += mean
        self.system[:earlier, 1 + earlier :] = crossed = moved[:, 1:].swapaxes(0, 1)
        self.system[earlier:, 1 + earlier :] = each_times(carry_over, crossed) + sigma[:, :, None]

    def observe(self, first: int, loading: Floats, value: Floats, error: Floats | float) -> None:
        """Condition on value = c'x + N(0, error), where c is the (some states, patients) `loading` from `first` on."""
        states = slice(first, first + len(loading))
        row = each_times(loading[None], self.system[states])[0]
        variance = each_times(loading[None], row[1:][states, None])[0, 0] + error
        row[0] -= value
        gain = row / variance
        self.system -= row[1:, None] * gain
        self.deviance += np.log(variance) + row[0] * gain[0]

    def know(self, state: int, value: Floats) -> None:
        """Condition on a state's exact value, where that is not NaN."""
        known = ~np.isnan(value)
        self.observe(state, known[None] * 1.0, np.where(known, value, 0.0), ~known * 1.0)


@dataclass(frozen=True)
class Step:
    """What the filter worked out at a stage."""

    mean: Floats
    carry_over: Floats
    evidence: Evidence | None


def filter_states(
    transitions: Sequence[Transition], readings: Sequence[Readings], z: Floats
) -> tuple[Belief, list[Step]]:
    """E[X | W, Z] = E[X | Z] + Σ L' V⁻¹ (W − E[W | Z]) and Var(X | W, Z), by conditioning on one stage after
    another."""
    belief, steps, taken = Belief(sum(len(each.centre) for each in transitions), len(z)), [], iter(readings)
    for stage in transitions:
        first, measurements, evidence = len(belief.system), len(stage.design.own_measured), None
        mean, carry_over = stage.expected(z)
        belief.predict(mean, carry_over, stage.sigma)
        for state, at in enumerate(stage.covariates, start=measurements):
            belief.know(first + state, z[:, at] - stage.centre[state])
        if measurements:
            evidence = Evidence(stage.instruments, next(taken), stage.centre[:measurements])
            for state, value in evidence.exact():
                belief.know(first + state, value)
            for state, (loading, value) in enumerate(zip(evidence.loadings, evidence.values, strict=True)):
                belief.observe(first + state, loading[state:], value, 1.0)
        steps.append(Step(mean, carry_over, evidence))
    return belief, steps


@dataclass(frozen=True)
class JointLaw(Law):
    transitions: Sequence[Transition]
    """Of this stage and the earlier ones, from the first that has a measurement."""

    def moments(self, readings: Sequence[Readings], z: Floats, spread: bool) -> Floats:
        system, (states, centre) = filter_states(self.transitions, readings, z)[0].system, self._measurements
        moments = system[np.ix_(states, [*(at + 1 for at in states if spread), 0])]
        moments[:, -1] += centre[:, None]
        return moments

    def stored(self, readings: Sequence[Readings], z: Floats, weights: Floats) -> Calibration:
        """μ and Σ are there to be read. They describe the patients who have every covariate, and calibrate no one."""
        moments, weights = self.in_tiles(readings, z, True), weights * ~np.isnan(z).any(axis=1)
        rest, total = moments[:, :-1] @ weights / weights.sum(), float(weights.sum())
        mu, sigma = mean_and_covariance(np.nan_to_num(z), moments[:, -1].T, rest, weights, total)
        instruments = [each.instruments for each in self.transitions if each.design.own_signals]
        offsets, scales = (
            np.concatenate([getattr(each, part) for each in instruments]) for part in ("offsets", "scales")
        )
        shown = describe(self.design, mu, sigma, block_diag(*(each.sigma_ee for each in instruments)), offsets)
        return shown.model_copy(update={"scales": tuple(scales.tolist()), "joint": self.transitions[-1].stored()})

    @cached_property
    def _measurements(self) -> tuple[list[int], Floats]:
        """Their places among the states, and their centres."""
        flags = [at < len(each.design.own_measured) for each in self.transitions for at in range(len(each.centre))]
        return np.flatnonzero(flags).tolist(), np.concatenate([each.centre for each in self.transitions])[flags]
