"""The fast path for linear models: a few support points stand in for all the patients of a cell.

Within a cell, X̂ and every column of a linear design are affine in a patient's d numbers. Write the patient as an
affine combination λ of d + 1 support points: any such column is then λ' times its values at those points, and a sum of
products over a resample needs only M = Σ count · λλ'. So the estimator runs unchanged on the support points, and only
M and the best blip, which is not linear, ever touch the patients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np

from qregime.regime.arrays import Counts, Floats
from qregime.regime.calibration.signals import signals_of
from qregime.regime.design import StageDesign
from qregime.regime.estimation.sample import OUTCOME, Rows, Sample
from qregime.regime.sums import Sums, tiles


class Pool:
    """A sample's support points, and each patient's place among those of their cell."""

    def __init__(self, sample: Sample, keys: Sequence[str]) -> None:
        patients, size = sample.patients.values, len(keys) + 1
        edges = [0, *np.cumsum(sample.cell_sizes).tolist()]
        self.cells = [slice(start, stop) for start, stop in pairwise(edges)]
        numbers = np.array([patients[key] for key in keys])
        numbers[~np.isfinite(numbers)] = 0.0  # of stages that the patient's cell never enters
        points = np.empty((len(keys), len(self.cells), size))
        self.coordinates = np.zeros((size, len(sample)))
        for at, cell in enumerate(self.cells):
            # Support points along the cell's own QR directions keep M well conditioned, however collinear the data.
            centre = numbers[:, cell].mean(axis=1, keepdims=True)
            basis, directions = np.linalg.qr((numbers[:, cell] - centre).T)
            scale, used = np.sqrt(len(basis)), slice(1, 1 + len(directions))
            points[:, at] = centre
            points[:, at, used] += directions.T / scale
            self.coordinates[used, cell] = basis.T * scale
        self.coordinates[0] = 1.0 - self.coordinates[1:].sum(axis=0)

        values = dict(zip(keys, points.reshape(len(keys), -1), strict=True))
        values |= {key: patients[key][edges[:-1]].repeat(size) for key in sample.cell_keys}
        self.rows = Rows(values, tuple(edges.index(entered) * size for entered in sample.patients.entered))

        self._sums = Sums(len(sample))
        self._places = np.zeros((size, size), dtype=np.int64)
        for (a, first), (b, second) in combinations_with_replacement(enumerate(self.coordinates), 2):
            self._places[a, b] = self._places[b, a] = self._sums.of(first, second)

    @classmethod
    def of(cls, sample: Sample, designs: Sequence[StageDesign]) -> "Pool | None":
        """None if the model is not linear within cells, or the cells are too small to save anything."""
        if any(design.propensity for design in designs):
            return None
        keys = [OUTCOME, *sample.readings]
        for design in designs:
            keys += [signal.key for signal in signals_of(design.measured)]
            for column in design.columns:
                varying = [factor.key for factor in column.exact if factor.key not in sample.cell_keys]
                if len(varying) + column.degree > 1:
                    return None
                keys += varying
        keys = list(dict.fromkeys(keys))
        return cls(sample, keys) if 2 * len(sample.cell_sizes) * (len(keys) + 1) <= len(sample) else None

    def weights(self, counts: Counts) -> "PooledWeights":
        totals = np.array([self._sums.totals(counts, cell).T for cell in self.cells])
        return PooledWeights(counts, self, totals.take(self._places, axis=-1).swapaxes(0, 1))


@dataclass(frozen=True)
class PooledWeights:
    """`Weights` whose rows are support points."""

    counts: Counts
    pool: Pool
    moments: Floats
    """M: (resamples, cells, d + 1, d + 1)."""

    @property
    def rows(self) -> Rows:
        return self.pool.rows

    def weigh(self, columns: Floats) -> Floats:
        result = np.empty(columns.shape)
        by_cell = self._by_cell(columns).swapaxes(1, 2)
        np.matmul(by_cell, self.moments[:, : by_cell.shape[1]], out=self._by_cell(result).swapaxes(1, 2))
        return result

    def weigh_best(self, blips: Floats) -> Floats:
        by_cell = np.ascontiguousarray(self._by_cell(blips).transpose(2, 1, 0, 3))
        result = np.zeros((len(by_cell), len(blips), by_cell.shape[-1]))
        for cell, arms, total in zip(self.pool.cells, by_cell, result, strict=False):
            for tile in tiles(cell, len(blips)):
                coordinates = self.pool.coordinates[:, tile]
                best = arms[0] @ coordinates
                for arm in arms[1:]:
                    np.maximum(best, arm @ coordinates, out=best)
                np.maximum(best, 0.0, out=best)
                best *= self.counts[:, tile]
                total += best @ coordinates.T
        return result.swapaxes(0, 1).reshape(len(blips), 1, -1)

    def _by_cell(self, columns: Floats) -> Floats:
        return columns.reshape(*columns.shape[:2], -1, self.moments.shape[-1])
