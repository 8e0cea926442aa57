"""The chance of each open treatment given a patient's history, and the weights that dWOLS makes of it."""

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.least_squares import Aliases, check_enough, least_squares
from qregime.regime.base.logit import Logit
from qregime.regime.learning.history import History


def fit_propensity(history: History, weights: Floats) -> tuple[Floats, Aliases]:
    """α of π_a ∝ exp(α_a'·propensity(h)) over the open options, (terms, contrasts), by maximum likelihood."""
    design, location = history.design, f"{history.design.location}.propensity"
    check_enough(history.patients, len(design.propensity), location, design.fitted_on)
    history.check_defined("propensity")
    _, aliases = least_squares(history.propensity, weights[:, None], weights)
    kept = [at for at in range(len(design.propensity)) if at not in aliases]
    alpha = np.zeros((len(design.propensity), len(design.contrasts)))
    if (solved := treatment_logit(history, history.propensity[:, kept]).fit(weights)) is None:
        message = (
            "These terms separate the treatments, so some patients have no comparison. If a treatment was not open to "
            "them, say so with `treatment.allowed` or `eligible`. Leaving a confounder out would only hide it."
        )
        raise QregimeError.at("not_estimable", location, message)
    alpha[kept] = solved
    return alpha, aliases


def treatment_logit(history: History, columns: Floats) -> Logit:
    return Logit(columns, history.received, history.open, history.design.choices.contrasts)


def balancing_weights(history: History, alpha: Floats) -> Floats:
    """(1 / π_A) / Σ (1 / π_a) over the open options a, which is |A − π| for two: (patients,)."""
    inverses = history.where_open(
        1 / np.maximum(treatment_logit(history, history.propensity).chances(alpha), 1e-300), 0.0
    )
    weights: Floats = (inverses * history.received).sum(axis=1) / inverses.sum(axis=1)
    return weights
