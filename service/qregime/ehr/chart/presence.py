"""Whether a patient has a condition, an allergy or a medication. A search that was not answered is never a no."""

from collections.abc import Collection

from qregime.ehr.binding.queries import ORDERS
from qregime.ehr.chart.medications import Medications
from qregime.ehr.chart.prefetch import Prefetch, Results, incomplete
from qregime.ehr.fhir import Resource, When, child, children, codes, latest_versions, name_of, status_of, text, whose

_OVER = {"inactive", "remission", "resolved"}
_UNTRUE = {"refuted", "entered-in-error"}
_NO_ALLERGY = {f"http://snomed.info/sct|{code}" for code in ("716186003", "409137002")}  # none known, and none to drugs
_WITHHELD = "The EHR withheld some results, so it cannot be said that there is none."


def has_entry(prefetch: Prefetch, key: str, wanted: Collection[str], then: When | None, *, ever: bool) -> bool:
    """A Condition or an AllergyIntolerance: now, or `then`, at an earlier stage's order."""

    def found(results: Results) -> bool:
        own = (
            each for each in latest_versions(results.matches)[0] if whose(each, prefetch.patient_id) != "someone else"
        )
        return any(any(code in wanted for code in _codes(each)) and _current(each, then, ever=ever) for each in own)

    results = prefetch.search(key, found)
    if not (present := found(results)) and results.withheld:
        raise incomplete(key, _WITHHELD)
    return present


def unreadable_entries(prefetch: Prefetch, key: str, systems: Collection[str], *, ever: bool) -> list[str]:
    """The names of entries that have no code in these systems, so that they could be anything."""
    return [
        name_of(child(each, "code"))
        for each in prefetch.search(key, lambda results: True).matches
        if whose(each, prefetch.patient_id) != "someone else"
        and _current(each, None, ever=ever)
        and not any(code.rpartition("|")[0] in systems or code in _NO_ALLERGY for code in _codes(each))
        and each.get("category") not in (["food"], ["environment"])
    ]


def has_foreign_entry(prefetch: Prefetch, key: str, wanted: Collection[str], *, ever: bool) -> bool:
    """Under another patient's id, as a merged record's may be."""
    return any(
        whose(each, prefetch.patient_id) == "someone else"
        and any(code in wanted for code in _codes(each))
        and _current(each, None, ever=ever)
        for each in prefetch.search(key, lambda results: True).matches
    )


def takes(medications: Medications, wanted: Collection[str], then: When | None, *, ever: bool) -> bool | None:
    """Now, or `then`. None if that rests on an order that has since ended without saying when."""
    own = [each for each in medications.orders if not each.in_hospital and any(code in wanted for code in each.codes)]
    if then:
        own = [each for each in own if not each.begins or not each.start_known or then.after(each.begins)]
    own = [each for each in own if ever or not (each.ran_out_before(then) if then else each.ended)]
    if not own and medications.withheld:
        raise incomplete(ORDERS, _WITHHELD)
    return None if own and not ever and all(each.ended and not each.end for each in own) else bool(own)


def _codes(entry: Resource) -> set[str]:
    return codes(child(entry, "code")).union(*(codes(child(each, "substance")) for each in children(entry, "reaction")))


def _current(entry: Resource, then: When | None, *, ever: bool) -> bool:
    if status_of(entry, "verificationStatus") & _UNTRUE:
        return False
    status = status_of(entry, "clinicalStatus")
    over = not ever and bool(status & _OVER if status else any(key.startswith("abatement") for key in entry))
    if then is None:
        return not over
    onset = When.of(entry, "onset") or When.parse(text(entry, "recordedDate"))
    abated = When.of(entry, "abatement", "end")
    return not (onset and onset.after(then)) and (not over or bool(abated and abated.after(then)))
