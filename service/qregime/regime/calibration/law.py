"""A fitted calibration: the law of a patient's true values X, given their signals W and error-free variables Z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from qregime.regime.base.arrays import Floats, Values
from qregime.regime.base.linalg import FEW_PATIENTS
from qregime.regime.calibration.readings import Readings
from qregime.regime.formulas.expectation import covariance_key
from qregime.regime.model.parts import Calibration
from qregime.regime.spec.expansion import StageDesign

_TILE = 2**17  # numbers conditioned at a time: few enough to stay in the processor's cache


@dataclass(frozen=True)
class Law(ABC):
    """Of one stage. `readings` are those of its `calibrated_stages`, and `z` is (patients, 1 + Z)."""

    design: StageDesign

    @abstractmethod
    def moments(self, readings: Sequence[Readings], z: Floats, spread: bool) -> Floats:
        """X̂ as (measurements, 1, patients); if `spread`, the columns of Var(X | W, Z) come before it."""

    @abstractmethod
    def stored(self, readings: Sequence[Readings], z: Floats, weights: Floats) -> Calibration:
        """With μ and Σ among the patients that it was estimated on."""

    def calibrate(self, readings: Sequence[Readings], z: Floats, *, spread: bool) -> Values:
        """Each measurement's X̂ by name, on its own scale, and if `spread` their covariances by `covariance_key`."""
        measured, moments = self.design.measured, self.in_tiles(readings, z, spread)
        values = {
            each.name: np.exp(x) if each.spec.log else x for each, x in zip(measured, moments[:, -1], strict=True)
        }
        if spread:
            values |= zip(self._covariance_keys, moments[:, :-1].reshape(len(measured) ** 2, len(z)), strict=True)
        return values

    def in_tiles(self, readings: Sequence[Readings], z: Floats, spread: bool) -> Floats:
        """The `moments` of any number of patients."""
        measurements, signals = len(self.design.measured), len(self.design.signals)
        if len(z) <= (step := max(_TILE // ((measurements + signals) * (signals + 1)), 4 * FEW_PATIENTS)):
            return self.moments(readings, z, spread)
        moments = np.empty((measurements, 1 + spread * measurements, len(z)))
        for part in (slice(start, start + step) for start in range(0, len(z), step)):
            moments[..., part] = self.moments([Readings.take(each, part) for each in readings], z[part], spread)
        return moments

    @cached_property
    def _covariance_keys(self) -> list[str]:
        return [covariance_key(first.name, second.name) for first, second in product(self.design.measured, repeat=2)]


def describe(design: StageDesign, mu: Floats, sigma: Floats, sigma_ee: Floats, offsets: Floats) -> Calibration:
    """`mu` and `sigma` are of (Z, X)."""
    given = len(design.given)
    return Calibration(
        measurements=tuple(each.name for each in design.measured),
        covariates=tuple(column.name for column in design.given),
        signals=tuple(signal.name for signal in design.signals),
        mu_x=mu[given:].tolist(),
        mu_z=mu[:given].tolist(),
        sigma_xx=sigma[given:, given:].tolist(),
        sigma_xz=sigma[given:, :given].tolist(),
        sigma_zz=sigma[:given, :given].tolist(),
        sigma_ee=sigma_ee.tolist(),
        offsets=offsets.tolist(),
    )


def mean_and_covariance(
    z: Floats, means: Floats, rest: Floats, weights: Floats, divisor: float
) -> tuple[Floats, Floats]:
    """Of (Z, X), where X has the (patients, measurements) `means`, and around them the covariance `rest`."""
    table, given = np.hstack([z[:, 1:], means]), z.shape[1] - 1
    mu = weights @ table / weights.sum()
    table -= mu
    table *= np.sqrt(weights / divisor)[:, None]
    sigma = table.T @ table
    sigma[given:, given:] += (rest + rest.T) / 2
    return mu, sigma
