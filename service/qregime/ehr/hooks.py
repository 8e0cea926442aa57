"""The messages of CDS Hooks 2.0, as far as a patient-view service that orders nothing needs them."""

from typing import Any, Literal

from pydantic import ConfigDict, Field
from pydantic.alias_generators import to_camel

from qregime.regime.base.document import Document, absent


class _Message(Document):
    model_config = ConfigDict(alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True, extra="ignore")


class CdsService(_Message):
    """One service, as discovery lists it."""

    hook: Literal["patient-view"]
    """When to call it."""
    id: str
    """Its address under /cds-services."""
    title: str
    """Its name for people."""
    description: str
    """What it does."""
    prefetch: dict[str, str]
    """The FHIR queries whose results it needs with each call."""
    usage_requirements: str
    """What it expects of the EHR."""


class CdsServices(_Message):
    """The answer to discovery."""

    services: list[CdsService]
    """One for each binding."""


class CdsContext(_Message):
    """The patient-view hook's context."""

    patient_id: str = Field(pattern=r"^(Patient/)?[A-Za-z0-9.-]{1,64}$")
    """The FHIR id of the Patient."""


class CdsRequest(_Message):
    """A call from an EHR. Other fields, `fhirServer` and `fhirAuthorization` among them, are ignored."""

    hook: Literal["patient-view"]
    """The only hook served."""
    hook_instance: str
    """Identifies this call to the EHR."""
    context: CdsContext
    """Whose chart is open."""
    prefetch: dict[str, dict[str, Any] | None] | None = None
    """The results of the service's queries: a FHIR resource, or null where the EHR found nothing."""


class CardSource(_Message):
    """Where a card comes from."""

    label: str
    """The binding's title."""


class Card(_Message):
    """Guidance for a clinician. It has no suggestions, so it orders nothing."""

    summary: str = Field(max_length=139)
    """One line of plain text."""
    indicator: Literal["info", "warning"]
    """`warning` if the card opens with a caution, or the orders do not follow the regime."""
    detail: str
    """The basis, in GitHub-flavoured Markdown."""
    source: CardSource
    """Where it comes from."""
    extension: dict[str, Any] | None = Field(default=None, exclude_if=absent)
    """With a recommendation, `qregime` holds `model_id` and the stage's answer as /recommend gives it, less any empty
    fields."""


class CdsResponse(_Message):
    """The answer to a call."""

    cards: list[Card]
    """One card, or none if every stage is behind the patient, or they have died."""
