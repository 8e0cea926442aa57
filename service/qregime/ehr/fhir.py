"""Reading FHIR JSON as EHRs send it, where any element may be missing or of another type."""

import calendar
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Literal, TypeAlias

Resource: TypeAlias = dict[str, Any]

_PARTIAL_DATE = re.compile(r"([0-9]{4})(?:-([0-9]{2})(?:-([0-9]{2}))?)?")
_PATIENT = re.compile(r"(?:(?:.*/)?Patient/|urn:uuid:)([A-Za-z0-9._-]{1,255})(?:/_history/[A-Za-z0-9.-]+)?")


def child(parent: object, *path: str) -> Resource:
    for key in path:
        parent = parent.get(key) if isinstance(parent, dict) else None
    return parent if isinstance(parent, dict) else {}


def children(parent: Resource, key: str) -> list[Resource]:
    items = parent.get(key)
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def text(parent: Resource, key: str) -> str:
    value = parent.get(key)
    return value if isinstance(value, str) else ""


def codes(concept: Resource) -> set[str]:
    """Every `system|code` of a CodeableConcept."""
    found, codings = set(), concept.get("coding")
    for each in codings if isinstance(codings, list) else ():  # spelt out, since a long chart has thousands
        if isinstance(each, dict) and (code := each.get("code")) and isinstance(code, str):
            found.add(f"{each.get('system') or ''}|{code}")
    return found


def status_of(resource: Resource, key: str) -> set[str]:
    """The codes of a status that is a CodeableConcept, or as older servers send it, a plain code."""
    plain = text(resource, key) or text(child(resource, key), "text").lower()
    return {text(each, "code") for each in children(child(resource, key), "coding")} - {""} or {plain} - {""}


def target_id(reference: str) -> str:
    """The id at the end of a reference of any form."""
    return reference.partition("/_history/")[0].replace("#", "/").replace(":", "/").rpartition("/")[2]


def whose(resource: Resource, patient_id: str) -> Literal["this patient", "someone else", "unknown"]:
    reference = text(child(resource, "subject") or child(resource, "patient"), "reference")
    if match := _PATIENT.fullmatch(reference):
        if match[1] == patient_id:
            return "this patient"
        return "unknown" if reference.startswith("urn:") else "someone else"
    return "someone else" if "/" in reference else "unknown"


@dataclass(frozen=True)
class When:
    """A FHIR dateTime: an instant, a day, or a month or year, which is a span of days."""

    first: date
    last: date
    instant: datetime | None = None

    @classmethod
    def of(cls, resource: Resource, name: str, edge: str = "start") -> "When | None":
        """Of an element that may be a dateTime or a Period."""
        return cls.parse(text(resource, f"{name}DateTime") or text(child(resource, f"{name}Period"), edge))

    @classmethod
    def parse(cls, written: str) -> "When | None":
        try:
            if parts := _PARTIAL_DATE.fullmatch(written):
                year, last_month = int(parts[1]), int(parts[2] or 12)
                last_day = int(parts[3] or calendar.monthrange(year, last_month)[1])
                when = cls(date(year, int(parts[2] or 1), int(parts[3] or 1)), date(year, last_month, last_day))
            else:
                instant = datetime.fromisoformat(written)
                # FHIR requires a zone with a time. Without one, or at exactly midnight, only the day is meant.
                timed = instant.tzinfo and instant.time() != time()
                when = cls(instant.date(), instant.date(), instant if timed else None)
        except ValueError:
            return None
        return when if 1800 < when.first.year < 3000 else None

    @property
    def sort_key(self) -> datetime:
        """For sorting only."""
        return self.instant or datetime.combine(self.first, time(), UTC)

    def after(self, other: "When") -> bool:
        """Certainly later. Where either lacks a time, only the days as written are compared."""
        return self.instant > other.instant if self.instant and other.instant else self.first > other.last

    def could_be_after(self, other: "When") -> bool:
        return self.instant > other.instant if self.instant and other.instant else self.last > other.first

    def could_be_on(self, day: "When") -> bool:
        """A time in UTC may have been converted from a zone in which it was still the day before."""
        converted = self.instant and not day.instant and not self.instant.utcoffset()
        return bool(converted and self.instant and (self.instant - timedelta(hours=10)).date() <= day.last)

    def days_earlier(self, days: int) -> "When":
        shift = timedelta(days=days)
        return When(self.first - shift, self.last - shift, self.instant and self.instant - shift)

    def __str__(self) -> str:
        if self.instant:
            return self.instant.strftime("%Y-%m-%d %H:%M %Z")
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"


def name_of(concept: Resource, display: str = "") -> str:
    """A CodeableConcept in words, or else by its code."""
    names = (text(each, part) for part in ("display", "code") for each in children(concept, "coding"))
    return (text(concept, "text") or display or next(filter(None, names), "something unnamed"))[:60]


def latest_versions(resources: list[Resource]) -> tuple[list[Resource], list[Resource]]:
    """One copy of each resource, the last updated, and then the other copies."""

    def updated(resource: Resource) -> tuple[datetime, bool]:
        when = When.parse(text(child(resource, "meta"), "lastUpdated"))
        mistaken = text(resource, "status") == "entered-in-error"
        return when.sort_key if when else datetime.min.replace(tzinfo=UTC), mistaken

    kept: dict[object, Resource] = {}
    for resource in resources:
        key = text(resource, "id") or id(resource)
        kept[key] = max(kept[key], resource, key=updated) if key in kept else resource
    if len(kept) == len(resources):
        return resources, []
    return list(kept.values()), [each for each in resources if kept[text(each, "id") or id(each)] is not each]
