"""The messages of CDS Hooks 2.0, as far as a patient-view service needs them."""

from typing import Any, Literal

from pydantic import AwareDatetime, ConfigDict, Field, SecretStr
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

    patient_id: str = Field(pattern=r"^(Patient/)?[A-Za-z0-9._-]{1,255}$")
    """The FHIR id of the Patient."""
    user_id: str | None = None
    """Who is looking. A Patient or a RelatedPerson gets no card."""


class FhirAuthorization(_Message):
    """Lets the service read the EHR's FHIR server during this call."""

    access_token: SecretStr = Field(alias="access_token")
    """Sent to `fhirServer` alone, and neither logged nor kept."""


class CdsRequest(_Message):
    """A call from an EHR. Other fields are ignored."""

    hook: Literal["patient-view"]
    """The only hook served."""
    hook_instance: str
    """Identifies this call to the EHR."""
    context: CdsContext
    """Whose chart is open."""
    prefetch: dict[str, dict[str, Any] | None] | None = None
    """The results of the service's queries: a FHIR resource, or null where the EHR found nothing."""
    fhir_server: str | None = None
    """What prefetch lacks is read from here, if QREGIME_FHIR_SERVERS lists it."""
    fhir_authorization: FhirAuthorization | None = None
    """For that server."""


class Coding(_Message):
    """A code."""

    code: str
    """In its system."""
    system: str | None = Field(default=None, exclude_if=absent)
    """Always given in a card."""
    display: str | None = Field(default=None, exclude_if=absent)
    """For people."""


class Action(_Message):
    """What accepting a suggestion does."""

    type: Literal["create"]
    """It makes a new resource."""
    description: str
    """In words."""
    resource: dict[str, Any]
    """A draft MedicationRequest."""


class Suggestion(_Message):
    """An order that the clinician may accept."""

    label: str
    """What it orders."""
    uuid: str
    """For feedback."""
    is_recommended: bool
    """False in a close call, and on a card with a caution."""
    actions: list[Action]
    """Just one."""


class CardSource(_Message):
    """Where a card comes from."""

    label: str
    """The binding's title."""
    topic: Coding | None = Field(default=None, exclude_if=absent)
    """Its service, stage and kind, so that an EHR which remembers a dismissal still shows the next kind."""


class Card(_Message):
    """Guidance for a clinician."""

    uuid: str | None = Field(default=None, exclude_if=absent)
    """For feedback. Always given."""
    summary: str = Field(max_length=139)
    """One line of plain text."""
    indicator: Literal["info", "warning"]
    """`warning` if the card opens with a caution, or the orders do not follow the regime."""
    detail: str
    """The basis, in GitHub-flavoured Markdown."""
    source: CardSource
    """Where it comes from."""
    suggestions: list[Suggestion] | None = Field(default=None, exclude_if=absent)
    """If the binding's `orders` has the recommended treatment."""
    selection_behavior: Literal["any"] | None = Field(default=None, exclude_if=absent)
    """Goes with `suggestions`."""
    override_reasons: list[Coding] | None = Field(default=None, exclude_if=absent)
    """What the clinician may give as the reason to dismiss it."""
    extension: dict[str, Any] | None = Field(default=None, exclude_if=absent)
    """With a recommendation, `qregime` holds `model_id` and the stage's answer as /recommend gives it, less any empty
    fields."""


class CdsResponse(_Message):
    """The answer to a call."""

    cards: list[Card]
    """One card, or none if the patient is not eligible, has every stage behind them, or has died."""


class OverrideReason(_Message):
    """Why a card was dismissed. A comment is ignored, and never kept."""

    reason: Coding | None = None
    """One of the card's `overrideReasons`."""


class Feedback(_Message):
    """What became of one card."""

    card: str = Field(max_length=100)
    """Its `uuid`."""
    outcome: Literal["accepted", "overridden"]
    """A later one for the same card takes the place of an earlier."""
    outcome_timestamp: AwareDatetime | None = None
    """When. It orders those of one request, and is not kept."""
    override_reason: OverrideReason | None = None
    """For `overridden`."""


class FeedbackRequest(_Message):
    """Feedback from an EHR."""

    feedback: list[Feedback] = Field(max_length=1000)
    """On any of the service's cards."""


class FeedbackReceipt(_Message):
    """What was made of feedback."""

    unknown_cards: int
    """How many were not counted, since this service has no such card, or no longer."""
