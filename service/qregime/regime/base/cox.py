"""Cox's proportional hazards model, with weights."""

from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Mask
from qregime.regime.base.least_squares import gram

_MAX_STEPS = 100
_LAST_STEP = 1e-5  # Newton's method converges quadratically, so such a step leaves an error near 1e-10
_LONGEST_STEP = 2.0
_RIDGE = 0.01  # of one patient, on standardised terms: it only keeps a level without events from running off


@dataclass(frozen=True)
class Cox:
    """S(t | x) = exp(−Λ(t) · exp(γ'x))."""

    gamma: Floats
    risks: Floats
    """exp(γ'x) for each patient that it was fitted on, with x centred."""
    times: Floats
    """Of the events, in order."""
    hazard: Floats
    """Λ before the first of them, and after each."""

    @classmethod
    def fit(cls, columns: Floats, times: Floats, events: Mask, weights: Floats) -> "Cox":
        """γ maximises Breslow's partial likelihood, for (patients, terms) `columns` without an intercept.

        A patient without an event leaves just before the others' events at the same time. Λ's steps are
        −log(1 − D / R) · d / D, for the d events of summed risk D among the summed risk R: Kaplan and Meier's, if γ =
        0.
        """
        weights = weights / weights.mean()
        centred = columns - weights @ columns / len(weights)
        scale = np.sqrt(weights @ centred**2 / len(weights))
        scale[scale <= 1e-12 * np.abs(columns[0])] = np.inf
        distinct = np.unique(times[events])
        last = np.searchsorted(distinct, times) + events  # how many event times they were at risk at
        order = np.argsort(-last, kind="stable")
        x = np.asfortranarray(centred[order] / scale)
        own = weights[order]
        ended = (weights * events)[order]
        last = last[order]
        ends = np.searchsorted(-last, -np.arange(len(distinct))) - 1  # the last patient of each risk set
        counts = np.bincount(last, ended, len(distinct) + 1)[1:].astype(np.float64)
        gamma = _maximum(x, own, ended @ x, counts, last, ends)

        risks = own * np.exp(x @ gamma)
        failed = np.bincount(last, risks * (ended > 0), len(distinct) + 1)[1:]
        steps = -np.log1p(-np.minimum(failed / risks.cumsum()[ends], 1 - 1e-12)) * counts / failed
        return cls(gamma / scale, np.exp(centred @ (gamma / scale)), distinct, np.concatenate([[0.0], steps.cumsum()]))

    def before(self, times: Floats) -> Floats:
        """S(t− | x) for the fitted patients, each at their own time."""
        return np.exp(-self.hazard[np.searchsorted(self.times, times)] * self.risks)


def _maximum(x: Floats, weights: Floats, observed: Floats, counts: Floats, last: Integers, ends: Integers) -> Floats:
    """By Newton's method. Those who stay longest come first, so that a risk set's sums are cumulative ones."""
    gamma = np.zeros(x.shape[1])
    for _ in range(_MAX_STEPS if len(gamma) and len(counts) else 0):
        risks = weights * np.exp(x @ gamma)
        totals = risks.cumsum()[ends]
        means = (x.T * risks).cumsum(axis=1)[:, ends] / totals
        expected = risks * np.concatenate([[0.0], (counts / totals).cumsum()])[last]
        information = gram(x, expected) - gram(means.T, counts) + _RIDGE * np.eye(len(gamma))
        step = np.linalg.solve(information, observed - expected @ x - _RIDGE * gamma)
        gamma = gamma + step / max(1.0, np.abs(x @ step).max() / _LONGEST_STEP)
        if np.abs(step).max() < _LAST_STEP:
            break
    return gamma
