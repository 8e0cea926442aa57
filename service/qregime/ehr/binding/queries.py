"""The searches that a service asks the EHR to run, under keys that a site can type in once."""

import re
import zlib
from urllib.parse import quote

from qregime.ehr.binding.fields import Binding, ObservationSource

PATIENT, ORDERS, CONDITIONS, ALLERGIES = "patient", "orders", "conditions", "allergies"
ENCOUNTERS, QUESTIONNAIRES = "encounters", "questionnaires"
PATIENT_ID = "{{context.patientId}}"
ORDERED = ("order", "plan", "original-order", "reflex-order", "filler-order", "instance-order")
IN_HOSPITAL = ("IMP", "ACUTE", "NONAC", "EMER", "OBSENC", "SS")


def templates(binding: Binding) -> dict[str, str]:
    inputs = binding.inputs.values()
    # No filter on status: an earlier stage's order has usually ended, and an entry without one counts.
    include = "&_include=MedicationRequest:medication" * binding.include_medications
    searches = {
        ORDERS: (binding.treatments or any(each.medication for each in inputs))
        and ("MedicationRequest", f"&intent={','.join(ORDERED)}{include}"),
        CONDITIONS: any(each.condition for each in inputs) and ("Condition", ""),
        ALLERGIES: any(each.allergy for each in inputs) and ("AllergyIntolerance", ""),
        QUESTIONNAIRES: any(each.questionnaire for each in inputs) and ("QuestionnaireResponse", ""),
        ENCOUNTERS: binding.outpatient_only and ("Encounter", f"&class={','.join(IN_HOSPITAL)}"),
    }
    for name, each in binding.inputs.items():
        if each.observation:
            searches[observation_key(name)] = "Observation", f"&code={_codes(binding, each.observation)}&_sort=-date"
    queries = {
        key: f"{each[0]}?patient={PATIENT_ID}{each[1]}&_count=200"
        for key, each in searches.items()
        if isinstance(each, tuple)
    }
    return {PATIENT: f"Patient/{PATIENT_ID}"} | queries  # even if no input needs it, to see whether they have died


def observation_key(name: str) -> str:
    """Named for its input, so that it stays when a code is added."""
    plain = re.sub(r"[^A-Za-z0-9_]", "", name)
    return f"observations_{plain}" + f"_{zlib.crc32(name.encode()):08x}" * (plain != name)


def other_keys(binding: Binding, source: ObservationSource) -> list[str]:
    """Those that hold the same search: another input's, and the one that release 1.0 announced."""
    codes = _codes(binding, source)
    same = (
        name for name, each in binding.inputs.items() if each.observation and _codes(binding, each.observation) == codes
    )
    return [*map(observation_key, same), f"observations{zlib.crc32(codes.encode()):08x}"]


def _codes(binding: Binding, source: ObservationSource) -> str:
    return ",".join(quote(each, safe=":/|") for each in binding.expand((*source.codes, *source.panel_codes)))
