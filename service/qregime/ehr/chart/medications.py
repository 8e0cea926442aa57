"""A patient's MedicationRequests, each with its drug's codes and when it began."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from qregime.ehr.binding.fields import Binding
from qregime.ehr.binding.queries import ORDERED, ORDERS
from qregime.ehr.chart.prefetch import Prefetch, incomplete
from qregime.ehr.chart.stays import Stays
from qregime.ehr.fhir import Resource, When, child, children, codes, latest_versions, name_of, target_id, text, whose
from qregime.regime.base.labels import number

_ENDED = ("completed", "stopped")
_NEVER_GIVEN = ("cancelled", "draft", "entered-in-error")
_DAYS = {"h": 1 / 24, "d": 1.0, "day": 1.0, "days": 1.0, "wk": 7.0, "mo": 365.25 / 12, "a": 365.25}
_LONGEST_DAYS = 36_500
_YEAR = 365
_NO_END = When(date.max, date.max)


@dataclass(frozen=True)
class Order:
    codes: set[str]
    """Empty if it has none in a system that the binding uses, so that it could be any drug."""
    name: str
    written: When | None
    start: When | None
    """Of its dosage."""
    start_known: bool
    """A drug that the patient reports may have begun long before it was recorded."""
    ended: bool
    interrupted: bool
    """Stopped or on hold, as against having run its course."""
    dose: tuple[float, ...]
    """Empty if it is not given in numbers."""
    end: When | None
    certain: bool
    """Whether it is sure to have been given, and to this patient."""
    in_hospital: bool

    @property
    def when(self) -> When | None:
        """When it was decided on: as it was written, or at an earlier dosage start."""
        earlier = self.start and not (self.written and self.start.last >= self.written.first)
        return self.start if earlier else self.written

    @property
    def begins(self) -> When | None:
        return self.start if self.start and self.written and self.start.after(self.written) else self.when

    def ran_out_before(self, when: When) -> bool:
        """One that has ended without saying when is taken to have lasted a year."""
        if self.end:
            return when.after(self.end)
        return bool(self.ended and self.begins and when.days_earlier(_YEAR).after(self.begins))


@dataclass(frozen=True)
class Medications:
    orders: list[Order]
    prohibitions: list[Order]
    """Current orders not to give a drug."""
    withheld: bool
    foreign: bool
    """Whether any was another patient's."""


def read_medications(prefetch: Prefetch, binding: Binding, stays: Stays) -> Medications:
    results, foreign = prefetch.search(ORDERS), False
    orders, prohibitions = list[Order](), list[Order]()
    bound = [each for own in binding.treatments.values() for each in own.values()]
    bound += [each.medication.codes for each in binding.inputs.values() if each.medication]
    systems = binding.systems(bound)
    included = {text(each, "id"): each for each in results.of_type("Medication")}
    # A call may read only so many Medications, so the current orders' come first.
    for request in sorted(latest_versions(results.matches)[0], key=lambda each: text(each, "status") in _ENDED):
        subject, status, intent = whose(request, prefetch.patient_id), text(request, "status"), text(request, "intent")
        if status in _NEVER_GIVEN or intent in ("proposal", "option"):
            continue
        if subject == "someone else":
            foreign = True
            continue
        drug, forbids = _drug(request, included, prefetch), request.get("doNotPerform")
        if drug is None and status not in _ENDED and not forbids:
            cause = (
                "A current order refers to a Medication that was not sent. Set the binding's `include_medications`, "
                "or let the service read `fhirServer`."
            )
            raise incomplete(ORDERS, cause)
        own, written = codes(drug or {}), When.parse(text(request, "authoredOn"))
        start, end = _period(request, written)
        reported = bool(request.get("reportedBoolean") or request.get("reportedReference"))
        order = Order(
            codes=own if any(each.rpartition("|")[0] in systems for each in own) else set(),
            name=name_of(drug or {}, text(child(request, "medicationReference"), "display")),
            written=written,
            start=start,
            start_known=bool(start) or not reported,
            # Some EHRs complete an order once it is dispensed.
            ended=status in _ENDED and not (status == "completed" and end and end.after(stays.now)),
            interrupted=status in ("stopped", "on-hold"),
            dose=_dose(request),
            end=end,
            certain=subject == "this patient"
            and status in ("active", "on-hold", *_ENDED, "")
            and intent in ORDERED
            and not request.get("modifierExtension"),
            in_hospital=stays.covers(request, written, end or (None if status in _ENDED else _NO_END)),
        )
        if not forbids:
            orders.append(order)
        elif not (order.ended or order.in_hospital or (end and stays.now.after(end))):
            prohibitions.append(order)
    return Medications(orders, prohibitions, results.withheld, foreign)


def _period(request: Resource, written: When | None) -> tuple[When | None, When | None]:
    """When the patient was to start and stop taking it.

    It has an end if each of its dosages has. Failing that, one that is completed lasts as long as its supply.
    """
    dosages = [each for each in children(request, "dosageInstruction") if "timing" in each or "doseAndRate" in each]
    repeats = [child(each, "timing", "repeat") for each in dosages]
    starts, ends = (
        sorted(
            filter(None, (When.parse(text(child(each, "boundsPeriod"), edge)) for each in repeats)),
            key=lambda when: when.sort_key,
        )
        for edge in ("start", "end")
    )
    start, supply = next(iter(starts), None), child(request, "dispenseRequest")
    if len(ends) == len(repeats) > 0:
        return start, ends[-1]
    durations = [_days(child(each, "boundsDuration")) for each in repeats]
    days = sum(durations) if all(durations) else 0.0
    if not days and text(request, "status") == "completed":
        refills = supply.get("numberOfRepeatsAllowed")
        fills = 1 + refills if isinstance(refills, int) and 0 < refills < _LONGEST_DAYS else 1
        days = fills * _days(child(supply, "expectedSupplyDuration"))
    began = start or written
    return start, began.days_earlier(-math.ceil(days)) if began and 0 < days < _LONGEST_DAYS else None


def _days(duration: Resource) -> float:
    """0 if it cannot be read."""
    with suppress(ValueError):
        return number(duration.get("value")) * _DAYS.get(text(duration, "code") or text(duration, "unit"), 0.0)
    return 0.0


def _dose(request: Resource) -> tuple[float, ...]:
    """Each amount, times how often it is taken in its period."""
    doses = []
    for each in children(request, "dosageInstruction"):
        repeat = child(each, "timing", "repeat")
        for own in children(each, "doseAndRate"):
            with suppress(ValueError, ArithmeticError):
                times = number(repeat.get("frequency", 1)) / number(repeat.get("period", 1))
                doses.append(number(child(own, "doseQuantity").get("value")) * times)
    return tuple(doses)


def _drug(request: Resource, included: dict[str, Resource], prefetch: Prefetch) -> Resource | None:
    """Its CodeableConcept; None if that is in a Medication that cannot be had."""
    if not (reference := text(child(request, "medicationReference"), "reference")):
        return child(request, "medicationCodeableConcept")
    if reference.startswith("#"):
        found = next((each for each in children(request, "contained") if each.get("id") == reference[1:]), None)
    else:
        found = included.get(target_id(reference)) or prefetch.referenced(reference, "Medication")
    return found and child(found, "code")
