"""Where in a chart a model's inputs and treatments are found."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from qregime.ehr.binding.value_sets import ValueSet
from qregime.regime.base.document import Document, Notice, absent, empty, unset
from qregime.regime.base.labels import code_of

# A code goes into a prefetch query as it is, so it can hold nothing that means something there.
# Without a bar it is the URL of a value set.
Code: TypeAlias = Annotated[str, Field(max_length=300, pattern=r"^[A-Za-z0-9:/._~-]+(\|[A-Za-z0-9:/._~-]+)?$")]
Codes: TypeAlias = Annotated[tuple[Code, ...], Field(min_length=1, max_length=2000)]

SCORE = "questionnaire|score"
GENDERS = ("female", "male", "other", "unknown")


_EVERYONE = Notice(
    code="fires_for_everyone",
    message="Without `eligible`, this binding will fire for everyone whose chart is opened, unless the model's own "
    "conditions stop it. Say who has the condition, as in `htn == 1 and age >= 18`.",
)


class ObservationSource(Document):
    """Observations. A measurement takes every usable one; a covariate or factor takes the latest."""

    codes: Codes
    """As `system|code`. They are alternatives, but with `raters` they line up with the measurement's columns."""
    panel_codes: tuple[Code, ...] = Field(default=(), max_length=100)
    """Panels that hold the value as a component, such as blood pressure's."""
    unit: str | None = Field(default=None, min_length=1, max_length=50, exclude_if=absent)
    """The UCUM code of the unit that the model was fitted in. A value in a commensurable one is converted, and any
    other is left out. Omit it for scores and categories; only values without a unit are then taken."""
    within_days: int = Field(default=365, ge=1, le=36_500)
    """How long before a stage's order, or before now for the open stage, a value may have been taken."""
    per_day: bool = Field(default=False, exclude_if=unset)
    """One day's readings are one occasion, at their mean."""


class QuestionnaireSource(Document):
    """A score in completed QuestionnaireResponses. Each counts as an Observation would."""

    url: str = Field(min_length=1, max_length=300)
    """The Questionnaire's canonical URL. Without a `|version`, any version will do."""
    link_id: str = Field(min_length=1, max_length=200)
    """The item whose answer is the score."""
    within_days: int = Field(default=365, ge=1, le=36_500)
    """As for an Observation."""
    per_day: bool = Field(default=False, exclude_if=unset)
    """As for an Observation."""


class PresenceSource(Document):
    """1 if the chart has a current entry with one of the codes, else 0. An entry without a status is current."""

    codes: Codes
    """As `system|code`, or the URL of one of the binding's `value_sets`."""
    ever: bool = Field(default=False, exclude_if=unset)
    """One that has resolved or ended counts too, as for a history of angioedema."""


class Input(Document):
    """The source of one input. Give one field, and `levels` if it needs them."""

    observation: ObservationSource | None = Field(default=None, exclude_if=absent)
    """Take it from Observations."""
    patient: Literal["age", "gender"] | None = Field(default=None, exclude_if=absent)
    """Take it from the Patient: age in whole years at the stage's date, or administrative gender."""
    questionnaire: QuestionnaireSource | None = Field(default=None, exclude_if=absent)
    """Take it from QuestionnaireResponses."""
    condition: PresenceSource | None = Field(default=None, exclude_if=absent)
    """Whether the patient has a Condition that is not resolved, refuted or mistaken."""
    medication: PresenceSource | None = Field(default=None, exclude_if=absent)
    """Whether they have a MedicationRequest that has not ended."""
    allergy: PresenceSource | None = Field(default=None, exclude_if=absent)
    """Whether they have an AllergyIntolerance that is not resolved, refuted or mistaken."""
    elapsed: Literal["days", "weeks", "months", "years"] | None = Field(default=None, exclude_if=absent)
    """The time since stage 1's order, in this unit: a survival model's `time`."""
    levels: dict[str, tuple[str, ...]] | None = Field(default=None, exclude_if=absent)
    """From each level of a factor, or value of a 0/1 covariate, to what the chart says for it: `system|code`, a
    gender, `true` or a text. Omit it if the chart uses the model's own labels."""
    label: str | None = Field(default=None, min_length=1, max_length=60, exclude_if=absent)
    """What a card calls it, such as `potassium`. Default: its name."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.model_dump(exclude={"levels", "label"})) != 1:
            raise ValueError(
                "Give one of `observation`, `questionnaire`, `patient`, `condition`, `medication`, `allergy` and "
                "`elapsed`"
            )
        return self

    @property
    def presence(self) -> PresenceSource | None:
        return self.condition or self.medication or self.allergy

    @cached_property
    def readings(self) -> ObservationSource | None:
        """A questionnaire's scores are read as Observations with the code `SCORE`."""
        if each := self.questionnaire:
            return ObservationSource(codes=(SCORE,), within_days=each.within_days, per_day=each.per_day)
        return self.observation


class Binding(Document):
    """Ties a model's inputs and treatments to FHIR R4 codes, which makes it a CDS service."""

    model: str = Field(min_length=1, max_length=64)
    """A name, to follow its active version, or the id of a version, to stay with it."""
    title: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x20\x7f][^\x00-\x1f\x7f]*$")
    """What clinicians see as the card's source."""
    inputs: dict[str, Input]
    """For every measurement, covariate and factor of the model, and every other column that its conditions name.
    Further ones may serve `eligible` and `allowed`."""
    treatments: dict[str, dict[str, Codes]] = Field(default_factory=dict)
    """From treatment column to label to the medication codes of its orders, which tell the stages that are behind a
    patient. Needed for every stage but the last. Only the reference may be left without codes."""
    include_medications: bool = False
    """Ask for the Medication resources that orders refer to, for an EHR that does not put the code in the order."""
    eligible: str | None = Field(default=None, exclude_if=absent)
    """The condition under which a patient gets any card, such as `htn == 1 and age >= 18`. It adds to the model's."""
    allowed: dict[str, dict[str, str]] = Field(default_factory=dict, exclude_if=empty)
    """From treatment column to label to the condition under which it may be advised. They add to the model's."""
    min_days: dict[str, Annotated[int, Field(ge=0, le=36_500)]] = Field(default_factory=dict, exclude_if=empty)
    """By treatment column: how long after the order before it the stage opens, and its readings begin to count."""
    episode_days: int | None = Field(default=None, ge=1, le=36_500, exclude_if=absent)
    """Older orders that have ended belong to another episode of care."""
    outpatient_only: bool = Field(default=False, exclude_if=unset)
    """Leave out the readings and orders of hospital stays and emergency visits."""
    orders: dict[str, dict[str, dict[str, Any]]] = Field(default_factory=dict, exclude_if=empty)
    """From treatment column to label to the MedicationRequest that a card suggests. It is sent as a draft for the
    patient."""
    value_sets: tuple[ValueSet, ...] = Field(default=(), max_length=100, exclude_if=empty)
    """Wherever codes go, so may the URL of one of these."""
    warnings: tuple[Notice, ...] = Field(default=(), exclude_if=empty)
    """What the service says of the binding: `fires_for_everyone` without `eligible` and, in the answer to a PUT,
    `unused_input`. It is ignored when put."""

    @model_validator(mode="before")
    @classmethod
    def _warned(cls, fields: Any) -> Any:
        return (
            fields | {"warnings": () if fields.get("eligible") else (_EVERYONE,)}
            if isinstance(fields, dict)
            else fields
        )

    def title_of(self, name: str) -> str:
        """What a card calls an input."""
        return (name in self.inputs and self.inputs[name].label) or name

    def systems(self, codes: Iterable[Sequence[str]]) -> set[str]:
        """The code systems that these lists of codes use."""
        return {code.rpartition("|")[0] for each in codes for code in self.expand(each)}

    def expand(self, codes: Sequence[str]) -> dict[str, int]:
        """Each code, with those of value sets spelt out, and the position of what named it."""
        if (key := tuple(codes)) not in self._expanded:
            sets = {each.url: each.codes for each in self.value_sets}
            found: dict[str, int] = {}
            for at, each in enumerate(codes):
                found |= {code: at for code in sets.get(each, (each,)) if code not in found}
            self._expanded[key] = found
        return self._expanded[key]

    @cached_property
    def _expanded(self) -> dict[tuple[str, ...], dict[str, int]]:
        return {}


def known_label(text: str, labels: Sequence[str]) -> str | None:
    """The model's spelling of a label."""
    return labels[code] if (code := code_of(text, labels)) >= 0 else None
