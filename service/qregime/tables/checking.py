"""Judges a table's cells against the spec. The result is a cohort, or every fault that was found."""

import re
from collections.abc import Iterator

import numpy as np

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import fault, in_rows, listed, refuse_any
from qregime.regime.cohort import Cohort
from qregime.regime.spec.fields import Measurement, Stage
from qregime.tables.categories import Categories
from qregime.tables.numbers import read_numbers
from qregime.tables.options import ReadRequest
from qregime.tables.table import Table

_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_LARGEST = 1e50
_LONGEST_LABEL = 200
_SHARED_LABEL = 5  # an error may quote a label that this many patients have; a rarer one could be anything


def check_table(table: Table, request: ReadRequest) -> Cohort:
    if not len(table.rows):
        refuse_any("invalid_data", [*table.faults, fault("data", "The table has no patients.")])
    return _Checker(table, request).cohort()


class _Checker:
    """Only cells that the fit will use are judged: those of a stage that the patient did not enter are not."""

    def __init__(self, table: Table, request: ReadRequest) -> None:
        self._table = table
        self._spec = request.spec
        self._limits = request.limits
        self._faults = list(table.faults)
        self._parsed = read_numbers(table, request)
        self._everyone = np.ones(len(table.rows), dtype=bool)
        self._complete = self._everyone.copy()

    def cohort(self) -> Cohort:
        readings: dict[str, Floats] = {}
        covariates: dict[str, Floats] = {}
        categories: dict[str, Categories] = {}
        entered: list[Mask] = []
        previous = None
        for stage in self._spec.stages:
            treatment = self._categories(stage.treatment.column, "max_treatments")
            entered.append(patients := self._entry(stage.treatment.column, treatment, previous, first=not entered))
            previous = treatment
            for name, measurement in stage.measurements.items():
                readings[name] = self._readings(name, measurement, patients)
            covariates |= {name: self._required_numbers(name, patients) for name in stage.covariates}
            for name in stage.factors:
                if factor := self._categories(name, "max_levels"):
                    self._require(name, patients & (factor.codes < 0))
                    categories[name] = factor
            if treatment:
                categories[stage.treatment.column] = treatment
        outcome = self._outcome(entered)

        kept = self._complete if self._spec.missing == "drop" else self._everyone
        if not kept.any():
            self._fault("", "Every patient lacks the outcome or an input, so none is left to fit.")
            refuse_any("invalid_data", self._faults)
        for stage, patients in zip(self._spec.stages, entered, strict=True):
            for name in (*stage.factors, stage.treatment.column):
                if name in categories:
                    categories[name] = self._levels(name, categories[name].among(patients & kept), stage)
        refuse_any("invalid_data", list(dict.fromkeys(self._faults)))

        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        return Cohort(
            outcome=outcome[rows],
            readings={name: each[:, rows].T for name, each in readings.items()},
            covariates={name: each[rows] for name, each in covariates.items()},
            codes={name: each.codes[rows] for name, each in categories.items()},
            levels={name: each.labels for name, each in categories.items()},
            rows=self._table.rows[rows],
            dropped=int((~kept).sum()),
            notices=tuple(self._unused_outcomes(entered)),
        )

    def _entry(self, column: str, treatment: Categories | None, previous: Categories | None, *, first: bool) -> Mask:
        """Who entered the stage. If its treatment could not be read: everyone at the first stage, no one later."""
        if treatment is None:
            return self._everyone if first else ~self._everyone
        entered = treatment.codes >= 0
        if first:
            self._require(column, ~entered)
        elif previous:
            message = "A treatment is given in {}, but not at the stage before. Fill that one in, or clear this one."
            self._flag(column, entered & (previous.codes < 0), message)
        return entered

    def _outcome(self, entered: list[Mask]) -> Floats:
        outcome = self._spec.outcome
        parts = [
            self._required_numbers(name, patients) for name, patients in zip(outcome.columns, entered, strict=False)
        ]
        if outcome.column:
            return parts[0]
        total: Floats = np.nansum(parts, axis=0)
        return total / np.maximum(np.sum(entered, axis=0), 1) if outcome.combine == "mean" else total

    def _unused_outcomes(self, entered: list[Mask]) -> Iterator[Notice]:
        for column, patients in zip(self._spec.outcome.columns[1:], entered[1:], strict=False):
            if count := int((~np.isnan(self._parsed[column][0]) & ~patients & entered[0]).sum()):
                yield Notice(
                    code="unused_outcomes",
                    message=f"{count:,} patients have a value of {column!r} but no treatment at its stage. They are "
                    "taken to have left before it, and the value is not used. Check that no treatment was lost.",
                )

    def _readings(self, name: str, measurement: Measurement, patients: Mask) -> Floats:
        readings = np.array([self._numbers(column, patients) for column in measurement.columns])
        low, high = measurement.bounds
        for column, values in zip(measurement.columns, readings, strict=True):
            message = (
                f"A reading is outside {measurement.allowed_range} in {{}}. Correct it, or add it to `missing_values`."
            )
            self._flag(column, (values < low) | (values > high), message)
        if all(column in self._parsed for column in measurement.columns):
            problem = f"There is no reading of {name!r} in any of {listed(measurement.columns)}"
            self._require(measurement.columns[0], patients & np.isnan(readings).all(axis=0), problem)
        return readings

    def _required_numbers(self, column: str, patients: Mask) -> Floats:
        values = self._numbers(column, patients)
        if column in self._parsed:
            self._require(column, patients & np.isnan(values))
        return values

    def _numbers(self, column: str, patients: Mask) -> Floats:
        """NaN for other patients. A faulty cell gets a harmless value, so that it is reported only once."""
        if column not in self._parsed:
            return np.full(len(patients), np.nan)
        values, text = self._parsed[column]
        text, huge = text & patients, (np.abs(values) > _LARGEST) & patients
        message = (
            "Not a number in {}. Correct it, clear it, or add its code to `missing_values`. A limit such as <5 is not "
            "a reading, and categories, true/false among them, belong under `factors`."
        )
        self._flag(column, text, message)
        self._flag(column, huge, "Infinite, or too large to compute with, in {}. Correct it or clear it.")
        values = np.where(patients, values, np.nan)
        if (faulty := text | huge).any():
            bounds = (each.bounds for each in self._spec.measurements.values() if column in each.columns)
            values[faulty] = np.clip(0.0, *next(bounds, (0.0, 0.0)))
        return values

    def _categories(self, column: str, limit: str) -> Categories | None:
        if column not in self._table.columns:
            return None
        most = getattr(self._limits, limit)
        categories = Categories.read(self._table.columns[column], self._spec, most)
        if categories is None or len(categories.labels) > most:
            remedy = "Group it into a few arms" if limit == "max_treatments" else "Group it, or make it a covariate"
            message = f"More than {most} different values (the limit {limit}), as a dose or an id would have. {remedy}."
            self._fault(column, message)
            return None
        message = "A code in {} has more digits than a number can hold exactly. Store the column as text."
        self._flag(column, np.abs(self._table.columns[column].numbers) >= 2**53, message)
        if failed := [code for code, each in enumerate(categories.labels) if _SPREADSHEET_ERROR.fullmatch(each)]:
            self._flag(column, np.isin(categories.codes, failed), "A spreadsheet formula has no value in {}. Mend it.")
        if too_long := [code for code, each in enumerate(categories.labels) if len(each) > _LONGEST_LABEL]:
            message = f"A label is longer than {_LONGEST_LABEL} characters in {{}}. Shorten it."
            self._flag(column, np.isin(categories.codes, too_long), message)
        return categories

    def _levels(self, column: str, categories: Categories, stage: Stage) -> Categories:
        """Check the labels of the patients who are kept, and put a treatment's reference first."""
        counts = categories.counts
        if column in stage.factors:
            if len(counts) == 1:
                self._fault(column, "Every patient has the same level, so this factor is constant. Leave it out.")
        elif not len(counts):
            self._fault(column, "No patient with complete data has a treatment at this stage.")
        elif len(counts) == 1:
            self._fault(column, "Every patient has the same treatment. A stage needs at least two arms to compare.")
        elif (counts == 1).any():
            message = "A treatment that no other patient has, in {}. Correct it; a dose or an id is not a treatment."
            self._flag(column, np.isin(categories.codes, np.flatnonzero(counts == 1)), message)
        elif ordered := categories.with_reference(stage.treatment.reference):
            return ordered
        else:
            shared = listed(
                each for each, count in zip(categories.labels, counts, strict=True) if count >= _SHARED_LABEL
            )
            reference = stage.treatment.reference
            cause = f"No patient has the reference {reference!r}" if reference else "The reference is not obvious"
            self._fault(
                column, f"{cause}. Set `treatment.reference` to one of the treatments{shared and ': '}{shared}."
            )
        return categories

    def _require(self, column: str, lacking: Mask, problem: str = "A value is missing") -> None:
        self._complete &= ~lacking
        if self._spec.missing == "error":
            self._flag(
                column, lacking, problem + ", in {}. Fill it in, or set `missing: drop` to leave such patients out."
            )

    def _flag(self, column: str, rows: Mask, message: str) -> None:
        """A fault if there are `rows`; their numbers replace the last {} of the message."""
        if rows.any():
            before, _, after = message.rpartition("{}")
            self._fault(column, before + in_rows(self._table.rows[rows].tolist()) + after)

    def _fault(self, column: str, message: str) -> None:
        self._faults.append(fault(f"data.{column}" if column else "data", message))
