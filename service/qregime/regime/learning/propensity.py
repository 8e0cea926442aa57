"""The chance of each open treatment given a patient's history, and the weights that dWOLS makes of it."""

from itertools import combinations_with_replacement

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.least_squares import Aliases, check_enough, gram, least_squares
from qregime.regime.base.linalg import times
from qregime.regime.learning.history import History

_MAX_STEPS = 24
_LAST_STEP = 1e-6  # Newton's method converges quadratically, so such a step leaves an error near 1e-12


def propensities(history: History, columns: Floats, alpha: Floats) -> Floats:
    """π_a = exp(α_a'·h) / Σ exp(α_b'·h) over the open options b, with α = 0 for a reference: (patients, treatments)."""
    odds: Floats = np.zeros((len(history.design.treatments), history.patients))
    odds[history.design.choices.contrasts] = times(columns, alpha).T
    odds = history.where_open(odds.T, -np.inf).T
    odds = np.exp(odds - odds.max(axis=0))
    chances: Floats = odds / odds.sum(axis=0)
    return chances.T


def fit_propensity(history: History, weights: Floats) -> tuple[Floats, Aliases]:
    """α of `propensities` for the stage's formula, (terms, contrasts), by maximum likelihood."""
    design, location = history.design, f"{history.design.location}.propensity"
    check_enough(history.patients, len(design.propensity), location, design.fitted_on)
    history.check_defined("propensity")
    _, aliases = least_squares(history.propensity, weights[:, None], weights)
    kept = [at for at in range(len(design.propensity)) if at not in aliases]
    alpha = np.zeros((len(design.propensity), len(design.contrasts)))
    if (solved := maximise_likelihood(history, history.propensity[:, kept], weights)) is None:
        message = (
            "These terms separate the treatments, so some patients have no comparison. If a treatment was not open to "
            "them, say so with `treatment.allowed` or `eligible`. Leaving a confounder out would only hide it."
        )
        raise QregimeError.at("not_estimable", location, message)
    alpha[kept] = solved
    return alpha, aliases


def maximise_likelihood(history: History, columns: Floats, weights: Floats) -> Floats | None:
    """Newton's method for the multinomial logit. None if it does not converge, as under separation."""
    contrasts, centre = history.design.choices.contrasts, weights @ columns / weights.sum()
    centre[0] = 0.0
    scale = np.sqrt(weights @ (columns - centre) ** 2 / weights.sum())
    scaled, terms = (columns - centre) / scale, len(centre)
    alpha, information = np.zeros((terms, len(contrasts))), np.empty((len(contrasts), terms) * 2)
    for _ in range(_MAX_STEPS):
        chances = propensities(history, scaled, alpha)[:, contrasts]
        score = ((history.received[:, contrasts] - chances).T * weights) @ scaled
        for a, b in combinations_with_replacement(range(len(contrasts)), 2):
            block = gram(scaled, weights * chances[:, a] * (1 - chances[:, a] if a == b else chances[:, b]))
            information[a, :, b] = information[b, :, a] = block if a == b else -block
        # A term may not vary among those to whom some treatment is open. Least squares gives it no step there.
        step = np.linalg.lstsq(information.reshape(score.size, -1), score.ravel(), rcond=1e-14)[0]
        alpha += step.reshape(score.shape).T
        if np.abs(step).max() < _LAST_STEP:
            alpha /= scale[:, None]
            alpha[0] -= centre @ alpha
            return alpha
    return None


def balancing_weights(history: History, alpha: Floats) -> Floats:
    """(1 / π_A) / Σ (1 / π_a) over the open options a, which is |A − π| for two: (patients,)."""
    inverses = history.where_open(1 / np.maximum(propensities(history, history.propensity, alpha), 1e-300), 0.0)
    weights: Floats = (inverses * history.received).sum(axis=1) / inverses.sum(axis=1)
    return weights
