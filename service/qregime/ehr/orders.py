"""Which stages are behind a patient, going by their MedicationRequests."""

from dataclasses import dataclass

from qregime.ehr.binding import Binding, known_label
from qregime.ehr.fhir import Resource, When, child, children, codes, latest_versions, text, whose
from qregime.ehr.prefetch import ORDERS, Prefetch, Results, incomplete
from qregime.regime.regime import Regime

_GIVEN = ("active", "on-hold", "completed", "stopped")
_ORDERED = ("order", "original-order", "reflex-order", "filler-order", "instance-order", "plan")
_NEVER_GIVEN = ("cancelled", "draft", "entered-in-error")


@dataclass(frozen=True)
class Decision:
    treatment: str
    when: When


@dataclass(frozen=True)
class Course:
    decisions: list[Decision]
    """One for each stage that is behind the patient."""
    notes: list[str]
    conflict: str | None = None
    """Why the orders cannot be read as the regime's stages, if they cannot."""


@dataclass(frozen=True)
class _Order:
    codes: set[str]
    when: When


def read_course(prefetch: Prefetch, binding: Binding, regime: Regime, now: When) -> Course:
    if not binding.treatments:
        return Course([], [])
    treatments = [
        {code: known_label(label, stage.treatments) or label for label, bound in labels.items() for code in bound}
        for declared, stage in zip(regime.spec.stages, regime.stages, strict=True)
        for labels in [binding.treatments.get(declared.treatment.column, {})]
    ]
    results = prefetch.orders()
    if not results.complete:
        raise results.incomplete()

    orders, notes = [], []
    for request in latest_versions(results.of_type("MedicationRequest"))[0]:
        subject, status = whose(request, prefetch.patient_id), text(request, "status")
        if subject == "someone else":
            notes.append("An order for another patient was left out.")
            continue
        if status in _NEVER_GIVEN or text(request, "intent") in ("proposal", "option") or request.get("doNotPerform"):
            continue
        if not (drug := _medication(request, results)):
            notes.append("An order without a medication code was left out.")
        if not (bound := {code for code in drug if any(code in stage for stage in treatments)}):
            continue
        when = When.parse(text(request, "authoredOn"))
        certain = status in _GIVEN and text(request, "intent") in _ORDERED and not request.get("modifierExtension")
        if when is None or when.first != when.last or when.after(now):
            return Course([], notes, "An order for one of the regime's treatments has no usable date.")
        if subject == "unknown" or not certain:
            return Course([], notes, f"It is unclear whether the order of {when} was given to this patient.")
        orders.append(_Order(bound, when))
    return _follow(sorted(orders, key=lambda order: order.when.order), treatments, notes)


def _follow(orders: list[_Order], treatments: list[dict[str, str]], notes: list[str]) -> Course:
    """Each order, oldest first, either renews the current treatment or opens the next stage."""
    decisions: list[Decision] = []
    current: set[str] = set()
    for order in orders:
        if len(decisions) == len(treatments):
            break
        before = _labels(order, treatments[len(decisions) - 1]) if decisions else set()
        following = _labels(order, treatments[len(decisions)])
        later = not decisions or order.when.after(decisions[-1].when)
        if decisions and before == {decisions[-1].treatment} and (order.codes & current or not following or not later):
            current |= order.codes
            notes.append(f"The order of {order.when} was taken to continue stage {len(decisions)}'s treatment.")
        elif len(following) == 1 and later:
            decisions.append(Decision(following.pop(), order.when))
            current = set(order.codes)
        else:
            conflict = f"The order of {order.when} is not one of the treatments of stage {len(decisions) + 1}"
            return Course(decisions, notes, conflict + ("." if later else ", or is not later than the stage before."))
    return Course(decisions, notes)


def _labels(order: _Order, treatments: dict[str, str]) -> set[str]:
    return {treatments[code] for code in order.codes if code in treatments}


def _medication(request: Resource, results: Results) -> set[str]:
    if "medicationReference" not in request:
        return codes(child(request, "medicationCodeableConcept"))
    if not (reference := text(child(request, "medicationReference"), "reference")):
        return set()
    candidates = children(request, "contained") if reference.startswith("#") else results.of_type("Medication")
    wanted = reference.partition("/_history/")[0].replace("#", "/").replace(":", "/").rpartition("/")[2]
    for medication in candidates:
        if medication.get("id") == wanted:
            return codes(child(medication, "code"))
    cause = "An order refers to a Medication that was not sent. Set the binding's `include_medications`."
    raise incomplete(ORDERS, cause)
