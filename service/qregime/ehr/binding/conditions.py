"""A binding's own `eligible` and `allowed`."""

import math
import re
from collections.abc import Callable, Iterator

from qregime.ehr.binding.fields import GENDERS, Binding
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.labels import NUMBER, code_of, label
from qregime.regime.base.limits import Limits
from qregime.regime.formulas.categories import Levels, coded
from qregime.regime.formulas.expression import Expression
from qregime.regime.formulas.syntax import parse_condition
from qregime.regime.model.consistency import levels_of
from qregime.regime.model.stored import FittedRegime

_LIMITS = Limits()


def parsed(text: str, location: str = "allowed") -> Expression:
    return parse_condition(text, location, _LIMITS)


def conditions_of(binding: Binding) -> Iterator[tuple[str, str, Expression]]:
    """Each with the treatment column and label that it allows. For `eligible` those are empty."""
    if binding.eligible is not None:
        yield "", "", parsed(binding.eligible, "eligible")
    for column, own in binding.allowed.items():
        for treatment, text in own.items():
            yield column, treatment, parsed(text, f"allowed.{column}.{treatment}")


def levels_in(binding: Binding, regime: FittedRegime) -> Levels:
    """The model's, and those of the inputs that only the binding's conditions use."""
    levels = dict(levels_of(regime.spec, regime.stages))
    inputs = {name for each in regime.designs for name in each.own_inputs}
    for name, each in binding.inputs.items():
        if name not in inputs and each.levels and not all(re.fullmatch(NUMBER, level) for level in each.levels):
            levels[name] = tuple(map(label, each.levels))
        elif name not in inputs and each.patient == "gender" and not each.levels:
            levels[name] = GENDERS
    return levels


def holds(condition: Expression, levels: Levels, read: Callable[[str], float | str | None]) -> bool | None:
    """None if it is unknown. An input is read only while the others leave it so, and a failure counts only then."""
    condition, values, failure = coded(condition, levels), dict.fromkeys(condition.variables, math.nan), None
    for name in condition.variables:
        try:
            if (value := read(name)) is not None:
                values[name] = code_of(value, levels[name]) if name in levels else float(value)
        except QregimeError as error:
            failure = failure or error
        if not math.isnan(truth := float(condition(values))):
            return bool(truth)
    if failure:
        raise failure
    return None
