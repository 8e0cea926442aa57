"""A model's figures and parts in words, as summaries, reports and cards share them."""

import re

from qregime.regime.model.parts import Comparison, Estimate, Flow, Loss

_CAUSES = {
    "missing_outcome": "without the outcome {!r}",
    "missing_input": "without {!r}",
    "no_treatment": "without a treatment in {!r}",
    "no_open_option": "with no open option for {!r}",
    "treatment_not_open": "whose {!r} was not open to them",
}


def figure(value: float | None) -> str:
    """Three significant digits, and every whole one."""
    if value is None:
        return ""
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:#.3g}".rstrip(".")


def confidence_interval(estimate: Estimate) -> str:
    return "" if estimate.lower is None else f"{figure(estimate.lower)} to {figure(estimate.upper)}"


def treatment_name(column: str, label: str) -> str:
    """A label such as 1 or yes says nothing without its column's name."""
    return f"{column} = {label}" if re.fullmatch(r"-?[0-9.]+|yes|no|true|false", label, re.IGNORECASE) else label


def comparator_name(comparison: Comparison) -> str:
    return "Care as observed" if comparison.treatments is None else "Everyone: " + ", then ".join(comparison.treatments)


def loss_cause(loss: Loss) -> str:
    """To follow a number of patients."""
    return _CAUSES.get(loss.cause, "for {!r}").format(loss.column)


def step_name(flow: Flow) -> str:
    return "the outcome" if flow.stage is None else f"stage {flow.stage}"
