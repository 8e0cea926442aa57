"""How an expected outcome follows from a linear predictor η, and the regression that goes with that."""

from typing import NamedTuple

import numpy as np

from qregime.regime.base.arrays import Floats, Value
from qregime.regime.base.least_squares import Aliases, least_squares
from qregime.regime.base.linalg import times

_MAX_STEPS = 60
_SHARED_STEPS = 12
# The mean of slope × (a step in η)², below which it is the last. Newton's method then errs by about as much again.
_LAST_STEP = 1e-9
_LEAST_SLOPE = 1e-12
_RUNNING = 0.2  # a last step in η this long moves a probability that is 0 or 1 already


class Regression(NamedTuple):
    coefficients: Floats
    """(terms, responses)."""
    aliases: Aliases
    separating: tuple[int, ...] = ()
    """The columns whose coefficients, for the first response, have no finite value. They are left at a large one."""


class Link:
    """The identity, with least squares."""

    def mean(self, eta: Floats) -> Floats:
        return eta

    def slope(self, mean: Floats) -> Value:
        """∂ mean / ∂ η."""
        return 1.0

    def regress(self, regressors: Floats, responses: Floats, weights: Floats) -> Regression:
        """Solves Σ w x (y − mean(b'x)) = 0, for (patients, terms) x with an intercept first, and each column of y."""
        return Regression(*least_squares(regressors, responses, weights))


class LogOdds(Link):
    """The logit. A response may be a probability itself, which makes the regression quasi-binomial."""

    def mean(self, eta: Floats) -> Floats:
        mean: Floats = 1 / (1 + np.exp(np.minimum(-eta, 700.0)))
        return mean

    def slope(self, mean: Floats) -> Value:
        return np.maximum(mean * (1 - mean), _LEAST_SLOPE)

    def regress(self, regressors: Floats, responses: Floats, weights: Floats) -> Regression:
        """By iteratively reweighted least squares.

        Every response takes the first one's weights, so that one matrix serves them all. One that converges too slowly
        that way is then fitted alone.
        """
        shares = weights / weights.sum()
        coefficients, aliases = least_squares(regressors, 4 * responses - 2, weights)
        eta = times(regressors, coefficients)
        for steps in range(_MAX_STEPS):
            mean = self.mean(eta)
            slope = self.slope(mean)
            first = slope[:, :1]
            step, _ = least_squares(regressors, (responses - mean) / first, weights * first[:, 0])
            step *= (shares @ first) / (shares @ slope)
            moves = times(regressors, step)
            coefficients, eta = coefficients + step, eta + moves
            done = shares @ (slope * moves**2) < _LAST_STEP
            if done[0] and (done.all() or steps >= _SHARED_STEPS):
                break
        for at in np.flatnonzero(~done[1:]) + 1:
            coefficients[:, [at]] = self.regress(regressors, responses[:, [at]], weights).coefficients
        if done[0] and np.abs(moves[weights > 0, 0]).max() < _RUNNING:
            return Regression(coefficients, aliases)
        reach = np.nan_to_num(np.abs(step[:, 0]) * np.abs(regressors[weights > 0]).max(axis=0), nan=np.inf)
        return Regression(coefficients, aliases, tuple(np.flatnonzero(reach > _RUNNING / 10).tolist()))


IDENTITY, LOGIT = Link(), LogOdds()
