"""FHIR ValueSets that a binding carries. No terminology server is asked, so each must list its codes."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from qregime.regime.base.document import Document, absent, empty


class _Part(Document):
    model_config = ConfigDict(extra="ignore")


class Concept(_Part):
    """A code, with any that are under it."""

    system: str | None = Field(default=None, max_length=200, exclude_if=absent)
    """In an expansion, its code system."""
    code: str | None = Field(default=None, max_length=100, exclude_if=absent)
    """Absent for a mere heading."""
    contains: tuple["Concept", ...] = Field(default=(), exclude_if=empty)
    """Those under it."""


class Expansion(_Part):
    """Every code of a value set."""

    total: int | None = Field(default=None, exclude_if=absent)
    """How many there are. One page of several is refused."""
    contains: tuple[Concept, ...] = ()
    """The codes."""


class ConceptSet(_Part):
    """Some codes of one system."""

    system: str | None = Field(default=None, max_length=200, exclude_if=absent)
    """The code system."""
    concept: tuple[Concept, ...] = Field(default=(), exclude_if=empty)
    """The codes. A filter, a whole system or another value set needs an `expansion` instead."""


class Compose(_Part):
    """How a value set is defined."""

    include: tuple[ConceptSet, ...]
    """What is in it."""
    exclude: tuple[ConceptSet, ...] = Field(default=(), exclude_if=empty)
    """What is taken out again."""


class ValueSet(_Part):
    """A FHIR R4 ValueSet. Only these fields are kept."""

    resourceType: Literal["ValueSet"]
    """As FHIR has it."""
    url: str = Field(max_length=300, pattern=r"^[A-Za-z0-9:/._~-]+$")
    """Wherever a binding has codes, this may stand for the set's."""
    expansion: Expansion | None = Field(default=None, exclude_if=absent)
    """Used if it is there."""
    compose: Compose | None = Field(default=None, exclude_if=absent)
    """Otherwise this, if it lists its codes."""

    @model_validator(mode="after")
    def _listed(self) -> Self:
        if self.expansion and (self.expansion.total or 0) > len([*_codes(self.expansion.contains, None)]):
            raise ValueError("The expansion is one page of several. Give all of it")
        sets = (*self.compose.include, *self.compose.exclude) if self.compose and not self.expansion else ()
        if not all(each.system and each.concept for each in sets):
            raise ValueError("Its `compose` does not list every code. Expand it on a terminology server, and give that")
        if not self.codes:
            raise ValueError("It has no codes, so no chart would ever match it. Give its `expansion`")
        return self

    @cached_property
    def codes(self) -> tuple[str, ...]:
        """As `system|code`."""
        if self.expansion or not self.compose:
            return tuple(dict.fromkeys(_codes(self.expansion.contains if self.expansion else (), None)))
        included, excluded = (
            dict.fromkeys(code for each in sets for code in _codes(each.concept, each.system))
            for sets in (self.compose.include, self.compose.exclude)
        )
        return tuple(code for code in included if code not in excluded)


def _codes(concepts: Iterable[Concept], system: str | None) -> Iterator[str]:
    for each in concepts:
        if each.code and (each.system or system):
            yield f"{each.system or system}|{each.code}"
        yield from _codes(each.contains, system)
