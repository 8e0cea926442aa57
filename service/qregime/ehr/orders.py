"""Which stages are behind a patient, going by their MedicationRequests."""

from dataclasses import dataclass, field, replace

from qregime.ehr.binding import Binding, known_label
from qregime.ehr.fhir import Resource, When, child, children, codes, latest_versions, text, whose
from qregime.ehr.prefetch import ORDERS, Prefetch, Results, incomplete
from qregime.regime.model.stored import FittedRegime

_GIVEN = ("active", "on-hold", "completed", "stopped")
_ORDERED = ("order", "original-order", "reflex-order", "filler-order", "instance-order", "plan")
_NEVER_GIVEN = ("cancelled", "draft", "entered-in-error")


@dataclass(frozen=True)
class Decision:
    treatment: str
    when: When


@dataclass
class Course:
    decisions: list[Decision] = field(default_factory=list)
    """One for each stage that is behind the patient."""
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    """Reasons why the patient could be at another stage."""
    conflict: str | None = None
    """Why the orders cannot be read as the regime's stages, if they cannot."""


@dataclass(frozen=True)
class _Order:
    codes: set[str]
    when: When


def read_course(prefetch: Prefetch, binding: Binding, regime: FittedRegime, now: When) -> Course:
    course = Course()
    if not binding.treatments:
        return course
    treatments = [
        {code: known_label(label, stage.treatments) or label for label, bound in labels.items() for code in bound}
        for declared, stage in zip(regime.spec.stages, regime.stages, strict=True)
        for labels in [binding.treatments.get(declared.treatment.column, {})]
    ]
    results = prefetch.orders()
    if not results.complete:
        raise results.incomplete()

    orders = []
    for request in latest_versions(results.of_type("MedicationRequest"))[0]:
        subject, status = whose(request, prefetch.patient_id), text(request, "status")
        if subject == "someone else":
            course.notes.append("An order for another patient was left out.")
            continue
        if status in _NEVER_GIVEN or text(request, "intent") in ("proposal", "option") or request.get("doNotPerform"):
            continue
        when = When.parse(text(request, "authoredOn"))
        if not (drug := _medication(request, results)):
            name = text(child(request, "medicationCodeableConcept"), "text") or text(
                child(request, "medicationReference"), "display"
            )
            described = f"{name[:60] or 'an unnamed medication'} ({when or 'no date'})"
            course.cautions.append(
                f"The order for {described} has no code. If it is one of the regime's, the stage is wrong."
            )
        if not (bound := {code for code in drug if any(code in stage for stage in treatments)}):
            continue
        certain = status in _GIVEN and text(request, "intent") in _ORDERED and not request.get("modifierExtension")
        if when is None or when.first != when.last or when.after(now):
            return replace(course, conflict="An order for one of the regime's treatments has no usable date.")
        if subject == "unknown" or not certain:
            return replace(course, conflict=f"It is unclear whether the order of {when} was given to this patient.")
        orders.append(_Order(bound, when))
    return _follow(sorted(orders, key=lambda order: order.when.sort_key), treatments, course)


def _follow(orders: list[_Order], treatments: list[dict[str, str]], course: Course) -> Course:
    """Each order, oldest first, either renews a treatment that the patient has had, or closes the next stage."""
    decisions = course.decisions
    for order in orders:
        if len(decisions) == len(treatments):
            return course
        stage, following = len(decisions) + 1, _labels(order, treatments[len(decisions)])
        if any(_labels(order, bound) == {each.treatment} for bound, each in zip(treatments, decisions, strict=False)):
            course.notes.append(f"The order of {order.when} was taken as a renewal.")
            caution = f"A renewal could also be stage {stage}'s decision, if that has been made."
            if following and caution not in course.cautions:
                course.cautions.append(caution)
        elif decisions and order.when.first <= decisions[-1].when.last:
            return replace(course, conflict=f"Different treatments were ordered on {order.when.first}.")
        elif len(following) == 1:
            decisions.append(Decision(following.pop(), order.when))
        else:
            return replace(course, conflict=f"The order of {order.when} is not one of the treatments of stage {stage}.")
    if len(decisions) < len(treatments) and not treatments[len(decisions)]:
        course.cautions.append("This stage's treatments are not bound, so the patient may already have been given one.")
    return course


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
