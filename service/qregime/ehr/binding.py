"""Where in a chart a model's inputs and treatments are found."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from qregime.regime.base.document import Document, absent
from qregime.regime.base.errors import Fault, fault, listed, suggestion
from qregime.regime.base.labels import NUMBER, code_of, fold, label
from qregime.regime.model.consistency import levels_of
from qregime.regime.model.parts import FittedStage
from qregime.regime.model.stored import FittedRegime
from qregime.regime.spec.fields import Measurement

# A code goes into a prefetch query as it is, so it can hold nothing that means something there.
Code: TypeAlias = Annotated[str, Field(max_length=300, pattern=r"^[A-Za-z0-9:/._~-]+\|[A-Za-z0-9:/._~-]+$")]
Codes: TypeAlias = Annotated[tuple[Code, ...], Field(min_length=1, max_length=2000)]

GENDERS = ("female", "male", "other", "unknown")


class ObservationSource(Document):
    """Observations. A measurement takes every usable one; a covariate or factor takes the latest."""

    codes: Codes
    """As `system|code`. They are alternatives, but with `raters` they line up with the measurement's columns."""
    panel_codes: tuple[Code, ...] = Field(default=(), max_length=100)
    """Panels that hold the value as a component, such as blood pressure's."""
    unit: str | None = Field(default=None, min_length=1, max_length=50, exclude_if=absent)
    """The UCUM code of the unit that the model was fitted in. Nothing is converted: a value in another unit is left
    out. Omit it for scores and categories; only values without a unit are then taken."""
    within_days: int = Field(default=365, ge=1, le=36_500)
    """How long before a stage's order, or before now for the open stage, a value may have been taken."""


class Input(Document):
    """The source of one input: `observation` or `patient`."""

    observation: ObservationSource | None = Field(default=None, exclude_if=absent)
    """Take it from Observations."""
    patient: Literal["age", "gender"] | None = Field(default=None, exclude_if=absent)
    """Take it from the Patient: age in whole years at the stage's date, or administrative gender."""
    levels: dict[str, tuple[str, ...]] | None = Field(default=None, exclude_if=absent)
    """From each level of a factor, or value of a 0/1 covariate, to what the chart says for it: `system|code`, a
    gender, `true` or a text. Omit it if the chart uses the model's own labels."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.observation is None) == (self.patient is None):
            raise ValueError("Give either `observation` or `patient`")
        return self


class Binding(Document):
    """Ties a model's inputs and treatments to FHIR R4 codes, which makes it a CDS service."""

    model: str = Field(min_length=1, max_length=64)
    """A name, to follow its active version, or the id of a version, to stay with it."""
    title: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x20\x7f][^\x00-\x1f\x7f]*$")
    """What clinicians see as the card's source."""
    inputs: dict[str, Input]
    """For every measurement, covariate and factor of the model, and every other column that its conditions name."""
    treatments: dict[str, dict[str, Codes]] = Field(default_factory=dict)
    """From treatment column to label to the medication codes of its orders, which tell the stages that are behind a
    patient. Needed for every stage but the last. Only the reference may be left without codes."""
    include_medications: bool = False
    """Ask for the Medication resources that orders refer to, for an EHR that does not put the code in the order."""


def known_label(text: str, labels: Sequence[str]) -> str | None:
    """The model's spelling of a label."""
    return labels[code] if (code := code_of(text, labels)) >= 0 else None


def binding_faults(binding: Binding, regime: FittedRegime) -> list[Fault]:
    spec = regime.spec
    names = [name for design in regime.designs for name in design.own_inputs]
    columns = [stage.treatment.column for stage in spec.stages]
    levels = levels_of(regime.spec, regime.stages)
    faults = [
        fault(f"{part}.{name}", f"The model has nothing of this name.{suggestion(name, known)}")
        for part, known in (("inputs", names), ("treatments", columns))
        for name in getattr(binding, part)
        if name not in known
    ]
    for name in names:
        source = binding.inputs.get(name)
        problems = (
            _input_problems(source, spec.measurements.get(name), levels.get(name)) if source else ["Is not bound."]
        )
        faults += [fault(f"inputs.{name}", problem) for problem in problems]
    for column, stage in zip(columns, regime.stages, strict=True):
        if column in binding.treatments or column != columns[-1]:
            problems = _treatment_problems(binding.treatments.get(column, {}), stage)
            faults += [fault(f"treatments.{column}", problem) for problem in problems]
    return faults


def _input_problems(source: Input, measurement: Measurement | None, levels: Sequence[str] | None) -> Iterator[str]:
    if measurement and not source.observation:
        yield "A measurement needs `observation`."
    elif measurement and measurement.raters and source.observation:
        codes = source.observation.codes
        if len(set(codes)) != len(codes) or len(codes) != len(measurement.columns):
            yield f"With `raters`, give a different code for each of {listed(measurement.columns)}, in that order."
    if levels is None and source.levels and not measurement:
        levels = [label(each) for each in source.levels if re.fullmatch(NUMBER, each)] or None
    if levels is None:
        if source.levels is not None or source.patient == "gender":
            yield "This input is a number. Only a covariate can take gender or codes, by `levels` that are numbers."
        return
    if source.patient == "age":
        yield "Age is a number, so it has no levels."
    if source.levels is not None:
        yield from _mapping_problems(source.levels, levels)
    if source.patient == "gender":
        said = [each for values in source.levels.values() for each in values] if source.levels else levels
        if not said or any(fold(each) not in GENDERS for each in said):
            yield f"A chart's gender is one of {listed(GENDERS)}. Map them to {listed(levels)} with `levels`."


def _treatment_problems(codes: Mapping[str, Sequence[str]], stage: FittedStage) -> Iterator[str]:
    yield from _mapping_problems(codes, stage.treatments)
    bound = {known_label(each, stage.treatments) for each in codes}
    if unbound := [each for each in stage.treatments[1:] if each not in bound]:
        yield f"Give the medication codes of {listed(unbound)}, or no order can show this stage to be behind."


def _mapping_problems(mapping: Mapping[str, Sequence[str]], labels: Sequence[str]) -> Iterator[str]:
    if unknown := [each for each in mapping if known_label(each, labels) is None]:
        yield f"The model has no label {listed(unknown)}. It has {listed(labels)}."
    uses = Counter(value for values in mapping.values() for value in set(map(fold, values)))
    if shared := [value for value, count in uses.items() if count > 1]:
        yield f"{listed(shared)} would stand for more than one label."
