"""How a block of resamples weights the rows that the estimator works on."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qregime.regime.arrays import Counts, Floats
from qregime.regime.estimation.sample import Rows


class Weights(Protocol):
    """`weigh(f)` is defined by: summing `g * weigh(f)` over rows gives the sum of g·f over the resampled patients.

    That is all least squares needs, so the estimator never asks whether a row is a patient. Arrays are
    (resamples, any number, the rows of one stage).
    """

    @property
    def counts(self) -> Counts: ...

    @property
    def rows(self) -> Rows: ...

    def weigh(self, columns: Floats) -> Floats: ...

    def weigh_best(self, blips: Floats) -> Floats:
        """`weigh` of each patient's largest blip, or of 0 where that is larger."""
        ...


@dataclass(frozen=True)
class PatientWeights:
    """Each row is a patient, weighted by their count. Works for any model."""

    counts: Counts
    rows: Rows

    def weigh(self, columns: Floats) -> Floats:
        return columns * self.counts[:, None, : columns.shape[-1]].astype(np.float64)

    def weigh_best(self, blips: Floats) -> Floats:
        return self.weigh(blips.max(axis=1, keepdims=True, initial=0.0))
