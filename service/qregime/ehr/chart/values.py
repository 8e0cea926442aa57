"""The value of an Observation or of a component, in the binding's unit."""

import math
from contextlib import suppress
from typing import TypeAlias

from qregime.ehr.chart.units import conversion, same_unit
from qregime.ehr.fhir import Resource, child, codes, text
from qregime.regime.base.labels import number

Value: TypeAlias = float | str

NO_VALUE = "it has no value"
_UCUM = "http://unitsofmeasure.org"


class Unusable(Exception):
    """Carries the reason, in words for the card."""


def read_number(part: Resource, unit: str | None) -> float:
    quantity = child(part, "valueQuantity")
    if "comparator" in quantity or "modifierExtension" in part:
        raise Unusable("it is a bound, not a value" if "comparator" in quantity else "its meaning is modified")
    try:
        value = number(raw_number(part))
    except ValueError:
        raise Unusable("it is not a number") from None
    if same_unit(given := _unit(quantity), unit or ""):
        return value
    # Only a code is converted: display text may have any case, and Mg is not mg.
    if (
        unit
        and (factors := conversion(_ucum_code(quantity), unit))
        and math.isfinite(converted := factors[0] * value + factors[1])
    ):
        return float(f"{converted:.12g}")
    raise Unusable(f"its unit is {given[:20] or 'missing'}, not {unit or 'a plain score'}")


def in_unit(part: Resource, unit: str | None) -> float | None:
    """Its number, though it be only a bound; None unless that needs no conversion."""
    with suppress(ValueError):
        return number(raw_number(part)) if same_unit(_unit(child(part, "valueQuantity")), unit or "") else None
    return None


def _ucum_code(quantity: Resource) -> str:
    return text(quantity, "code") if text(quantity, "system") in ("", _UCUM) else ""


def _unit(quantity: Resource) -> str:
    return _ucum_code(quantity) or text(quantity, "unit") or text(quantity, "code")


def as_written(part: Resource, unit: str | None) -> str:
    quantity = child(part, "valueQuantity")
    converted = quantity and not same_unit(_unit(quantity), unit or "")
    return f"{number(quantity['value']):.10g} {_unit(quantity)}" if converted and "value" in quantity else ""


def said(part: Resource, unit: str | None) -> set[str]:
    """Every way in which a value names a category."""
    if "valueQuantity" in part:
        return {str(read_number(part, unit))}
    plain = (str(part[key]) for key in ("valueString", "valueBoolean", "valueInteger") if key in part)
    return codes(child(part, "valueCodeableConcept")).union(plain)


def raw_number(part: Resource) -> object:
    return child(part, "valueQuantity").get("value", part.get("valueInteger", part.get("valueString")))
