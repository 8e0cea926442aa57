"""Drawing resamples as vectors of counts.

Independent Poisson counts, given their total, are multinomial. So are they once topped up with uniform draws. Drawing
Poisson counts that fall a little short and topping them up therefore gives the ordinary bootstrap, at a third of the
cost of drawing every patient and tallying, and without scattering writes over a cohort that no cache can hold.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qregime.regime.arrays import Counts

_MOST_RESAMPLES = 256
_MOST_COUNTS = 2**26
_CHUNK = 2**16
_MARGIN = 4  # standard deviations by which the Poisson total aims short
_COMMON = 5  # counts up to this are found by comparisons; the few above it by search


def draw_counts(seed: int, patients: int, size: int, samples: int) -> Iterator[Counts]:
    """Batches of resamples of `size` patients each. They depend on these arguments alone."""
    generator = np.random.Generator(np.random.SFC64([seed, size]))
    rate = max(size - _MARGIN * math.sqrt(size), 0.0) / patients
    # A 32-bit number above k of these gives the count k. Probabilities are right to 2⁻³².
    below = np.cumsum([math.exp(-rate) * rate**count / math.factorial(count) for count in range(16)])
    thresholds = np.minimum(below * 2**32, 2**32 - 1).astype(np.uint32)
    batch = max(1, min(_MOST_RESAMPLES, _MOST_COUNTS // patients))
    for start in range(0, samples, batch):
        counts = np.zeros((min(batch, samples - start), patients), dtype=np.uint8)
        flat = counts.reshape(-1)
        for at in range(0, len(flat), _CHUNK):
            _add_poisson(flat[at : at + _CHUNK], generator, thresholds)
        short = size - counts.sum(axis=1, dtype=np.uint32).astype(np.int64)
        counts[short < 0] = 0  # overshot: this one is drawn uniformly throughout
        short[short < 0] = size
        resamples = np.repeat(np.arange(len(counts)) * patients, short)
        np.add.at(flat, resamples + generator.integers(patients, size=len(resamples)), np.uint8(1))
        yield counts


def _add_poisson(counts: Counts, generator: np.random.Generator, thresholds: NDArray[np.uint32]) -> None:
    bits = generator.bit_generator.random_raw((len(counts) + 1) // 2).view(np.uint32)[: len(counts)]
    for threshold in thresholds[:_COMMON]:
        above = bits > threshold
        counts += above.view(np.uint8)
    large = np.flatnonzero(above)
    counts[large] = np.searchsorted(thresholds, bits[large])
