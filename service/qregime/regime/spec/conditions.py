"""Who gets a stage's decision, and who may be given each of its treatments."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qregime.regime.base.arrays import Floats, Values
from qregime.regime.base.labels import code_of
from qregime.regime.formulas.categories import Levels, coded
from qregime.regime.formulas.expression import Expression, truth


@dataclass(frozen=True)
class Conditions:
    """Each is 1 or 0 for a patient, or NaN where a missing value leaves it unknown."""

    eligible: Expression | None = None
    allowed: Mapping[str, Expression] = field(default_factory=dict)
    numbers: tuple[str, ...] = ()
    """The columns that are declared nowhere, and that no earlier stage's condition names."""
    factors: tuple[str, ...] = ()
    """Likewise, but compared with labels."""

    def __iter__(self) -> Iterator[tuple[str, Expression]]:
        """With each one's place in its stage."""
        if self.eligible:
            yield "eligible", self.eligible
        yield from ((f"treatment.allowed.{label}", each) for label, each in self.allowed.items())

    def coded(self, levels: Levels, treatments: Sequence[str]) -> "Conditions":
        """Ready for patients' codes, with `allowed` under the labels as `treatments` spells them."""
        codes = {label: code_of(label, tuple(treatments)) for label in self.allowed}
        allowed = {treatments[at]: coded(self.allowed[label], levels) for label, at in codes.items() if at >= 0}
        return Conditions(self.eligible and coded(self.eligible, levels), allowed, self.numbers, self.factors)

    def eligibility(self, values: Values, patients: int) -> Floats:
        """(patients,)."""
        return np.ones(patients) * (truth(self.eligible(values)) if self.eligible else 1.0)

    def openness(self, values: Values, patients: int, treatments: Sequence[str]) -> Floats:
        """(patients, treatments)."""
        flags = np.ones((len(treatments), patients))
        for row, label in zip(flags, treatments, strict=True):
            if label in self.allowed:
                row[:] = truth(self.allowed[label](values))
        return flags.T
