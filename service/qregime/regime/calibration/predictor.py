"""The best linear predictor of the true values X from the signals W and the error-free variables Z.

With m(Z) and Σ the mean and covariance of X given Z, H the map from measurements to signals, and E the covariance of
the signals' errors:

    X̂ = m(Z) + K (W - offsets - H m(Z)),    K = ΣH' (HΣH' + E)⁻¹,    Var(X | W, Z) = Σ - KHΣ.

For k replicates of every measurement, H is the identity and E is Σee / k, and this is Liu and He's equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qregime.regime.arrays import Floats, Integers
from qregime.regime.calibration.signals import Signal, loadings
from qregime.regime.linalg import diagonals
from qregime.regime.results import Calibration


@dataclass(frozen=True)
class Parameters:
    """μ and Σ, with a first axis over resamples. `offsets` and `sigma_ee` run over signals."""

    mu_x: Floats
    mu_z: Floats
    sigma_xx: Floats
    sigma_xz: Floats
    sigma_zz: Floats
    sigma_ee: Floats
    offsets: Floats

    @classmethod
    def of(cls, stored: Calibration) -> "Parameters":
        """As a block of one."""
        x, z = len(stored.measurements), len(stored.covariates)
        return cls(
            mu_x=np.array([stored.mu_x]),
            mu_z=np.array([stored.mu_z]),
            sigma_xx=np.array([stored.sigma_xx]),
            sigma_xz=np.array(stored.sigma_xz).reshape(1, x, z),
            sigma_zz=np.array(stored.sigma_zz).reshape(1, z, z),
            sigma_ee=np.array([stored.sigma_ee]),
            offsets=np.array([stored.offsets]),
        )

    @cached_property
    def slopes(self) -> Floats:
        """Of X on Z."""
        return np.linalg.solve(self.sigma_zz, self.sigma_xz.mT).mT

    @cached_property
    def sigma_xx_given_z(self) -> Floats:
        return self.sigma_xx - self.slopes @ self.sigma_xz.mT


@dataclass(frozen=True)
class Predictor:
    parameters: Parameters
    loadings: Integers
    gain: Floats
    """K: (resamples, patterns, measurements, signals)."""
    covariance: Floats
    """Var(X | W, Z): (resamples, patterns, measurements, measurements)."""

    @classmethod
    def of(cls, parameters: Parameters, signals: Sequence[Signal], shared: Floats) -> "Predictor":
        """For the patterns whose shared occasions are `shared`."""
        loads = loadings(signals)
        readings = diagonals(shared)
        divisor = np.maximum(readings, 1.0)
        errors = parameters.sigma_ee[:, None] * (shared / divisor[:, :, None] / divisor[:, None, :])
        sigma = parameters.sigma_xx_given_z[:, None]
        # An absent rater gets no covariance with anything and a variance of 1, hence a gain of 0.
        heard = readings > 0
        with_x = sigma[:, :, loads] * heard[:, :, None]
        total = with_x[..., loads] * heard[:, None, :] + errors + np.eye(len(loads)) * ~heard[:, :, None]
        gain = np.linalg.solve(total, with_x).mT
        return cls(parameters, loads, gain, sigma - gain @ with_x)

    def linear_map(self) -> Floats:
        """A with X̂ = A · (1, signals, Z), as (resamples, patterns, measurements, 1 + signals + Z)."""
        moments = self.parameters
        prior = np.concatenate([moments.mu_x[..., None] - moments.slopes @ moments.mu_z[..., None], moments.slopes], -1)
        expected_signals = prior[:, self.loadings]
        expected_signals[..., 0] += moments.offsets
        rest = prior[:, None] - self.gain @ expected_signals[:, None]
        return np.concatenate([rest[..., :1], self.gain, rest[..., 1:]], axis=-1)

    def __call__(self, inputs: Floats, patterns: Integers) -> Floats:
        """X̂ as (resamples, measurements, patients), from (1 + signals + Z, patients) `inputs`.

        Fastest when patients of one pattern stand together.
        """
        maps = self.linear_map()
        estimates = np.empty((len(maps), maps.shape[2], len(patterns)))
        starts = np.flatnonzero(np.diff(patterns, prepend=-1))
        runs = [slice(*edges) for edges in pairwise([*starts.tolist(), len(patterns)])]
        flat = estimates.reshape(-1, len(patterns))
        maps = maps.swapaxes(0, 1).reshape(maps.shape[1], len(flat), -1)
        for run in runs:
            flat[:, run] = maps[patterns[run.start]] @ inputs[:, run]
        return estimates
