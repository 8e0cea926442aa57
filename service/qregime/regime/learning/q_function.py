"""One stage's Q-function: its regression, and what it says of any patients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.base.least_squares import Aliases, aliasing_error, check_enough, least_squares
from qregime.regime.base.linalg import times
from qregime.regime.learning.history import History
from qregime.regime.model.parts import FittedStage
from qregime.regime.spec.expansion import StageDesign


@dataclass(frozen=True)
class QFunction:
    """Q(h, a) = β'·treatment_free(h) + ψ_a'·blip(h), with ψ = 0 for the reference.

    There is one for each *regime* that may follow this stage: the learned one first, then any fixed ones.
    """

    design: StageDesign
    coefficients: Floats
    """(terms, regimes): β, then ψ for each treatment but the reference."""

    @classmethod
    def of(cls, design: StageDesign, stored: FittedStage) -> "QFunction":
        return cls(design, np.array([[each.estimate] for each in (*stored.treatment_free, *stored.blip)]))

    @property
    def beta(self) -> Floats:
        return self.coefficients[: len(self.design.treatment_free)]

    @cached_property
    def psi(self) -> Floats:
        """(treatments, blip terms, regimes)."""
        psi = np.zeros((len(self.design.treatments), len(self.design.blip), self.coefficients.shape[1]))
        psi[1:] = self.coefficients[len(self.design.treatment_free) :].reshape(psi[1:].shape)
        return psi

    def baselines(self, history: History) -> Floats:
        """β'·treatment_free(h): (patients, regimes)."""
        return times(history.treatment_free, self.beta)

    def blips(self, history: History) -> Floats:
        """ψ_a'·blip(h): (patients, regimes, treatments)."""
        treatments, terms, regimes = self.psi.shape
        flat = times(history.blip, self.psi.swapaxes(0, 1).reshape(terms, -1))
        return flat.T.reshape(treatments, regimes, -1).T


def regress(history: History, responses: Floats, weights: Floats) -> tuple[QFunction, Aliases]:
    """(β, ψ) minimise Σ w (response − Q(h, A))², for each column of the (patients, regimes) `responses`.

    The aliases are the treatment-free columns that were left out. A blip that cannot be estimated is an error.
    """
    design = history.design
    check_enough(history.patients, len(design.regressors), design.location, design.fitted_on)
    history.check_defined("treatment_free")
    history.check_defined("blip")
    coefficients, aliases = least_squares(history.regressors, responses, weights)
    if aliases and max(aliases) >= len(design.treatment_free):
        raise aliasing_error(aliases, design.regressors, design.location, design.fitted_on)
    return QFunction(design, coefficients), aliases
