"""Hospital stays and emergency visits, whose readings and orders say little of a patient's usual care."""

from dataclasses import dataclass
from functools import cached_property

from qregime.ehr.binding.queries import ENCOUNTERS, IN_HOSPITAL
from qregime.ehr.chart.prefetch import Prefetch
from qregime.ehr.fhir import Resource, When, child, children, codes, target_id, text, whose

_NEVER_BEGUN = ("cancelled", "entered-in-error", "planned")
_GOING_ON = ("arrived", "triaged", "in-progress", "onleave")


@dataclass(frozen=True)
class Stay:
    start: When | None
    end: When | None
    """Now, if it is going on."""
    going_on: bool

    def holds(self, when: When) -> bool:
        """One without an end takes in the day on which it began."""
        if self.start is None:
            return False
        return not self.start.after(when) and not when.after(self.end or When(self.start.first, self.start.last))

    def is_outlasted(self, until: When) -> bool:
        last = self.end or self.start
        return not self.going_on and (last is None or until.first > last.last)


class Stays:
    def __init__(self, prefetch: Prefetch, now: When, *, wanted: bool) -> None:
        self._prefetch = prefetch
        self._wanted = wanted
        self.now = now

    @property
    def current(self) -> Stay | None:
        return next((each for each in self._stays.values() if each.going_on), None) if self._wanted else None

    @property
    def withheld(self) -> bool:
        return self._wanted and self._prefetch.search(ENCOUNTERS).withheld

    def covers(self, resource: Resource, when: When | None, until: When | None = None) -> bool:
        """By its category, its Encounter or, if that was not sent, its time.

        What is ordered for going home is not, nor is an order that runs `until` after the stay.
        """
        if not self._wanted:
            return False
        categories = {code.rpartition("|")[2] for each in children(resource, "category") for code in codes(each)}
        if categories & {"inpatient", "outpatient", "community", "discharge"}:
            return "inpatient" in categories
        return any(not (until and each.is_outlasted(until)) for each in self._stays_of(resource, when))

    def _stays_of(self, resource: Resource, when: When | None) -> list[Stay]:
        reference = text(child(resource, "encounter"), "reference")
        if reference.startswith("#"):
            contained = (each for each in children(resource, "contained") if each.get("id") == reference[1:])
            return [self._read(each) for each in contained if _in_hospital(each)]
        if reference and (named := target_id(reference)) in self._encounters:
            return [self._stays[named]] if named in self._stays else []
        return [each for each in self._stays.values() if when and each.holds(when)]

    @cached_property
    def _encounters(self) -> dict[str, Resource]:
        return {
            text(each, "id") or str(at): each
            for at, each in enumerate(self._prefetch.search(ENCOUNTERS).matches)
            if whose(each, self._prefetch.patient_id) != "someone else"
        }

    @cached_property
    def _stays(self) -> dict[str, Stay]:
        return {key: self._read(each) for key, each in self._encounters.items() if _in_hospital(each)}

    def _read(self, encounter: Resource) -> Stay:
        """An end that has passed outweighs a status that was never brought up to date."""
        start, end = (When.parse(text(child(encounter, "period"), edge)) for edge in ("start", "end"))
        going_on = text(encounter, "status") in _GOING_ON and not (end and self.now.after(end))
        return Stay(start, self.now if going_on else end, going_on)


def _in_hospital(encounter: Resource) -> bool:
    return text(child(encounter, "class"), "code") in IN_HOSPITAL and text(encounter, "status") not in _NEVER_BEGUN
