"""The bootstrap over patients, a block of resamples at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qregime.regime.arrays import Counts, Floats
from qregime.regime.estimation.counts import draw_counts
from qregime.regime.estimation.fixed_regimes import MAX_FIXED_REGIMES
from qregime.regime.estimation.pooling import Pool
from qregime.regime.estimation.q_learning import Estimator, Fit
from qregime.regime.estimation.weights import PatientWeights, Weights

Statistics: TypeAlias = dict[tuple[str, int], Floats]
"""(resamples, numbers) arrays by kind and stage index. The regime's values count as the first stage's."""

_BLOCK_FLOATS = 2**20
_HEAP_HINT = 31 * 2**20


@dataclass(frozen=True)
class Draws:
    """The statistics of the resamples that could be fitted."""

    statistics: Statistics
    failed: int

    @property
    def usable(self) -> bool:
        """When most resamples fail, those that are left say little about the estimate."""
        return len(self.statistics["value", 0]) >= max(2, self.failed)


class Resampler:
    def __init__(self, estimator: Estimator, point: Fit) -> None:
        self._estimator = estimator
        self._point = point

    def point_statistics(self) -> Statistics:
        """Those of the data itself, with the coefficients that taking mean readings as exact would give."""
        statistics = _statistics(self._point)
        if self._estimator.calibrators:
            naive = self._estimator.fit(self._weights(self._estimator.once), self._point, calibrate=False)
            # A raw mean can fall outside a term's domain where its calibrated value does not.
            if naive.valid[0]:
                statistics |= {("naive", index): stage.coefficients for index, stage in enumerate(naive.stages)}
        return statistics

    def run(self, size: int, progress: Callable[[float], None]) -> Draws:
        """Fit the spec's resamples, each of `size` patients, telling `progress` the share that is done."""
        options, step = self._estimator.spec.bootstrap, self._block
        blocks, done = [], 0
        # Freeing one large array, even untouched, teaches glibc to keep freed memory. Otherwise it returns each
        # block's arrays to the kernel, and faulting them in again takes 40% of the time.
        np.empty(_HEAP_HINT, dtype=np.uint8)
        for drawn in draw_counts(options.seed, len(self._estimator.sample), size, options.samples):
            for counts in np.array_split(drawn, -(-len(drawn) // step)):
                blocks.append(_statistics(self._estimator.fit(self._weights(counts), self._point)))
                done += len(counts)
                progress(done / options.samples)
        statistics = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
        return Draws(statistics, failed=done - len(statistics["value", 0]))

    @cached_property
    def _pool(self) -> Pool | None:
        return Pool.of(self._estimator.sample, self._estimator.designs)

    def _weights(self, counts: Counts) -> Weights:
        return self._pool.weights(counts) if self._pool else PatientWeights(counts, self._estimator.sample.patients)

    @property
    def _block(self) -> int:
        """As many resamples as keep a block's arrays to a fixed size, so memory does not grow with their number."""
        rows = (self._pool.rows if self._pool else self._estimator.sample.patients).entered[0]
        width = max(len(design.regressors) for design in self._estimator.designs) + MAX_FIXED_REGIMES // 2
        return max(1, _BLOCK_FLOATS // (rows * width))


def _statistics(fit: Fit) -> Statistics:
    values = fit.regime_values[fit.valid]
    statistics = {
        ("value", 0): fit.value[fit.valid, None],
        ("comparators", 0): values[:, 1:],
        ("gains", 0): values[:, :1] - values[:, 1:],
    }
    for index, stage in enumerate(fit.stages):
        statistics["coefficients", index] = stage.coefficients[fit.valid]
        if stage.propensity:
            statistics["propensity", index] = stage.propensity.coefficients[fit.valid]
    return statistics
