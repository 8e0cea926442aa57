"""The queries that a service asks the EHR to run, and what their results do and do not prove."""

import zlib
from dataclasses import dataclass

from qregime.ehr.binding import Binding, ObservationSource
from qregime.ehr.fhir import Resource, child, children, text
from qregime.ehr.hooks import CdsRequest
from qregime.regime.base.errors import QregimeError

PATIENT = "patient"
ORDERS = "orders"
_PAGE = 200


def templates(binding: Binding) -> dict[str, str]:
    queries = {PATIENT: "Patient/{{context.patientId}}"}  # even if no input needs it, to see whether they have died
    if binding.treatments:
        # No filter on status: an earlier stage's order is usually completed or stopped.
        include = "&_include=MedicationRequest:medication" if binding.include_medications else ""
        queries[ORDERS] = f"MedicationRequest?patient={{{{context.patientId}}}}&_count={_PAGE}{include}"
    for codes, key in _observation_keys(binding).items():
        queries[key] = f"Observation?patient={{{{context.patientId}}}}&code={codes}&_sort=-date&_count={_PAGE}"
    return queries


def incomplete(key: str, cause: str) -> QregimeError:
    return QregimeError.at("prefetch_incomplete", f"prefetch.{key}", cause)


@dataclass(frozen=True)
class Results:
    key: str
    resources: list[Resource]
    complete: bool
    """False if there are more pages."""

    def of_type(self, resource_type: str) -> list[Resource]:
        return [each for each in self.resources if each.get("resourceType") == resource_type]

    def incomplete(self) -> QregimeError:
        return incomplete(self.key, "The Bundle is one page of several, so what it lacks may still be in the chart.")


class Prefetch:
    """A key is judged only when it is asked for, so one that the patient's stage does not need may be absent."""

    def __init__(self, request: CdsRequest, binding: Binding) -> None:
        self.patient_id = request.context.patient_id.removeprefix("Patient/")
        self._values = request.prefetch or {}
        self._keys = _observation_keys(binding)
        for key, value in self._values.items():
            if value and value.get("resourceType") == "Patient" and value.get("id") != self.patient_id:
                raise QregimeError.at("invalid_chart", f"prefetch.{key}", "Is not the Patient of context.patientId.")

    @property
    def deceased(self) -> bool:
        patients = (each for each in self._values.values() if each and each.get("resourceType") == "Patient")
        return any(each.get("deceasedBoolean") or each.get("deceasedDateTime") for each in patients)

    def patient(self) -> Resource:
        return self._resource(PATIENT, "Patient")

    def orders(self) -> Results:
        return self._search(ORDERS)

    def observations(self, source: ObservationSource) -> Results:
        return self._search(self._keys[_searched_codes(source)])

    def _search(self, key: str) -> Results:
        bundle = self._resource(key, "Bundle")
        entries = children(bundle, "entry")
        results = Results(key, [child(entry, "resource") for entry in entries], complete=True)
        issues = [issue for outcome in results.of_type("OperationOutcome") for issue in children(outcome, "issue")]
        if any(
            text(issue, "severity") in ("fatal", "error") or text(issue, "code") == "incomplete" for issue in issues
        ):
            raise incomplete(key, "The Bundle says that the EHR's query partly failed.")
        matches = len(results.of_type("MedicationRequest" if key == ORDERS else "Observation"))
        more = any(text(link, "relation") == "next" for link in children(bundle, "link"))
        total = bundle.get("total")
        return Results(key, results.resources, complete=not more and not (isinstance(total, int) and total > matches))

    def _resource(self, key: str, resource_type: str) -> Resource:
        """Empty if the EHR looked and found nothing."""
        if key not in self._values:
            raise incomplete(key, "Was not sent. This service uses prefetch only; discovery gives the query.")
        if (value := self._values[key]) is None:
            return {}
        if value.get("resourceType") != resource_type:
            failed = value.get("resourceType") == "OperationOutcome"
            raise incomplete(key, "The EHR's query failed." if failed else f"Must be a {resource_type}, or null.")
        return value


def _searched_codes(source: ObservationSource) -> str:
    return ",".join(dict.fromkeys((*source.codes, *source.panel_codes)))


def _observation_keys(binding: Binding) -> dict[str, str]:
    """Inputs with the same codes share a query. A key is named for its codes, so an EHR that has cached an older
    discovery cannot send one input's results under another's key."""
    searches = (_searched_codes(source.observation) for source in binding.inputs.values() if source.observation)
    return {codes: f"observations{zlib.crc32(codes.encode()):08x}" for codes in searches}
