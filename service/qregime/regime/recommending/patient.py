"""What is known about a new patient, and whether a regime can use it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from qregime.regime.base.arrays import Values
from qregime.regime.base.document import Document
from qregime.regime.base.errors import Fault, fault, listed, refuse_any, suggestion
from qregime.regime.base.labels import fold, label, number
from qregime.regime.base.limits import Limits
from qregime.regime.formulas.columns import Levels
from qregime.regime.spec.fields import Label, Number, Spec


def _number_or_label(value: object) -> object:
    return value if isinstance(value, str | bool | np.bool_) else number(value)


def _without_nulls(values: object) -> object:
    return {name: each for name, each in values.items() if each is not None} if isinstance(values, dict) else values


NumberOrLabel: TypeAlias = Annotated[
    float | str, PlainValidator(_number_or_label), WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}]})
]
_MAX_FAULTS = 20


class Patient(Document):
    """What is known about a patient so far, under the names of the model's spec."""

    measurements: Annotated[dict[str, list[Number | None]], BeforeValidator(_without_nulls)] = Field(
        default_factory=dict
    )
    """Each measurement's readings: any number from one up, with null for a missed occasion or rater. Within a stage,
    readings at the same position are taken to be from the same occasion."""
    covariates: Annotated[dict[str, NumberOrLabel], BeforeValidator(_without_nulls)] = Field(default_factory=dict)
    """Error-free numbers, and the levels of factors."""
    treatments: Annotated[dict[str, Label], BeforeValidator(_without_nulls)] = Field(default_factory=dict)
    """What was really given, by treatment column. Where an earlier one is absent, the recommended one is assumed."""


@dataclass(slots=True)
class Inputs:
    """A checked patient. Factors and treatments are codes in `values`."""

    readings: Mapping[str, Sequence[float | None]]
    values: Values


class PatientChecker:
    def __init__(self, spec: Spec, levels: Levels, limits: Limits) -> None:
        self._limits = limits
        self._levels = levels
        self._measurements = {name: (each, *each.bounds) for name, each in spec.measurements.items()}
        self._codes = {name: {fold(each): code for code, each in enumerate(known)} for name, known in levels.items()}
        self._missing = spec.missing_numbers
        self._homes = dict.fromkeys(self._measurements, "measurements")
        for stage in spec.stages:
            self._homes |= dict.fromkeys((*stage.covariates, *stage.factors), "covariates")
            self._homes[stage.treatment.column] = "treatments"

    def check(self, patient: Patient, root: str) -> Inputs:
        """`root` is where the patient stands in the request."""
        faults: list[Fault] = []
        values: Values = {}
        for part in ("measurements", "covariates", "treatments"):
            for name, value in getattr(patient, part).items():
                try:
                    if self._homes.get(name) != part:
                        raise ValueError(self._why_unknown(name))
                    if part == "measurements":
                        self._check_readings(name, value)
                    else:
                        values[name] = self._code(name, value) if name in self._codes else self._number(value)
                except ValueError as error:
                    faults.append(fault(f"{root}.{part}.{name}", str(error)))
                    if len(faults) >= _MAX_FAULTS:
                        break
        refuse_any("invalid_patient", faults)
        return Inputs(patient.measurements, values)

    def location(self, name: str, root: str) -> str:
        return f"{root}.{self._homes[name]}.{name}"

    def _check_readings(self, name: str, readings: list[float | None]) -> None:
        measurement, low, high = self._measurements[name]
        if len(readings) > self._limits.max_readings:
            raise ValueError(f"More than {self._limits.max_readings} readings (the limit max_readings)")
        if measurement.raters and len(readings) > len(measurement.columns):
            raise ValueError(f"Takes at most one reading from each rater, in the order {listed(measurement.columns)}")
        if readings.count(None) == len(readings):
            raise ValueError("Has no readings. Give at least one, or leave the measurement out")
        for position, reading in enumerate(readings, start=1):
            if reading is not None and not low <= self._number(reading) <= high:
                raise ValueError(f"Reading {position} is outside {measurement.allowed_range}. Check its units")

    def _number(self, value: object) -> float:
        if (result := number(value)) in self._missing:
            raise ValueError("Holds one of the spec's `missing_values`. Send null for what is missing")
        return result

    def _code(self, name: str, value: object) -> int:
        code = self._codes[name].get(fold(label(value)))
        if code is None:
            raise ValueError(f"The model has not seen this label. It knows {listed(self._levels[name])}")
        return code

    def _why_unknown(self, name: str) -> str:
        if name in self._homes:
            return f"Belongs under `{self._homes[name]}`"
        return f"The model has no input of this name.{suggestion(name, self._homes)}"
