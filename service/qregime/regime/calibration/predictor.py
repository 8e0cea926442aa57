"""The published calibration as a law: one mean and covariance of X given Z, and the best linear predictor from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.base.linalg import times
from qregime.regime.calibration.law import Law, describe, mean_and_covariance
from qregime.regime.calibration.readings import Readings
from qregime.regime.model.parts import Calibration
from qregime.regime.spec.expansion import StageDesign


@dataclass(frozen=True)
class MomentLaw(Law):
    """X | Z has mean (1, Z) · prior and covariance Σ. A signal is its measurement's X, plus its offset, plus error."""

    prior: Floats
    """(1 + Z, measurements)."""
    sigma: Floats
    """Σ = Σxx − Σxz Σzz⁻¹ Σzx."""
    sigma_ee: Floats
    offsets: Floats

    @classmethod
    def of(cls, design: StageDesign, stored: Calibration) -> "MomentLaw":
        x, z = len(stored.measurements), len(stored.covariates)
        sigma_xz = np.reshape(stored.sigma_xz, (x, z))
        slopes = np.linalg.solve(np.reshape(stored.sigma_zz, (z, z)), sigma_xz.T)
        prior = np.vstack([stored.mu_x - np.array(stored.mu_z) @ slopes, slopes])
        sigma = stored.sigma_xx - sigma_xz @ slopes
        return cls(design, prior, sigma, np.array(stored.sigma_ee), np.array(stored.offsets))

    def stored(self, readings: Sequence[Readings], z: Floats, weights: Floats) -> Calibration:
        mu, sigma = mean_and_covariance(z, times(z, self.prior), self.sigma, weights, weights.sum() - 1)
        return describe(self.design, mu, sigma, self.sigma_ee, self.offsets)

    def moments(self, readings: Sequence[Readings], z: Floats, spread: bool) -> Floats:
        return best_linear_predictor(self, readings, z, spread)

    @cached_property
    def joint(self) -> Floats:
        """The covariance of (W, X) given Z, without the errors."""
        places = [*self.design.loadings.tolist(), *range(len(self.sigma))]
        return self.sigma.take(places, axis=0).take(places, axis=1)


def best_linear_predictor(law: MomentLaw, readings: Sequence[Readings], z: Floats, spread: bool) -> Floats:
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
