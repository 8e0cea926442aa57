"""Logistic regression for a block of resamples."""

import numpy as np

from qregime.regime.arrays import Floats, Mask
from qregime.regime.linalg import solve

_MAX_STEPS = 30
_LAST_STEP = 1e-6  # Newton's method converges quadratically, so such a step leaves an error near 1e-12


def fit_logistic(design: Floats, treated: Floats, counts: Floats, start: Floats) -> tuple[Floats, Floats, Mask]:
    """Coefficients, fitted probabilities, and whether each resample converged; under separation it does not.

    `design` is whitened and (resamples, terms, patients); `counts` is (resamples, 1, patients).
    """
    coefficients = np.repeat(start[None, None], len(design), axis=0)
    valid = np.ones(len(design), dtype=bool)
    for _ in range(_MAX_STEPS):
        fitted = _logistic(coefficients @ design)
        information = (design * (counts * fitted * (1 - fitted))) @ design.mT
        step, regular = solve(information, design @ (counts * (treated - fitted)).mT)
        valid &= regular
        coefficients[valid] += step.mT[valid]
        converged = np.abs(step).max(axis=(1, 2)) < _LAST_STEP
        if converged[valid].all():
            break
    return coefficients[:, 0], _logistic(coefficients @ design), valid & converged


def _logistic(log_odds: Floats) -> Floats:
    probabilities: Floats = 0.5 + 0.5 * np.tanh(0.5 * log_odds)
    return probabilities
