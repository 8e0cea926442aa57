"""Liu and He's moment estimators, one equation to a function.

Sums run over patients i, each counted `weights[i]` times. W̄ is a mean reading and k its number of readings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.base.least_squares import Aliases, gram, least_squares
from qregime.regime.base.linalg import correlation, pivots
from qregime.regime.calibration.readings import Replicates
from qregime.regime.spec.signals import Signal, occasion_groups

SMALLEST_ERROR = 1e-8
"""A rater's least error variance, as a share of the true variance. An estimate can fall below zero."""


class Sums(NamedTuple):
    """Each is (measurements, measurements). For two measurements k is √(k_a · k_b). D is W̄ less `origin`."""

    origin: Floats
    k: Floats
    kk: Floats
    kd: Floats
    kdd: Floats

    @classmethod
    def of(cls, means: Floats, counts: Floats, weights: Floats) -> "Sums":
        """Σ k, Σ k², Σ k D and Σ k D D', from (patients, measurements) W̄ and k."""
        origin, size, root = means[0], means.shape[1], np.sqrt(counts.T)
        products = gram(np.concatenate([root, counts.T, root * (means - origin).T]).T, weights).reshape(
            3, size, 3, size
        )
        return cls(origin, products[0, :, 0], products[1, :, 1], products[2, :, 0], products[2, :, 2])

    @property
    def nu(self) -> Floats:
        """ν = Σ k − Σ k² / Σ k."""
        return self.k - self.kk / self.k


def true_mean(sums: Sums) -> Floats:
    """μx = Σ k W̄ / Σ k: (measurements,)."""
    return sums.origin + (sums.kd / sums.k).diagonal()


def error_covariance(readings: Replicates, weights: Floats, pattern_weights: Floats) -> Floats:
    """Σee = Σ Σ_j (W_j − W̄)(W_j − W̄)' / Σ (k − 1): (signals, signals). NaN where no one has two readings."""
    return (weights @ readings.within / (pattern_weights @ readings.patterns.freedom)).reshape(
        readings.means.shape[1], -1
    )


def true_covariance(sums: Sums, errors: Floats) -> Floats:
    """Σxx = [Σ k (W̄ − μx)(W̄ − μx)' − (n − 1) Σee] / ν: (measurements, measurements).

    In general (n − 1) Σee is Σ k E − Σ k² E / Σ k, of the `errors` that `error_in_means` gives.
    """
    sigma_xx: Floats = (sums.kdd - errors[0] + (errors[1] - sums.kd * sums.kd.T) / sums.k) / sums.nu
    return sigma_xx


def error_in_means(readings: Replicates, sigma_ee: Floats, pattern_weights: Floats) -> Floats:
    """(2, measurements, measurements): Σ k E and Σ k² E, where E = Σee · shared / (k_a · k_b) is the error in W̄W̄'."""
    patterns = readings.patterns
    errors: Floats = (patterns.error_shares @ pattern_weights) * sigma_ee
    return patterns.loading.T @ errors @ patterns.loading if patterns.raters else errors


def regression_on_covariates(
    sums: Sums, means: Floats, counts: Floats, z: Floats, weights: Floats
) -> tuple[Floats, Floats, Aliases]:
    """E[X | Z] = μx + Σxz Σzz⁻¹ (Z − μz) as (1 + Z, measurements) coefficients, and the Σxz Σzz⁻¹ Σzx it explains.

    With Σxz = Σ k (W̄ − μx)(Z − μz)' / ν and Σzz the usual covariance, the slopes are those of least squares for
    k (W̄ − μx) (n − 1) / ν on the (patients, 1 + Z) matrix `z`.
    """
    mu_x, freedom = true_mean(sums), weights.sum() - 1
    response = counts * (means - mu_x)
    slopes, aliases = least_squares(z, response, weights)
    slopes *= freedom / sums.nu.diagonal()
    explained = (response.T * weights) @ z @ slopes / sums.nu.diagonal()[:, None]
    slopes[0] += mu_x
    return slopes, explained, aliases


def as_covariance(sigma_ee: Floats, true_variances: Floats, signals: Sequence[Signal]) -> Floats:
    """Make Σee a covariance matrix at every occasion. Entries from different patients need not form one."""
    raters = [signal.rater is not None for signal in signals]
    if not any(raters) and (len(signals) == 1 or pivots(sigma_ee).all()):
        return sigma_ee
    floor = SMALLEST_ERROR * true_variances * raters
    variances = np.diag(np.maximum(sigma_ee.diagonal(), floor))
    erring, apart = variances.diagonal() > floor, 1 - np.eye(len(signals))
    covariances = sigma_ee * apart * np.outer(erring, erring)
    correlations = correlation(covariances + variances) * apart
    lowest = min(np.linalg.eigvalsh(correlations[np.ix_(each, each)])[0] for each in occasion_groups(signals))
    bounded: Floats = covariances * (-0.99 / lowest if lowest < -1 - 1e-9 else 1.0) + variances
    return bounded
