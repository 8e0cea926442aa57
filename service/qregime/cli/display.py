"""Terminal output. Labels are printed as text: no markup, and no control characters."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from qregime.regime.base.errors import QregimeError
from qregime.regime.model.summary import table
from qregime.regime.model.wording import figure
from qregime.regime.recommending.recommendation import Recommendation


def show(text: str) -> None:
    print(_printable(text))


def note(text: str) -> None:
    print(_printable(text), file=sys.stderr)


def show_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], empty: str) -> None:
    body = [list(row) for row in rows]
    show(table([list(header), *body], len(header)) if body else empty)


def show_error(error: Exception) -> None:
    if isinstance(error, QregimeError):
        note("\n".join([f"Error ({error.code}):", *(f"  {each.location}: {each.message}" for each in error.errors)]))
    else:
        note(f"Error: {error}")


def show_recommendation(answer: Recommendation) -> None:
    parts = [f"Warning ({notice.code}): {notice.message}" for notice in answer.warnings]
    for stage in answer.stages:
        rows = [["Treatment", "Value", "Blip", "Interval", "Chance it is best"]]
        for each in stage.options:
            interval = f"{figure(each.interval.lower)} to {figure(each.interval.upper)}" if each.interval else ""
            rows.append(
                [each.treatment, figure(each.value), figure(each.blip), interval, f"{each.probability_best:.1%}"]
            )
        lines = [
            f"Stage {stage.stage}: {stage.treatment}, with an expected outcome of {figure(stage.value)}",
            table(rows, 1),
        ]
        if stage.value is None:
            lines = [f"Stage {stage.stage}: {stage.treatment}, the only open option"]
        lines += [f"  Not {each.treatment}. {each.reason}" for each in stage.excluded or ()]
        for name, reading in stage.calibrated.items():
            line = f"  {name} is {figure(reading.estimate)}" + (f" ± {figure(reading.sd)}" if reading.sd else "")
            line += f" from {reading.replicates} reading{'s' * (reading.replicates > 1)}"
            if name in stage.remeasure:
                chance = stage.remeasure[name].probability_of_change
                line += f"; the chance that one more changes the answer is {chance:.1%}"
            lines.append(line + ".")
        lines += [f"  This assumes that {column} was {label}." for column, label in stage.assumed_treatments.items()]
        parts.append("\n".join(lines))
    parts += [
        f"Stage {each.stage} is pending: it needs {', '.join(each.needs)}." for each in answer.pending if each.needs
    ]
    parts += [f"Stage {each.stage} has no decision for this patient. {each.reason}" for each in answer.ineligible]
    show("\n\n".join(parts))


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)
