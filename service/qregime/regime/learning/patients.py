"""A cohort arranged for learning: whatever the weights do not change is worked out once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qregime.regime.base.arrays import Floats, Rows, Values, derived_key, take
from qregime.regime.calibration.readings import Replicates, by_signal, first_reading, mean_reading
from qregime.regime.cohort import Cohort
from qregime.regime.spec.expansion import StageDesign

OUTCOME = derived_key("outcome")
ROW = derived_key("row")


@dataclass(frozen=True)
class Patients:
    """Those who got furthest come first, so that a stage's patients are a leading slice."""

    keys: Sequence[str]
    table: Floats
    """(patients, keys). Until it is calibrated, a measurement's name stands for its mean reading."""
    readings: Mapping[int, Replicates]
    """By the index of their stage."""

    @classmethod
    def of(cls, cohort: Cohort, designs: Sequence[StageDesign]) -> "Patients":
        summarise = first_reading if designs[0].spec.calibration == "first" else mean_reading
        values: Values = {OUTCOME: cohort.outcome, ROW: cohort.rows, **cohort.covariates, **cohort.codes}
        values |= {name: summarise(readings) for name, readings in cohort.readings.items()}
        for column in (column for design in designs for column in design.columns):
            values |= {each.key: each(values) for each in column.exact if each.key not in values}
            if not column.measured:
                values[column.key] = column(values)
        table = np.empty((len(values), len(cohort)))
        for row, value in zip(table, values.values(), strict=True):
            row[:] = value
        signals = {design.index: design.own_signals for design in designs}
        readings = {at: Replicates.of(own, by_signal(own, cohort.readings)) for at, own in signals.items() if own}
        left = sum((cohort.codes[design.treatment] < 0).astype(np.uint8) for design in designs)
        patients = cls(tuple(values), table.T, readings)
        return patients.take(np.argsort(left, kind="stable")) if np.any(left) else patients

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: Rows) -> "Patients":
        if isinstance(rows, slice) and rows == slice(len(self)):
            return self
        return Patients(self.keys, take(self.table, rows), {at: each.take(rows) for at, each in self.readings.items()})

    @cached_property
    def values(self) -> Values:
        return dict(zip(self.keys, self.table.T, strict=True))
