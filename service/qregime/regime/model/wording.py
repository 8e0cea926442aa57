"""A model's figures and parts in words, as summaries, reports and cards share them."""

import re
from collections.abc import Sequence

from qregime.regime.model.evaluation import Evaluation
from qregime.regime.model.parts import Comparison, Estimate, Flow, Loss

NO_OVERLAP = "Too many patients had next to no chance of one of their options for any gain to be shown."
_MOST_SHOWN = 9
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


def verdicts(evaluation: Evaluation, sign: float) -> list[str]:
    """One plain sentence on the care observed, and one on giving everyone the same."""
    observed, *fixed = evaluation.comparisons
    lines = [f"The regime is {_better(evaluation.shows_gain([observed], sign))} than the care observed."]
    if same := next((each for each in fixed if each.gain.estimate == 0 == each.gain.se), None):
        lines.append(
            f"Tailoring changes nothing: it gives everyone {', then '.join(same.treatments or ())}, if that is open."
        )
    elif fixed:  # the best is chosen after looking, so the regime must beat every one
        better = _better(evaluation.shows_gain(fixed, sign))
        lines.append(f"It is {better} than the best single treatment for all, of the {len(fixed)} compared.")
    return lines + [NO_OVERLAP] * evaluation.lacks_overlap


def shown_comparisons(comparisons: Sequence[Comparison], sign: float) -> list[Comparison]:
    """The care observed, then the best fixed regimes, the best first."""
    return [*comparisons[:1], *sorted(comparisons[1:], key=lambda each: -sign * each.value.estimate)[:_MOST_SHOWN]]


def _better(shown: bool) -> str:
    return "better" if shown else "not shown to be better"
