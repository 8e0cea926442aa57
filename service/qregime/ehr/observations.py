"""Which of a chart's Observations count for an input at a stage, and why the others do not."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TypeAlias

from qregime.ehr.binding import ObservationSource
from qregime.ehr.fhir import Resource, When, child, children, codes, latest_versions, text, whose
from qregime.ehr.prefetch import Prefetch, Results
from qregime.regime.base.labels import label, number

Value: TypeAlias = float | str

NO_VALUE = "it has no value"
_UCUM = "http://unitsofmeasure.org"
_FINAL = ("final", "amended", "corrected")
_NO_UNIT = re.compile(r"|1|\{?(?i:scores?|points?)\}?")
_ANNOTATION = re.compile(r"\{[^}]*\}")
_SORTED_PAGE = 20  # this many entries in falling order of date are no accident


class Unusable(Exception):
    """Carries the reason, in words for the card."""


@dataclass(frozen=True)
class Window:
    """The time in which a stage's inputs were taken."""

    end: When
    """The stage's order, or now."""
    previous_order: When | None

    def check(self, when: When, days: int) -> None:
        """A value from the day of an order, where either has no time, is taken to come before it."""
        start = self.end.days_earlier(days)
        if when.after(self.end):
            raise Unusable("taken after this stage")
        if start.after(when):
            raise Unusable(f"more than {days} days old")
        if self.previous_order and not when.could_be_after(self.previous_order):
            raise Unusable("taken before the previous stage's order")
        # A month, a year or a period counts only if all of it is inside.
        if when.first != when.last and (when.last > self.end.last or when.first < start.first):
            raise Unusable("its date is too vague")
        if self.previous_order and (not when.after(self.previous_order) or when.could_be_on(self.previous_order)):
            raise Unusable("its date is too vague")


@dataclass(frozen=True)
class Finding:
    """One Observation of an input."""

    when: When | None = None
    code: int = 0
    """The position of its code among the binding's."""
    turn: int = 0
    """Its place, from 1, among the input's Observations of the same time; 0 if it does not belong to this stage."""
    value: Value | None = None
    reason: str | None = None
    """Why it is left out, if it is."""

    @property
    def occasion(self) -> tuple[float, int]:
        return self.when.sort_key.timestamp() if self.when else 0.0, self.turn

    def left_out(self, reason: str) -> "Finding":
        return replace(self, reason=reason)


def find(
    prefetch: Prefetch, source: ObservationSource, window: Window, read: Callable[[Resource], Value], *, raters: bool
) -> list[Finding]:
    """Oldest first. `read` takes the value from an Observation or a component, or raises `Unusable`."""
    results = prefetch.observations(source)
    _check_enough(results, window.end.days_earlier(source.within_days))
    observations, copies = latest_versions(results.of_type("Observation"))
    findings = [Finding(_when(each), code, reason="a duplicate") for each in copies for code, _ in _parts(each, source)]
    turns: Counter[datetime] = Counter()
    seen: dict[object, list[str]] = {}
    matches = [(code, each, part) for each in observations for code, part in _parts(each, source)]
    for code, observation, part in sorted(matches, key=lambda match: match[0]):
        when = _when(observation)
        try:
            _check_standing(observation, prefetch.patient_id)
            if when is None:
                raise Unusable("it has no date")
            window.check(when, source.within_days)
            _check_new(observation, part, (code if raters else None, when), seen)
        except Unusable as reason:
            foreign = whose(observation, prefetch.patient_id) != "this patient"
            findings.append(Finding(None if foreign else when, code, reason=str(reason)))
            continue
        turns[when.sort_key] += 1
        finding = Finding(when, code, turns[when.sort_key])
        try:
            if "dataAbsentReason" in part or not any(key.startswith("value") for key in part):
                raise Unusable(NO_VALUE)
            findings.append(replace(finding, value=read(part)))
        except Unusable as reason:
            findings.append(finding.left_out(str(reason)))
    return sorted(findings, key=lambda each: each.occasion)


def read_number(part: Resource, unit: str | None) -> float:
    quantity = child(part, "valueQuantity")
    if "comparator" in quantity or "modifierExtension" in part:
        raise Unusable("it is a bound, not a value" if "comparator" in quantity else "its meaning is modified")
    try:
        value = number(_raw_number(part))
    except ValueError:
        raise Unusable("it is not a number") from None
    given = (text(quantity, "system") in ("", _UCUM) and text(quantity, "code")) or text(quantity, "unit")
    if not _same_unit(given or text(quantity, "code"), unit or ""):
        raise Unusable(f"its unit is {given[:20] or 'missing'}, not {unit or 'a plain score'}")
    return value


def said(part: Resource, unit: str | None) -> set[str]:
    """Every way in which a value names a category."""
    if "valueQuantity" in part:
        return {str(read_number(part, unit))}
    plain = (str(part[key]) for key in ("valueString", "valueBoolean", "valueInteger") if key in part)
    return codes(child(part, "valueCodeableConcept")).union(plain)


def _raw_number(part: Resource) -> object:
    return child(part, "valueQuantity").get("value", part.get("valueInteger", part.get("valueString")))


def _same_unit(first: str, second: str) -> bool:
    """mm[Hg] is also written mmHg, and /min {beats}/min. Case is kept: it tells milli from mega."""
    units = ["" if _NO_UNIT.fullmatch(each) else re.sub(r"[\[\] ]", "", each) for each in (first, second)]
    both_annotated = all(map(_ANNOTATION.search, units))
    return len({each if both_annotated else _ANNOTATION.sub("", each) for each in units}) == 1


def _check_new(
    observation: Resource, part: Resource, occasion: tuple[int | None, When], seen: dict[object, list[str]]
) -> None:
    """One value at one instant, or under one identifier, is one reading, unless its panels differ in something else."""
    timed = occasion[1].instant is not None
    identifiers = () if timed else tuple(text(each, "value") for each in children(observation, "identifier"))
    if not (timed or identifiers) or _raw_number(part) is None:
        return
    panel = " ".join(sorted(label(_raw_number(each)) for each in children(observation, "component")))
    others = seen.setdefault((occasion, identifiers, label(_raw_number(part)), _unit_code(part)), [])
    if any(not panel or other in ("", panel) for other in others):
        raise Unusable("a duplicate")
    others.append(panel)


def _unit_code(part: Resource) -> str:
    return text(child(part, "valueQuantity"), "code")


def _parts(observation: Resource, source: ObservationSource) -> Iterator[tuple[int, Resource]]:
    """The Observation, or those of its components, that have one of the codes. Each counts once."""
    own = codes(child(observation, "code"))
    components = children(observation, "component") if own.intersection(source.panel_codes) else []
    for part in components or [observation]:
        present = codes(child(part, "code"))
        if (position := next((at for at, code in enumerate(source.codes) if code in present), None)) is not None:
            yield position, part


def _when(observation: Resource) -> When | None:
    """`issued` is when a result was released, so it serves only if nothing says when it was taken."""
    if not any(key.startswith("effective") for key in observation):
        return When.parse(text(observation, "issued"))
    start, end = (When.parse(text(child(observation, "effectivePeriod"), edge)) for edge in ("start", "end"))
    if start and end and end.last > start.last:
        return When(start.first, end.last)
    return start or end or When.parse(text(observation, "effectiveDateTime") or text(observation, "effectiveInstant"))


def _check_standing(observation: Resource, patient_id: str) -> None:
    if (subject := whose(observation, patient_id)) != "this patient":
        raise Unusable("it is another patient's" if subject == "someone else" else "it does not say whose it is")
    if (status := text(observation, "status")) not in _FINAL:
        raise Unusable(f"its status is {status[:20] or 'missing'}")
    if observation.get("focus"):
        raise Unusable("it is about someone or something other than the patient")
    if observation.get("modifierExtension"):
        raise Unusable("its meaning is modified")


def _check_enough(results: Results, start: When) -> None:
    """A first page will do if it is sorted newest first, and already reaches back past the window."""
    if results.complete:
        return
    dates = [_when(each) for each in results.of_type("Observation")]
    times = [when.sort_key for when in dates if when]
    newest_first = len(dates) == len(times) >= _SORTED_PAGE and times == sorted(times, reverse=True)
    if not (newest_first and dates[-1] and start.after(dates[-1])):
        raise results.incomplete()
