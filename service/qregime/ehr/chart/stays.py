"""Hospital stays and emergency visits, whose readings and orders say little of a patient's usual care."""

from functools import cached_property

from qregime.ehr.binding.queries import ENCOUNTERS, IN_HOSPITAL
from qregime.ehr.chart.prefetch import Prefetch
from qregime.ehr.fhir import Resource, When, child, children, codes, target_id, text, whose

_NEVER_BEGUN = ("cancelled", "entered-in-error", "planned")


class Stays:
    def __init__(self, prefetch: Prefetch, now: When, *, wanted: bool) -> None:
        self._prefetch = prefetch
        self._now = now
        self._wanted = wanted

    @property
    def current(self) -> When | None:
        """When a stay that has not ended began."""
        stays = self._stays.values() if self._wanted else ()
        return next((start for start, end in stays if start and end is self._now), None)

    def covers(self, resource: Resource, when: When | None, *, going_on: bool = False) -> bool:
        """By its category, its Encounter or, if it names none, its time.

        What is ordered for going home is not, nor is an order that is still `going_on` after the stay.
        """
        if not self._wanted:
            return False
        categories = {code.rpartition("|")[2] for each in children(resource, "category") for code in codes(each)}
        if categories & {"inpatient", "outpatient", "community", "discharge"}:
            return "inpatient" in categories
        if going_on and not self.current:
            return False
        if reference := text(child(resource, "encounter"), "reference"):
            contained = (each for each in children(resource, "contained") if f"#{each.get('id')}" == reference)
            return (
                any(map(_in_hospital, contained)) if reference.startswith("#") else target_id(reference) in self._stays
            )
        return bool(when) and any(
            when and start and end and not start.after(when) and not when.after(end)
            for start, end in self._stays.values()
        )

    @cached_property
    def _stays(self) -> dict[str, tuple[When | None, When | None]]:
        encounters = self._prefetch.search(ENCOUNTERS).matches
        return {
            text(each, "id") or str(at): (
                When.parse(text(child(each, "period"), "start")),
                When.parse(text(child(each, "period"), "end"))
                or (self._now if text(each, "status") == "in-progress" else None),
            )
            for at, each in enumerate(encounters)
            if _in_hospital(each) and whose(each, self._prefetch.patient_id) != "someone else"
        }


def _in_hospital(encounter: Resource) -> bool:
    return text(child(encounter, "class"), "code") in IN_HOSPITAL and text(encounter, "status") not in _NEVER_BEGUN
