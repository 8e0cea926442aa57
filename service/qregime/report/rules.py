"""A stage's decision rule in plain words and the user's units."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import product

import numpy as np

from qregime.regime.arrays import Values
from qregime.regime.results import VariableSummary
from qregime.regime.summary import figure
from qregime.report.profiles import Span, Tailoring, grid

_MOST_GROUPS = 12


@dataclass(frozen=True)
class Wording:
    lines: list[str]
    caveat: str
    exact: list[str]
    """The rule in full, as each treatment's blip."""


def word_rule(tailoring: Tailoring) -> Wording:
    """A threshold on the numeric variable that matters most, for each combination of the categories."""
    leading = max(tailoring.numbers, key=lambda each: _influence(tailoring, each), default=None)
    groups = tailoring.categories
    while math.prod(len(each.levels) for each in groups) > _MOST_GROUPS:
        groups = groups[:-1]
    lines = []
    for codes in product(*(range(len(each.levels)) for each in groups)):
        changes: Values = {each.name: code for each, code in zip(groups, codes, strict=True)}
        if leading is None:
            choice = tailoring.treatments[tailoring.best(changes)[0]] + ("" if groups else " to everyone")
        else:
            choice = "; ".join(_span(span, tailoring, leading) for span in tailoring.spans(leading, changes))
        group = " and ".join(f"{each.name} is {each.levels[code]}" for each, code in zip(groups, codes, strict=True))
        lines.append(f"If {group}, give {choice}." if group else f"Give {choice}.")

    varied = [each.name for each in groups] + ([leading.name] if leading else [])
    held = held_at(tailoring, varied)
    caveat = f"This is for a patient with {held}; other values change it." if held else ""
    if tailoring.spec.nonlinear == "expected" and any(column.degree > 1 for column in tailoring.design.blip):
        caveat += (
            " True values are not known, so a recommendation averages the blip over those that the readings allow."
        )
    return Wording(lines, caveat.strip(), _equations(tailoring))


def held_at(tailoring: Tailoring, varied: Collection[str]) -> str:
    held = [
        f"{tailoring.describe(each.name)} at its mean ({on_scale(each.mean, each)})"
        for each in tailoring.numbers
        if each.name not in varied
    ]
    held += [f"{each.name} {each.levels[each.commonest]}" for each in tailoring.categories if each.name not in varied]
    return ", ".join(held)


def on_scale(value: float, variable: VariableSummary) -> str:
    """To three digits of the variable's range, so that a threshold on a year or a large count keeps its place."""
    width = variable.maximum - variable.minimum
    return f"{value:.{max(0, 2 - math.floor(math.log10(width)))}f}" if 1e-9 < width < 1e15 else figure(value)


def _span(span: Span, tailoring: Tailoring, variable: VariableSummary) -> str:
    name = tailoring.describe(variable.name)
    above, below = (None if end is None else on_scale(end, variable) for end in (span.above, span.below))
    if above and below:
        return f"{span.treatment} when {name} is between {above} and {below}"
    if above or below:
        return f"{span.treatment} when {name} is {'above' if above else 'below'} {above or below}"
    return f"{span.treatment} throughout the fitted range of {name}"


def _influence(tailoring: Tailoring, variable: VariableSummary) -> float:
    blips, _ = tailoring.blips({variable.name: grid(variable)})
    return float(np.nan_to_num(np.ptp(blips, axis=1)).max())


def _equations(tailoring: Tailoring) -> list[str]:
    design, equations = tailoring.design, []
    for treatment, (intercept, *slopes) in zip(tailoring.treatments[1:], tailoring.psi.tolist(), strict=True):
        terms = (
            f" {'−' if slope < 0 else '+'} {abs(slope):.6g} × {column.name}"
            for slope, column in zip(slopes, design.blip[1:], strict=True)
        )
        equations.append(
            f"{treatment} against {tailoring.treatments[0]}: {intercept:.6g}{''.join(terms)}".replace(": -", ": −")
        )
    return equations
