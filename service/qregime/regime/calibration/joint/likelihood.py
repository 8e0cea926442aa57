"""Each patient's log likelihood, and its derivatives by Fisher's identity: the mean, over the true values that their
readings allow, of the derivative that known true values would give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.calibration.joint.evidence import Evidence
from qregime.regime.calibration.joint.filtering import Step, Transition, filter_states
from qregime.regime.calibration.readings import Readings


class Scores(NamedTuple):
    """Derivatives of each patient's log likelihood by one stage's parameters, as that patient has them."""

    mean: Floats
    """By B (1, Z, A): (states, patients)."""
    carry_over: Floats
    sigma: Floats
    """By each entry of Q alone: (states, states, patients). Likewise `sigma_ee`."""
    sigma_ee: Floats
    levels: Floats
    """By what each signal reads at the centre: (signals, patients)."""
    scales: Floats


def log_likelihood(
    transitions: Sequence[Transition], readings: Sequence[Readings], z: Floats
) -> tuple[Floats, list[Scores]]:
    """log p(readings and later covariates | Z, A), up to a constant: (patients,); and each stage's scores."""
    belief, steps = filter_states(transitions, readings, z)
    deviance, scores, end = belief.deviance, [], 0
    for stage, step in zip(transitions, steps, strict=True):
        start, end = end, end + len(stage.centre)
        of_readings: list[Floats] = [np.empty((0, 0, len(z))), *np.empty((2, 0, len(z)))]
        if step.evidence:
            own = slice(start, start + len(step.evidence.values))
            rest, *of_readings = reading_scores(step.evidence, belief.system[own, 0], belief.system[own, 1:][:, own])
            deviance = deviance + rest
        scores.append(Scores(*transition_scores(stage, step, belief.system[:end, : 1 + end]), *of_readings))
    return -deviance / 2, scores


def transition_scores(stage: Transition, step: Step, system: Floats) -> tuple[Floats, Floats, Floats]:
    """With u = X_t − m − F X_<t: Q⁻¹ E[u], Q⁻¹ E[u X_<t'] and ½ (Q⁻¹ E[uu'] Q⁻¹ − Q⁻¹)."""
    earlier, precision = len(system) - len(stage.centre), np.linalg.inv(stage.sigma)
    # Q⁻¹ times E[u], beside Q⁻¹ times Cov(u, X).
    moved = system[earlier:] - np.einsum("aep,ekp->akp", step.carry_over, system[:earlier])
    moved[:, 0] -= step.mean
    moved = np.tensordot(precision, moved, 1)
    mean, with_earlier = moved[:, 0], moved[:, 1 : 1 + earlier]
    variance = moved[:, 1 + earlier :] - np.einsum("aep,bep->abp", with_earlier, step.carry_over)
    squares = mean[:, None] * mean + np.tensordot(precision, variance, (1, 1))
    return mean, mean[:, None] * system[:earlier, 0] + with_earlier, (squares - precision[:, :, None]) / 2


def reading_scores(evidence: Evidence, x: Floats, spread: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The deviance that the pseudo-readings leave out, Σ w'Λw + Σ log |R| − y'y; and, with e = w − a − L X and sums
    over occasions: ½ Σ (Λ E[ee'] Λ − Λ), Σ Λ E[e] and Σ Λ E[e X]."""
    loading, places = evidence.instruments.loading, evidence.instruments.places
    precision = evidence.precision()
    rest = np.einsum("jap,jap->p", evidence.gaps, np.einsum("jabp,jbp->jap", precision, evidence.gaps))
    rest += evidence.weighing.log_determinant[evidence.pattern] - (evidence.values**2).sum(axis=0)

    errors = np.einsum("jabp,jbp->jap", precision, evidence.gaps - loading @ x)
    in_signals = np.tensordot(loading, np.tensordot(loading, spread, 1), (1, 1))  # Var(L X)
    spread_of_errors = np.einsum("jacp,jcbp->abp", np.einsum("jadp,dcp->jacp", precision, in_signals), precision)
    total, levels = precision.sum(axis=0), errors.sum(axis=0)
    sigma_ee = (np.einsum("jap,jbp->abp", errors, errors) + spread_of_errors - total) / 2
    scales = levels * x[places] - np.einsum("abp,bap->ap", total, np.tensordot(loading, spread[:, places], 1))
    return rest, sigma_ee, levels, scales
