"""The results of a service's queries, from prefetch or else the FHIR server, and what they do and do not prove."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from qregime.ehr.binding.fields import Binding
from qregime.ehr.binding.queries import PATIENT, PATIENT_ID, templates
from qregime.ehr.chart.server import FhirServer, Unread
from qregime.ehr.fhir import Resource, child, children, text
from qregime.ehr.hooks import CdsRequest
from qregime.regime.base.errors import QregimeError

_MOST_PAGES = 20
_WITHHELD = ("suppressed", "forbidden", "security", "too-costly")
_FAILED = ("incomplete", "transient", "lock-error", "no-store", "exception", "timeout", "throttled", "too-long")
_BESIDE = ("OperationOutcome", "Medication", "Patient")


def incomplete(key: str, cause: str) -> QregimeError:
    return QregimeError.at("prefetch_incomplete", f"prefetch.{key}", cause)


@dataclass
class Results:
    """The pages of one search so far."""

    key: str
    kind: str
    resources: list[Resource]
    withheld: bool = False
    """Whether the EHR says that it kept some back."""
    next: str = ""
    total: int = 0
    pages: int = 0

    def of_type(self, kind: str) -> list[Resource]:
        return [each for each in self.resources if each.get("resourceType") == kind]

    @property
    def matches(self) -> list[Resource]:
        return self.of_type(self.kind)

    @property
    def complete(self) -> bool:
        return not self.next and (self.withheld or self.total <= len(self.matches))

    def add(self, bundle: Resource) -> None:
        if bundle and bundle.get("resourceType") != "Bundle":
            failed = bundle.get("resourceType") == "OperationOutcome"
            raise incomplete(self.key, "The EHR's query failed." if failed else "Must be a Bundle, or null.")
        entries = bundle.get("entry") or []
        found = [child(entry, "resource") for entry in entries] if isinstance(entries, list) else [{}]
        issues = [
            issue
            for each in found
            if each.get("resourceType") == "OperationOutcome"
            for issue in children(each, "issue")
        ]
        if any(text(each, "severity") in ("fatal", "error") or text(each, "code") in _FAILED for each in issues):
            raise incomplete(self.key, "The Bundle says that the EHR's query partly failed.")
        self.resources += found
        if not all(found) or (not self.matches and any(text(each, "resourceType") not in _BESIDE for each in found)):
            raise incomplete(self.key, f"The Bundle is not the result of a search for {self.kind}.")
        self.withheld |= any(text(each, "code") in _WITHHELD for each in issues)
        links = (text(each, "url") or "://" for each in children(bundle, "link") if text(each, "relation") == "next")
        self.next, self.pages = next(links, ""), self.pages + 1
        self.total = total if isinstance(total := bundle.get("total"), int) else self.total


class Prefetch:
    """A key is read only when it is asked for, so one that the patient's stage does not need may be absent."""

    def __init__(self, request: CdsRequest, binding: Binding, server: FhirServer | None) -> None:
        self.patient_id = request.context.patient_id.removeprefix("Patient/")
        self._values = dict(request.prefetch or {})
        self._queries = templates(binding)
        self._server = server
        self._results: dict[str, Results] = {}
        self._referenced: dict[str, Resource | None] = {}
        for key, value in self._values.items():
            self._check_patient(key, value)

    def deceased(self) -> bool:
        with suppress(QregimeError):  # a Patient that cannot be had is refused only where an input needs it
            self.patient()
        patients = (each for each in self._values.values() if each and each.get("resourceType") == "Patient")
        return any(each.get("deceasedBoolean") or each.get("deceasedDateTime") for each in patients)

    def patient(self) -> Resource:
        if (patient := self._first(PATIENT)) and patient.get("resourceType") != "Patient":
            failed = patient.get("resourceType") == "OperationOutcome"
            raise incomplete(PATIENT, "The EHR's query failed." if failed else "Must be a Patient, or null.")
        return patient

    def search(
        self, key: str, enough: Callable[[Results], bool] = lambda results: False, also: Sequence[str] = ()
    ) -> Results:
        """Every page, or the first that are `enough`. The keys in `also` stand for the same search."""
        kind = self._queries[key].partition("?")[0]
        key = next((each for each in (key, *also) if each in self._values), key)
        if key not in self._results:
            first = Results(key, kind, [])
            first.add(self._first(key))
            self._results[key] = first
        results = self._results[key]
        while not results.complete and not enough(results):
            cause = "The Bundle is one page of several, so what it lacks may still be in the chart."
            if not results.next or results.pages >= _MOST_PAGES:
                raise incomplete(key, cause)
            results.add(self._read(key, results.next, cause))
        return results

    def referenced(self, reference: str, kind: str) -> Resource | None:
        """From the FHIR server, if it can be had there."""
        if reference not in self._referenced:
            self._referenced[reference] = None
            with suppress(Unread):
                if self._server and reference.partition("/_history/")[0].split("/")[-2:-1] == [kind]:
                    found = self._server.read(reference)
                    self._referenced[reference] = found if found.get("resourceType") == kind else None
        return self._referenced[reference]

    def _first(self, key: str) -> Resource:
        """Empty if the EHR looked and found nothing."""
        if key not in self._values:
            query = self._queries[key].replace(PATIENT_ID, self.patient_id)
            self._check_patient(key, found := self._read(key, query, "Was not sent. Discovery gives the query."))
            self._values[key] = found
        return self._values[key] or {}

    def _read(self, key: str, address: str, cause: str) -> Resource:
        if self._server is None:
            raise incomplete(key, f"{cause} It is read from `fhirServer` only if QREGIME_FHIR_SERVERS lists that.")
        try:
            return self._server.read(address) or {"resourceType": "OperationOutcome"}
        except Unread as reason:
            raise incomplete(key, f"{cause} It could not be read: {reason}.") from None

    def _check_patient(self, key: str, value: Resource | None) -> None:
        if value and value.get("resourceType") == "Patient" and value.get("id") != self.patient_id:
            raise QregimeError.at("invalid_chart", f"prefetch.{key}", "Is not the Patient of context.patientId.")
