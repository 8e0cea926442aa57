"""A chart as a model's patient, with the evidence for each input."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

from qregime.ehr.binding import Binding, Input, known_label
from qregime.ehr.fhir import Resource, When, text
from qregime.ehr.observations import NO_VALUE, Finding, Unusable, Value, Window, find, read_number, said
from qregime.ehr.orders import Course
from qregime.ehr.prefetch import Prefetch
from qregime.regime.base.labels import fold, label
from qregime.regime.model.consistency import levels_of
from qregime.regime.model.stored import FittedRegime
from qregime.regime.recommending.patient import Patient

Readings: TypeAlias = list[Value | None]

_MOST_READINGS = 20  # of one measurement; more would add little
_MOST_OCCASIONS = 100  # of a stage; the default limit on a patient's readings


@dataclass(frozen=True)
class Evidence:
    name: str
    stage: int
    source: Input
    findings: list[Finding]

    @property
    def used(self) -> list[Finding]:
        return [each for each in self.findings if each.reason is None]


@dataclass
class Chart:
    """The inputs of every stage up to the open one."""

    evidence: list[Evidence] = field(default_factory=list)
    measurements: dict[str, Readings] = field(default_factory=dict)
    covariates: dict[str, Value | None] = field(default_factory=dict)
    treatments: dict[str, str] = field(default_factory=dict)

    @property
    def lacking(self) -> list[Evidence]:
        return [each for each in self.evidence if not each.used]

    def patient(self) -> Patient:
        measurements = {name: each for name, each in self.measurements.items() if each.count(None) < len(each)}
        return Patient.model_validate(
            {"measurements": measurements, "covariates": self.covariates, "treatments": self.treatments}
        )


def read_chart(prefetch: Prefetch, binding: Binding, regime: FittedRegime, course: Course, now: When) -> Chart:
    chart, reader = Chart(), _InputReader(prefetch, binding, regime)
    ends = [*(decision.when for decision in course.decisions), now]
    for index, (design, end) in enumerate(zip(regime.designs, ends, strict=False)):
        stage = regime.spec.stages[index]
        window = Window(end, ends[index - 1] if index else None)
        found = {name: reader.findings(name, window) for name in design.own_inputs}
        for name in found.keys() - stage.measurements.keys():
            found[name] = _only_latest(found[name])
            chart.covariates[name] = _value_used(found[name])

        replicates = {name: found[name] for name, each in stage.measurements.items() if not each.raters}
        for name, (findings, readings) in _by_occasion(replicates).items():
            found[name], chart.measurements[name] = findings, readings
        for name in stage.measurements.keys() - replicates.keys():
            found[name], chart.measurements[name] = _by_rater(found[name], len(stage.measurements[name].columns))
        chart.evidence += [Evidence(name, index + 1, binding.inputs[name], found[name]) for name in design.own_inputs]
    for stage, decision in zip(regime.spec.stages, course.decisions, strict=False):
        chart.treatments[stage.treatment.column] = decision.treatment
    return chart


class _InputReader:
    def __init__(self, prefetch: Prefetch, binding: Binding, regime: FittedRegime) -> None:
        self._prefetch = prefetch
        self._inputs = binding.inputs
        self._spec = regime.spec
        self._levels = levels_of(regime.spec, regime.stages)

    def findings(self, name: str, window: Window) -> list[Finding]:
        if source := self._inputs[name].observation:
            raters = name in self._spec.measurements and self._spec.measurements[name].raters
            return find(self._prefetch, source, window, partial(self._value, name, source.unit), raters=raters)
        patient = self._prefetch.patient()
        try:
            if self._inputs[name].patient == "age":
                return [Finding(value=_age(patient, window.end))]
            return [Finding(value=self._level(name, {text(patient, "gender")}))] if text(patient, "gender") else []
        except Unusable as reason:
            return [Finding(reason=str(reason))]

    def _value(self, name: str, unit: str | None, part: Resource) -> Value:
        if name in self._levels or self._inputs[name].levels:
            return self._level(name, said(part, unit))
        value, measurement = read_number(part, unit), self._spec.measurements.get(name)
        if value in self._spec.missing_inputs(name):
            raise Unusable(NO_VALUE)
        if measurement and not measurement.bounds[0] <= value <= measurement.bounds[1]:
            raise Unusable(f"{value:g} is outside {measurement.allowed_range}")
        return value

    def _level(self, name: str, words: set[str]) -> str:
        """For a covariate, the levels are the numbers that the binding maps to."""
        levels = self._levels.get(name) or [label(each) for each in self._inputs[name].levels or ()]
        mapping = self._inputs[name].levels or {each: (each,) for each in levels}
        folded = {fold(label(word)) for word in words}
        matches = {
            known_label(level, levels)
            for level, values in mapping.items()
            if folded & {fold(label(each)) for each in values}
        }
        if len(matches) != 1 or (level := matches.pop()) is None:
            raise Unusable("its value is not one that the model knows")
        return level


def _age(patient: Resource, at: When) -> float:
    born = When.parse(text(patient, "birthDate"))
    if born is None or born.first != born.last or born.after(at):
        raise Unusable("there is no full date of birth")
    return float(
        at.first.year - born.first.year - ((at.first.month, at.first.day) < (born.first.month, born.first.day))
    )


def _by_occasion(measurements: dict[str, list[Finding]]) -> dict[str, tuple[list[Finding], Readings]]:
    """Line a stage's replicates up by time, since the errors of one occasion may correlate."""
    usable = {
        name: {each.occasion: each for each in found if each.reason is None} for name, found in measurements.items()
    }
    most = max(1, min(_MOST_READINGS, _MOST_OCCASIONS // max(len(usable), 1)))
    kept = {name: dict(list(found.items())[-most:]) for name, found in usable.items()}
    occasions = sorted({occasion for found in kept.values() for occasion in found})
    return {
        name: (
            [
                each if each.reason or each.occasion in kept[name] else each.left_out("there are enough later ones")
                for each in found
            ],
            [kept[name][occasion].value if occasion in kept[name] else None for occasion in occasions],
        )
        for name, found in measurements.items()
    }


def _by_rater(findings: list[Finding], raters: int) -> tuple[list[Finding], Readings]:
    latest = [_only_latest([each for each in findings if each.code == rater]) for rater in range(raters)]
    return [each for found in latest for each in found], [_value_used(found) for found in latest]


def _value_used(findings: list[Finding]) -> Value | None:
    return next((each.value for each in findings if each.reason is None), None)


def _only_latest(findings: Sequence[Finding]) -> list[Finding]:
    """For an input that takes one value. An older one never stands in for a later one that cannot be read."""
    candidates = [each for each in findings if each.turn and each.reason != NO_VALUE]
    if not candidates:
        return list(findings)
    latest = [each for each in candidates if not _later(candidates[-1], each)]
    agree = len({each.value for each in latest if each.reason is None}) == 1
    chosen = next((each for each in reversed(latest) if each.reason is None and agree), None)
    return [
        each
        if each is chosen or each.reason
        else each.left_out(
            "there is a later one" if agree or each not in latest else "another of the same time differs"
        )
        for each in findings
    ]


def _later(first: Finding, second: Finding) -> bool:
    return bool(first.when and second.when and first.when.after(second.when))
