"""The "same treatments for everyone" regimes that a learned regime is compared with."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qregime.regime.base.arrays import Integers, group
from qregime.regime.cohort import Cohort
from qregime.regime.spec.expansion import StageDesign

_MOST = 16
_MOST_EVALUATED = 128  # a regime must beat every one, so the evaluation leaves out as few as it can


class Step(NamedTuple):
    """One way to go on from a stage."""

    treatment: int | None
    """None for whatever the patient was given."""
    then: int
    """Which of the next stage's pseudo-outcomes follows."""


@dataclass(frozen=True)
class FixedRegimes:
    """Backward induction carries one pseudo-outcome for the learned regime, then one for each distinct way in which
    the other regimes go on from the current stage."""

    stages: int = 0
    sequences: Sequence[tuple[int, ...]] = ()
    """Each regime's treatment codes in sorted order, up to the first treatment after which no patient went on."""
    observed: bool = False
    """Whether the care observed is carried too, ahead of them. Where patients were lost, its value is no plain mean."""

    @classmethod
    def of(cls, cohort: Cohort, designs: Sequence[StageDesign], most: int = _MOST) -> "FixedRegimes":
        """If they are few, all whose steps someone took. Otherwise those given most often."""
        first = sorted(code for group in designs[0].choices.groups for code in group)
        onward = [_onward(cohort, before.treatment, each.treatment) for before, each in pairwise(designs)]

        def extended(sequence: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
            codes = onward[len(sequence) - 1][sequence[-1]] if len(sequence) < len(designs) else []
            yield from (longer for code in codes for longer in extended((*sequence, code))) if codes else [sequence]

        if math.prod(sum(map(len, design.choices.groups)) for design in designs) <= most:
            sequences = [sequence for code in first for sequence in extended((code,))]
        else:
            given = np.array([cohort.codes[each.treatment] for each in designs])[
                :, cohort.entered(designs[-1].treatment)
            ]
            groups, members = group(given, given.shape[1])
            paths = map(tuple, given[:, members[np.argsort(-np.bincount(groups), kind="stable")]].T.tolist())
            chosen = (
                path
                for path in paths
                if all(b in codes[a] for codes, (a, b) in zip(onward, pairwise(path), strict=True))
            )
            sequences = [path for path in chosen if path[0] in first]
        return cls(len(designs), sorted(sequences[:most]), designs[0].spec.missing == "adjust")

    @classmethod
    def to_evaluate(cls, cohort: Cohort, designs: Sequence[StageDesign]) -> "FixedRegimes":
        return replace(cls.of(cohort, designs, _MOST_EVALUATED), observed=True)

    def columns(self) -> list[list[int]]:
        """For each stage, which of its pseudo-outcomes is each whole regime's, the learned one first."""
        columns = [list(range(1 + len(self.steps(0))))]
        for stage in range(self.stages - 1):
            columns.append([at and self.steps(stage)[at - 1].then for at in columns[-1]])
        return columns

    def labels(self, designs: Sequence[StageDesign]) -> list[tuple[str, ...]]:
        return [tuple(designs[at].treatments[code] for at, code in enumerate(each)) for each in self.sequences]

    def steps(self, stage: int) -> list[Step]:
        return self._steps[stage] if self._steps else []

    @cached_property
    def _steps(self) -> list[list[Step]]:
        # Treatments of stages that never come up make no difference, so the references stand for them all.
        regimes: list[tuple[int | None, ...]] = [(None,) * self.stages] * self.observed
        regimes += [(*each, *[0] * (self.stages - len(each))) for each in self.sequences]
        endings = [list(dict.fromkeys(each[stage:] for each in regimes)) for stage in range(self.stages)]
        return [
            [Step(each[0], 1 + endings[stage + 1].index(each[1:]) if each[1:] else 0) for each in endings[stage]]
            for stage in range(self.stages)
        ]


def _onward(cohort: Cohort, before: str, treatment: str) -> list[list[int]]:
    """After each treatment: what was chosen next or, if no one then had a choice, what most were given."""
    counts: list[Integers] = [
        cohort.transitions(before, treatment, among(treatment)) for among in (cohort.choosers, cohort.entered)
    ]
    return [
        np.flatnonzero(chosen).tolist() or [int(given.argmax())] * bool(given.any())
        for chosen, given in zip(*counts, strict=True)
    ]
