"""A cohort arranged for the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qregime.regime.arrays import Floats, Integers, Values, derived_key, group
from qregime.regime.calibration.signals import find_patterns, first_reading, mean_reading, signals_of
from qregime.regime.cohort import Cohort
from qregime.regime.design import StageDesign
from qregime.regime.formulas.columns import Indicator, multiply
from qregime.regime.spec import Spec

OUTCOME = derived_key("outcome")


def pattern_key(design: StageDesign) -> str:
    return derived_key(f"pattern at stage {design.number}")


@dataclass(frozen=True)
class Rows:
    """Columns of values, ordered so that the rows of every stage come first."""

    values: Values
    entered: tuple[int, ...]
    """The number of rows in each stage."""

    def at(self, design: StageDesign) -> Values:
        return {key: column[: self.entered[design.index]] for key, column in self.values.items()}


@dataclass(frozen=True)
class Sample:
    """Patients in order of their *cell*: those who share treatments, patterns of readings and interacting factors."""

    patients: Rows
    readings: dict[str, Floats]
    row_numbers: Integers
    cell_sizes: Integers
    cell_keys: frozenset[str]
    """The values that are the same throughout a cell."""
    shared: dict[int, Floats]
    """For each calibrated stage, the shared occasions of its patterns."""
    transitions: list[Integers]
    """For each stage, its patients by (the stage before's treatment, its own). The first has no rows."""

    @classmethod
    def of(cls, cohort: Cohort, spec: Spec, designs: Sequence[StageDesign]) -> "Sample":
        summarise = first_reading if spec.calibration == "first" else mean_reading
        values: Values = {OUTCOME: cohort.outcome, **cohort.covariates, **cohort.codes}
        values |= {name: summarise(readings) for name, readings in cohort.readings.items()}
        entered = [cohort.codes[design.treatment] >= 0 for design in designs]
        present = {name: ~np.isnan(readings) for name, readings in cohort.readings.items()}
        cell_keys = [*(design.treatment for design in designs), *_interacting_factors(designs)]
        shared = {}
        for design in designs:
            if signals := signals_of(design.measured):
                values[pattern_key(design)], shared[design.index] = find_patterns(
                    signals, present, entered[design.index]
                )
                cell_keys.append(pattern_key(design))
            for signal in signals:
                if signal.rater is not None:
                    values[signal.key] = np.nan_to_num(cohort.readings[signal.measured.name][signal.rater])

        cells, _ = group([np.logical_not(entered).sum(axis=0), *(values[key] + 1 for key in cell_keys)], len(cohort))
        order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
        values = {key: column[order] for key, column in values.items()}
        for factor in dict.fromkeys(each for design in designs for column in design.columns for each in column.exact):
            values[factor.key] = np.broadcast_to(multiply([factor], values), len(cohort))
            if isinstance(factor, Indicator) and factor.variable in cell_keys:
                cell_keys.append(factor.key)
        return cls(
            patients=Rows(values, tuple(int(mask.sum()) for mask in entered)),
            readings={name: readings.take(order, axis=1) for name, readings in cohort.readings.items()},
            row_numbers=cohort.rows[order],
            cell_sizes=np.bincount(cells),
            cell_keys=frozenset(cell_keys),
            shared=shared,
            transitions=[
                np.zeros((0, len(designs[0].treatments)), dtype=np.int64),
                *(_transitions(cohort, *pair) for pair in pairwise(designs)),
            ],
        )

    def __len__(self) -> int:
        return len(self.row_numbers)

    def readings_at(self, design: StageDesign) -> dict[str, Floats]:
        return {name: readings[:, : self.patients.entered[design.index]] for name, readings in self.readings.items()}


def _transitions(cohort: Cohort, before: StageDesign, design: StageDesign) -> Integers:
    shape, entered = (len(before.treatments), len(design.treatments)), cohort.codes[design.treatment] >= 0
    steps = cohort.codes[before.treatment][entered] * shape[1] + cohort.codes[design.treatment][entered]
    return np.bincount(steps, minlength=shape[0] * shape[1]).reshape(shape)


def _interacting_factors(designs: Sequence[StageDesign]) -> list[str]:
    """Factors that multiply something other than a treatment. Fixing them in a cell keeps those terms linear."""
    treatments = {design.treatment for design in designs}
    products = (
        [factor for factor in column.factors if treatments.isdisjoint(factor.variables)]
        for design in designs
        for column in design.columns
    )
    factors = (each for product in products if len(product) > 1 for each in product if isinstance(each, Indicator))
    return list(dict.fromkeys(factor.variable for factor in factors))
