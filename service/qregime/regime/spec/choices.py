"""Which of a stage's treatments were ever weighed against which."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Mask

_Codes = TypeVar("_Codes", int, Integers)


def only(treatment: _Codes) -> _Codes:
    """The code of the set that holds one treatment. Like no set at all, it is negative."""
    return -2 - treatment


@dataclass(frozen=True)
class Choices:
    sets: tuple[tuple[int, ...], ...]
    """Each distinct set of two or more open options that patients had, as codes in order."""

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The treatments that some chain of sets links. The first of a group is its reference."""
        groups: list[set[int]] = []
        for options in map(set, self.sets):
            linked = [group for group in groups if group & options]
            groups = [*(group for group in groups if not group & options), options.union(*linked)]
        return sorted(tuple(sorted(group)) for group in groups)

    @cached_property
    def contrasts(self) -> list[int]:
        """The treatments that have a blip. A reference has none, nor has a label that is never a choice."""
        return sorted(code for group in self.groups for code in group[1:])

    def reference(self, code: int) -> int:
        return next(group[0] for group in self.groups if code in group)

    def locate(self, open_: Mask) -> tuple[Floats, Floats]:
        """For (patients, treatments) open options: each patient's set and group, or -1 where they have none.

        The set of one who has a single option is its `only` code.
        """
        sets, groups = np.full((2, len(open_)), -1.0)
        single = open_.sum(axis=1) == 1
        sets[single] = only(open_[single].argmax(axis=1))
        for at, options in enumerate(self.sets):
            sets[(open_ == np.isin(range(open_.shape[1]), options)).all(axis=1)] = at
        for at, group in enumerate(self.groups):
            groups[~np.delete(open_, group, axis=1).any(axis=1) & (open_.sum(axis=1) > 1)] = at
        return sets, groups
