"""The multinomial logit, over the options that are open to each patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.least_squares import gram
from qregime.regime.base.linalg import times

_MAX_STEPS = 24  # under separation the odds then still grow visibly
_MAX_PENALISED_STEPS = 200
_LAST_STEP = 1e-6  # Newton's method converges quadratically, so such a step leaves an error near 1e-12


@dataclass(frozen=True)
class Logit:
    columns: Floats
    """(patients, terms), an intercept first."""
    chosen: Mask
    """(patients, options)."""
    open: Mask | None
    """Likewise; None if all are open to all."""
    contrasts: Sequence[int]
    """The options that have coefficients. The others' are 0."""

    def chances(self, alpha: Floats) -> Floats:
        """exp(α_a'·h) / Σ exp(α_b'·h) over the open options b: (patients, options), from (terms, contrasts) α."""
        odds: Floats = np.zeros(self.chosen.shape[::-1])
        odds[self.contrasts] = times(self.columns, alpha).T
        if self.open is not None:
            odds[~self.open.T] = -np.inf
        odds = np.exp(odds - odds.max(axis=0))
        chances: Floats = odds / odds.sum(axis=0)
        return chances.T

    def fit(self, weights: Floats, penalty: float = 0.0) -> Floats | None:
        """α by Newton's method; None if it does not converge, as under separation without a `penalty`.

        That is a ridge on the standardised coefficients, in units of one patient.
        """
        weights = weights / weights.mean()
        centre = weights @ self.columns / len(weights)
        centre[0] = 0.0
        scale = np.sqrt(weights @ (self.columns - centre) ** 2 / len(weights))
        scale[scale <= 1e-12 * np.abs(centre)] = np.inf
        scaled = Logit((self.columns - centre) / scale, self.chosen, self.open, self.contrasts)
        alpha = np.zeros((len(centre), len(self.contrasts)))
        ridge = np.full(alpha.shape, penalty)
        ridge[0] /= 1000  # enough to keep the chance of an option that no one had above 0
        for _ in range(_MAX_PENALISED_STEPS if penalty else _MAX_STEPS):
            score, information = scaled._derivatives(alpha, weights)
            if penalty:
                step = np.linalg.solve(information + np.diag(ridge.T.ravel()), score - (ridge * alpha).T.ravel())
                step /= max(1.0, np.abs(step).max() / 2)
            else:  # a term may not vary among those to whom some option is open, and then takes no step there
                step = np.linalg.lstsq(information, score, rcond=1e-14)[0]
            alpha += step.reshape(alpha.shape[::-1]).T
            if np.abs(step).max() < _LAST_STEP:
                alpha /= scale[:, None]
                alpha[0] -= centre @ alpha
                return alpha
        return None

    def _derivatives(self, alpha: Floats, weights: Floats) -> tuple[Floats, Floats]:
        chances, information = self.chances(alpha)[:, self.contrasts], np.empty(alpha.shape[::-1] * 2)
        for a, b in combinations_with_replacement(range(len(self.contrasts)), 2):
            block = gram(self.columns, weights * chances[:, a] * (1 - chances[:, a] if a == b else chances[:, b]))
            information[a, :, b] = information[b, :, a] = block if a == b else -block
        score = ((self.chosen[:, self.contrasts] - chances).T * weights) @ self.columns
        return score.ravel(), information.reshape(score.size, -1)
