"""The "same treatments for everyone" regimes that a learned regime is compared with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from qregime.regime.base.arrays import group
from qregime.regime.cohort import Cohort
from qregime.regime.spec.expansion import StageDesign

_MOST = 16


@dataclass(frozen=True)
class FixedRegimes:
    """Backward induction carries one pseudo-outcome for the learned regime, then one for each distinct way in which
    the fixed regimes go on from the current stage."""

    sequences: Sequence[tuple[int, ...]] = ()
    """Each regime's treatment codes, stage by stage, in sorted order."""
    labels: Sequence[tuple[str, ...]] = ()
    """The same as labels, up to the first treatment after which no patient went on."""

    @classmethod
    def of(cls, cohort: Cohort, designs: Sequence[StageDesign]) -> "FixedRegimes":
        """If they are few, all whose steps someone took. Otherwise those given most often."""
        transitions = [cohort.transitions(before.treatment, each.treatment) for before, each in pairwise(designs)]

        def reached(sequence: tuple[int, ...]) -> int:
            return next((at + 1 for at, each in enumerate(transitions) if not each[sequence[at]].any()), len(sequence))

        def tried(sequence: tuple[int, ...]) -> bool:
            steps = zip(transitions, pairwise(sequence[: reached(sequence)]), strict=False)
            # Treatments of stages that never come up make no difference, so the references stand for them all.
            return all(counts[step] for counts, step in steps) and not any(sequence[reached(sequence) :])

        if math.prod(len(design.treatments) for design in designs) <= _MOST:
            sequences = list(filter(tried, product(*(range(len(design.treatments)) for design in designs))))
        else:
            given = np.array([cohort.codes[design.treatment] for design in designs])
            given = given[:, given[-1] >= 0]
            groups, members = group(given, given.shape[1])
            commonest = np.argsort(-np.bincount(groups), kind="stable")[:_MOST]
            sequences = sorted(map(tuple, given[:, members[commonest]].T.tolist()))
        return cls(sequences, [tuple(designs[at].treatments[s[at]] for at in range(reached(s))) for s in sequences])

    @cached_property
    def steps(self) -> dict[int, list[tuple[int, int]]]:
        """By stage, for each way to go on from it: its treatment there, and which pseudo-outcome follows that."""
        stages = max(map(len, self.sequences), default=0)
        endings = [sorted({sequence[stage:] for sequence in self.sequences}) for stage in range(stages)]
        return {
            stage: [(each[0], 1 + endings[stage + 1].index(each[1:]) if each[1:] else 0) for each in endings[stage]]
            for stage in range(stages)
        }
