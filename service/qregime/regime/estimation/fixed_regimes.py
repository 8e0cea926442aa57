"""The "same treatments for everyone" regimes that a learned regime is compared with."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from qregime.regime.arrays import group
from qregime.regime.design import StageDesign
from qregime.regime.estimation.sample import Sample

MAX_FIXED_REGIMES = 16


@dataclass(frozen=True)
class FixedRegimes:
    """Backward induction carries one pseudo-outcome for the learned regime, then one for each distinct way in which
    the fixed regimes go on from the current stage."""

    sequences: list[tuple[int, ...]]
    """Each regime's treatment codes, stage by stage."""

    @classmethod
    def of(cls, designs: Sequence[StageDesign], sample: Sample) -> "FixedRegimes":
        """If they are few, all whose steps someone took. Otherwise those given most often."""

        def tried(sequence: tuple[int, ...]) -> bool:
            reached = _stages_reached(sequence, sample)
            steps = zip(sample.transitions[1:reached], pairwise(sequence), strict=False)
            # Treatments of stages that never come up make no difference, so the references stand for them all.
            return all(counts[step] for counts, step in steps) and not any(sequence[reached:])

        if math.prod(len(design.treatments) for design in designs) <= MAX_FIXED_REGIMES:
            return cls(list(filter(tried, product(*(range(len(design.treatments)) for design in designs)))))
        patients = sample.patients
        given = np.array([patients.at(designs[-1])[design.treatment] for design in designs])
        groups, members = group(given, given.shape[1])
        commonest = np.argsort(-np.bincount(groups), kind="stable")[:MAX_FIXED_REGIMES]
        return cls(sorted(map(tuple, given[:, members[commonest]].T.tolist())))

    def labels(self, designs: Sequence[StageDesign], sample: Sample) -> Iterator[tuple[str, ...]]:
        for sequence in self.sequences:
            yield tuple(designs[at].treatments[sequence[at]] for at in range(_stages_reached(sequence, sample)))

    def steps(self, stage: int) -> list[tuple[int, int]]:
        """For each way to go on from `stage`: its treatment there, and which pseudo-outcome follows it."""
        later = self._endings(stage + 1)
        return [(ending[0], 1 + later.index(ending[1:]) if ending[1:] else 0) for ending in self._endings(stage)]

    def _endings(self, stage: int) -> list[tuple[int, ...]]:
        return sorted({sequence[stage:] for sequence in self.sequences})


def _stages_reached(sequence: tuple[int, ...], sample: Sample) -> int:
    """Up to the first treatment after which no patient went on."""
    stages = range(1, len(sequence))
    return next((at for at in stages if not sample.transitions[at][sequence[at - 1]].any()), len(sequence))
