"""The chance of each treatment given a patient's history, and the weights that dWOLS makes of it."""

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.least_squares import aliasing_error, check_enough, least_squares
from qregime.regime.base.linalg import times
from qregime.regime.learning.history import History

_MAX_STEPS = 30
_LAST_STEP = 1e-6  # Newton's method converges quadratically, so such a step leaves an error near 1e-12


def fit_propensity(history: History, weights: Floats) -> Floats:
    """α of logit P(A = 1 | h) = α'·propensity(h), (terms, 1), by iteratively reweighted least squares."""
    design, location = history.design, f"{history.design.location}.propensity"
    check_enough(history.patients, len(design.propensity), location, design.fitted_on)
    history.check_defined("propensity")
    columns, treated = history.propensity, history.received[:, 1:]
    alpha: Floats = np.zeros((columns.shape[1], 1))
    log_odds = times(columns, alpha)
    for step in range(_MAX_STEPS):
        chance = _logistic(log_odds)
        variance = np.maximum(chance * (1 - chance), 1e-300)
        change, aliases = least_squares(columns, (treated - chance) / variance, weights * variance[:, 0])
        if aliases and not step:
            raise aliasing_error(aliases, [each.name for each in design.propensity], location, design.fitted_on)
        alpha, before = alpha + change, log_odds
        log_odds = times(columns, alpha)
        if not aliases and np.abs(log_odds - before).max() < _LAST_STEP:
            return alpha
    message = "These terms separate the treatments, so some patients have no comparison."
    raise QregimeError.at("not_estimable", location, message)


def balancing_weights(history: History, alpha: Floats) -> Floats:
    """|A − π|: (patients,)."""
    return np.abs(history.received[:, 1] - _logistic(times(history.propensity, alpha))[:, 0])


def _logistic(log_odds: Floats) -> Floats:
    probabilities: Floats = 0.5 + 0.5 * np.tanh(0.5 * log_odds)
    return probabilities
