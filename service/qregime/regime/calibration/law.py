"""A fitted calibration: the law of a patient's true values X, given their signals W and error-free variables Z."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from qregime.regime.base.arrays import Floats, Values
from qregime.regime.base.linalg import FEW_PATIENTS, times
from qregime.regime.calibration.readings import Readings
from qregime.regime.formulas.expectation import covariance_key
from qregime.regime.model.parts import Calibration
from qregime.regime.spec.expansion import StageDesign

_TILE = 2**17  # numbers conditioned at a time: few enough to stay in the processor's cache


@dataclass(frozen=True)
class Law:
    """X | Z has mean (1, Z) · prior and covariance Σ. A signal is its measurement's X, plus its offset, plus error."""

    design: StageDesign
    prior: Floats
    """(1 + Z, measurements)."""
    sigma: Floats
    """Σ = Σxx − Σxz Σzz⁻¹ Σzx."""
    sigma_ee: Floats
    offsets: Floats

    @classmethod
    def of(cls, design: StageDesign, stored: Calibration) -> "Law":
        x, z = len(stored.measurements), len(stored.covariates)
        sigma_xz = np.reshape(stored.sigma_xz, (x, z))
        slopes = np.linalg.solve(np.reshape(stored.sigma_zz, (z, z)), sigma_xz.T)
        prior = np.vstack([stored.mu_x - np.array(stored.mu_z) @ slopes, slopes])
        return cls(
            design, prior, stored.sigma_xx - sigma_xz @ slopes, np.array(stored.sigma_ee), np.array(stored.offsets)
        )

    def stored(self, z: Floats, weights: Floats) -> Calibration:
        """As μ and Σ among the patients that it was estimated on, whose (1, Z) is `z`."""
        table, given = np.hstack([z[:, 1:], times(z, self.prior)]), z.shape[1] - 1
        mu = weights @ table / weights.sum()
        table -= mu
        table *= np.sqrt(weights / (weights.sum() - 1))[:, None]
        sigma = table.T @ table
        return Calibration(
            measurements=tuple(each.name for each in self.design.measured),
            covariates=tuple(column.name for column in self.design.given),
            signals=tuple(signal.name for signal in self.design.signals),
            mu_x=mu[given:].tolist(),
            mu_z=mu[:given].tolist(),
            sigma_xx=(sigma[given:, given:] + (self.sigma + self.sigma.T) / 2).tolist(),
            sigma_xz=sigma[given:, :given].tolist(),
            sigma_zz=sigma[:given, :given].tolist(),
            sigma_ee=self.sigma_ee.tolist(),
            offsets=self.offsets.tolist(),
        )

    def calibrate(self, readings: Sequence[Readings], z: Floats, *, spread: bool) -> Values:
        """Each measurement's X̂ by name and, if `spread`, their conditional covariances by `covariance_key`."""
        if len(z) <= (step := max(_TILE // (len(self.joint) * (len(self.offsets) + 1)), FEW_PATIENTS)):
            moments = best_linear_predictor(self, readings, z, spread)
        else:
            moments = np.empty((len(self.sigma), 1 + spread * len(self.sigma), len(z)))
            for part in (slice(start, start + step) for start in range(0, len(z), step)):
                some = [Readings.take(each, part) for each in readings]
                moments[..., part] = best_linear_predictor(self, some, z[part], spread)
        names = [each.name for each in self.design.measured]
        values = dict(zip(names, moments[:, -1], strict=True))
        if spread:
            values |= zip(self._covariance_keys, moments[:, :-1].reshape(len(names) ** 2, len(z)), strict=True)
        return values

    @cached_property
    def _covariance_keys(self) -> list[str]:
        return [covariance_key(first.name, second.name) for first, second in product(self.design.measured, repeat=2)]

    @cached_property
    def joint(self) -> Floats:
        """The covariance of (W, X) given Z, without the errors."""
        places = [*self.design.loadings.tolist(), *range(len(self.sigma))]
        return self.sigma.take(places, axis=0).take(places, axis=1)


def best_linear_predictor(law: Law, readings: Sequence[Readings], z: Floats, spread: bool) -> Floats:
    """X̂ = m + Σ L' V⁻¹ (W − offsets − L m), where m = (1, Z) · prior and V = L Σ L' + Σee · shared / (k_a · k_b).

    L picks each signal's measurement. For k replicates of every measurement this is Liu and He's equation. The result
    is (measurements, 1, patients); if `spread`, the columns of Var(X | W, Z) = Σ − Σ L' V⁻¹ L Σ come before X̂.
    """
    signals, means = len(law.offsets), times(z, law.prior).T
    joint = law.joint[:, : None if spread else signals, None]
    # Each patient's covariance of (W, X), beside a last column with the means of (W − its value, X).
    system, end = np.empty((len(joint), joint.shape[1] + 1, len(z))), 0
    system[:, :-1] = joint
    system[signals:, -1] = means
    np.add(means.take(law.design.loadings, axis=0), law.offsets[:, None], out=system[:signals, -1])
    for each in readings:  # the errors of different stages are independent
        own = slice(end, end := end + each.means.shape[1])
        system[own, own] += (law.sigma_ee[own, own, None] * each.patterns.overlap).take(each.pattern, axis=2)
        system[own, -1] -= each.means.T
    for _ in range(signals):  # condition on one signal after another
        rest = system[1:, 1:]
        rest -= system[1:, :1] * (system[0, 1:] / system[0, 0])
        system = rest
    return system
