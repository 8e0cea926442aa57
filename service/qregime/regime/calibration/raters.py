"""The estimators for readings whose columns are raters, each with an offset and an error variance of their own.

Patients count equally here, so that who saw which rater may depend on covariates.
"""

from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.calibration.readings import Replicates


def rater_offsets(readings: Replicates, weights: Floats) -> Floats:
    """(signals,): the offsets o from each first rater that minimise Σ Σ_{r<s} (W_s − W_r − o_s + o_r)².

    A rater need not overlap with the first one. NaN if no chain of pairs links them.
    """
    patterns, offsets = readings.patterns, np.zeros(readings.means.shape[1])
    heard = patterns.counts[readings.pattern] > 0
    for own in (np.flatnonzero(column) for column in patterns.loading.T if column.sum() > 1):
        pairs, unit = list(combinations(own, 2)), np.eye(len(offsets))
        both = np.array([heard[:, r] & heard[:, s] for r, s in pairs]) * weights
        contrasts = np.array([unit[s] - unit[r] for r, s in pairs])
        gaps = (both * (contrasts @ readings.means.T)).sum(axis=1)
        free = contrasts[:, own[1:]]
        linked = np.linalg.matrix_rank(free[both.any(axis=1)]) == len(own) - 1 if both.any() else False
        offsets[own[1:]] = np.linalg.solve((free.T * both.sum(axis=1)) @ free, gaps @ free) if linked else np.nan
    return offsets


def without_offsets(readings: Replicates, offsets: Floats) -> Floats:
    """W̄ = the mean of W_r − o_r over a patient's raters: (patients, measurements)."""
    counts, loading = readings.patterns.counts[readings.pattern], readings.patterns.loading
    return np.asfortranarray((counts * (readings.means - np.nan_to_num(offsets))) @ loading / (counts @ loading))


def rater_errors(readings: Replicates, sigma_ee: Floats, weights: Floats) -> Floats:
    """`sigma_ee` with the raters' entries, by Grubbs: Cov(X_r, Y_r − Y_s), in which the true values cancel.

    X is a measurement with raters, Y the same or another, and it is pooled over the other occasions s.
    """
    assert readings.raw is not None
    signals, sigma_ee = readings.patterns.signals, sigma_ee.copy()
    by_occasion = {signal.measured.name: np.full(readings.raw[:, 0].shape, np.nan) for signal in signals}
    for at, signal in enumerate(signals):
        by_occasion[signal.measured.name][:, signal.occasions] = readings.raw[:, at, signal.occasions]

    def pairs(s: int, t: int, rater: int) -> Iterator[tuple[Floats, Floats]]:
        for first, second in [(s, t), (t, s)]:
            if signals[first].rater is not None:
                x, y = (by_occasion[signals[at].measured.name] for at in (first, second))
                yield from ((x[:, rater], y[:, rater] - y[:, other]) for other in range(len(y.T)) if other != rater)

    for s, t in combinations_with_replacement(range(len(signals)), 2):
        if len(raters := {each for each in (signals[s].rater, signals[t].rater) if each is not None}) == 1:
            sigma_ee[s, t] = sigma_ee[t, s] = _pooled_covariance(pairs(s, t, min(raters)), weights)
    return sigma_ee


def _pooled_covariance(pairs: Iterator[tuple[Floats, Floats]], weights: Floats) -> float:
    """Each pair is centred among the patients who have both. NaN if there are too few."""
    products = freedom = 0.0
    for first, second in pairs:
        both = np.flatnonzero(~np.isnan(first + second))
        if (size := (counted := weights[both]).sum()) > 1:
            x, y = first[both], second[both]
            products += (counted * (x - counted @ x / size)) @ (y - counted @ y / size)
            freedom += size - 1
    return products / freedom if freedom else np.nan
