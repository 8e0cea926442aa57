"""A QuestionnaireResponse's score, as the Observation that it stands for."""

from collections.abc import Iterable, Iterator

from qregime.ehr.binding.fields import SCORE, QuestionnaireSource
from qregime.ehr.fhir import Resource, children, text

_KEPT = ("id", "meta", "subject", "encounter", "contained", "modifierExtension")
_VALUES = ("valueInteger", "valueQuantity", "valueString", "valueBoolean")
_UNREADABLE = {"dataAbsentReason": "unsupported"}


def as_observations(responses: Iterable[Resource], source: QuestionnaireSource) -> Iterator[Resource]:
    system, _, code = SCORE.partition("|")
    for each in responses:
        if source.url not in (canonical := text(each, "questionnaire"), canonical.partition("|")[0]):
            continue
        answers = [
            answer
            for item in _items(each)
            if item.get("linkId") == source.link_id
            for answer in children(item, "answer")
        ]
        status = text(each, "status")
        yield {key: each[key] for key in _KEPT if key in each} | {
            "status": "final" if status == "completed" else status,
            "code": {"coding": [{"system": system, "code": code}]},
            "effectiveDateTime": text(each, "authored"),
            **((len(answers) == 1 and _value(answers[0])) or (_UNREADABLE if answers else {})),
        }


def _value(answer: Resource) -> Resource:
    if answer.get("modifierExtension"):
        return {}
    if "valueDecimal" in answer:
        return {"valueQuantity": {"value": answer["valueDecimal"]}}
    if "valueCoding" in answer:
        return {"valueCodeableConcept": {"coding": [answer["valueCoding"]]}}
    return {key: answer[key] for key in _VALUES if key in answer}


def _items(response: Resource) -> Iterator[Resource]:
    """At any depth."""
    waiting = children(response, "item")
    while waiting:
        yield (item := waiting.pop())
        waiting += [inner for parent in (item, *children(item, "answer")) for inner in children(parent, "item")]
