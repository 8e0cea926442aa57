"""Whether two UCUM units are the same, and how to convert one that is not."""

import re
import threading
from functools import cache, lru_cache
from typing import Any

_NO_UNIT = re.compile(r"|1|\{?(?i:scores?|points?)\}?")
_ANNOTATION = re.compile(r"\{[^}]*\}")
_CONVERTIBLE = re.compile(r"(?!.*[0-9]{3})[A-Za-z0-9\[\]_./*^+-]{1,40}")
_COUNTED = re.compile(r"eq|osm")  # they have the dimension of a mole, but how many moles depends on the substance
_LOADING = threading.Lock()


def same_unit(first: str, second: str) -> bool:
    """mm[Hg] is also written mmHg, and /min {beats}/min. Case is kept: it tells milli from mega."""
    if first == second:
        return True
    units = ["" if _NO_UNIT.fullmatch(each) else re.sub(r"[\[\] ]", "", each) for each in (first, second)]
    both_annotated = all(map(_ANNOTATION.search, units))
    return len({each if both_annotated else _ANNOTATION.sub("", each) for each in units}) == 1


@lru_cache(maxsize=1024)
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The slope and offset, if the units are commensurable.

    Never for dimensionless or arbitrary ones, whose ratio says nothing of the two scales: an HbA1c of 53 mmol/mol is
    7.0%, not 5.3%.
    """
    if not all(map(_CONVERTIBLE.fullmatch, (source, target))) or _COUNTED.findall(source) != _COUNTED.findall(target):
        return None
    with _LOADING:
        try:
            units = _registry()
            old, new = units.from_ucum(source), units.from_ucum(target)
            parts = (name for each in (old, new) for name, _ in each.unit_items() if name != "_10")
            if old.dimensionless or any(units.Quantity(1, name).dimensionless for name in parts):
                return None
            zero, one = (
                units.Quantity(each * old.magnitude, old.units).m_as(new.units) / new.magnitude for each in (0, 1)
            )
        except Exception:  # the parser and pint each have many kinds
            return None
    return float(one - zero), float(zero)


@cache
def _registry() -> Any:
    from ucumvert import PintUcumRegistry  # it takes a second to build

    return PintUcumRegistry()
