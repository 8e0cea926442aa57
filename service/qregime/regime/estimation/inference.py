"""Estimates with their standard errors and intervals, by the bootstrap that the spec asks for."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from qregime.regime.arrays import Floats
from qregime.regime.estimation.bootstrap import Draws, Resampler
from qregime.regime.estimation.q_learning import Estimator, Fit
from qregime.regime.results import BootstrapSummary, Estimate

_ALPHA = 0.1  # Chakraborty, Laber and Zhao's tuning parameter: m is at least n^(1 / (1 + α))


def z_score(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)


def adaptive_size(patients: int, near_ties: float) -> int:
    """m = n^((1 + α(1 - p)) / (1 + α)), where p is the share of patients whose later blip is near zero."""
    return min(patients, math.ceil(patients ** ((1 + _ALPHA * (1 - near_ties)) / (1 + _ALPHA))))


class Inference:
    def __init__(self, estimator: Estimator, point: Fit, near_ties: float, progress: Callable[[float], None]) -> None:
        self._options = estimator.spec.bootstrap
        self._last_stage = len(estimator.designs) - 1
        patients = len(estimator.sample)
        size = adaptive_size(patients, near_ties) if self._options.method == "m_out_of_n" else patients
        # The last stage is always regular, so it keeps resamples of full size.
        sizes = sorted({size, patients}) if self._options.samples else []
        resampler = Resampler(estimator, point)
        self._point = resampler.point_statistics()
        self._draws: list[Draws] = [
            resampler.run(each, lambda share, done=done: progress((done + share) / len(sizes)))  # type: ignore[misc]
            for done, each in enumerate(sizes)
        ]
        self.has_intervals = bool(sizes) and all(each.usable for each in self._draws)
        self.summary = BootstrapSummary(
            resamples=len(sizes) * self._options.samples, failed=sum(each.failed for each in self._draws), size=size
        )

    def estimates(self, kind: str, stage: int = 0) -> list[Estimate]:
        """Empty for a kind of statistic that this model does not have."""
        if (kind, stage) not in self._point:
            return []
        point, draws = self._point[kind, stage][0], self._resampled(kind, stage)
        if draws is None:
            return [Estimate(estimate=each) for each in point.tolist()]
        se, confidence = draws.std(axis=0, ddof=1), self._options.confidence
        if self._options.method == "m_out_of_n" and stage < self._last_stage:
            # The centred percentile interval. As published it is not rescaled from m to n, which errs on the wide side.
            lower, upper = 2 * point - np.quantile(draws, [(1 + confidence) / 2, (1 - confidence) / 2], axis=0)
        else:
            lower, upper = point - z_score(confidence) * se, point + z_score(confidence) * se
        rows = np.array([point, se, lower, upper]).T.tolist()
        return [Estimate(estimate=estimate, se=se, lower=low, upper=high) for estimate, se, low, high in rows]

    def covariance(self, kind: str, stage: int) -> Floats | None:
        draws = self._resampled(kind, stage)
        return None if draws is None else np.cov(draws.T)

    def _resampled(self, kind: str, stage: int) -> Floats | None:
        if not self.has_intervals:
            return None
        return self._draws[-1 if stage == self._last_stage else 0].statistics.get((kind, stage))
