"""A regime as plain text."""

import re
from textwrap import fill

from qregime.regime.model.parts import Comparison, Estimate
from qregime.regime.model.stored import FittedRegime


class Summary(str):
    """Text that a notebook or the interpreter shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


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


def summarise(regime: FittedRegime) -> Summary:
    spec, value = regime.spec, regime.value
    level = f"{spec.bootstrap.confidence * 100:g}% interval"
    parts = [
        f"Outcome: {spec.outcome.name} ({spec.outcome.direction} is better)\n"
        f"Method: {spec.method}; calibration: {spec.calibration}"
    ]
    parts += [
        fill(f"Warning ({notice.code}): {notice.message}", 100, subsequent_indent="  ") for notice in regime.warnings
    ]
    for stage in regime.stages:
        rows = [["Treatment", "Term", "Estimate", "SE", level, "Uncorrected"]]
        naive = [figure(each.estimate) for each in stage.naive_blip] or [""] * len(stage.blip)
        for each, plain in zip(stage.blip, naive, strict=True):
            rows.append(
                [each.treatment, each.term, figure(each.estimate), figure(each.se), confidence_interval(each), plain]
            )
        lines = [
            f"Stage {stage.stage}, {stage.patients:,} patients: the blip against {stage.treatments[0]}",
            table(rows, 2),
        ]
        lines += [
            f"  One reading of {each.measurement} has reliability {each.single:.2f}." for each in stage.reliability
        ]
        parts.append("\n".join(lines))

    rows = [["Regime", "Value", level, "Learned less this", level]]
    rows.append(["Learned regime", figure(value.estimate), confidence_interval(value), "", ""])
    for comparison in regime.comparisons:
        cells = ((figure(each.estimate), confidence_interval(each)) for each in (comparison.value, comparison.gain))
        rows.append([comparator_name(comparison), *(cell for pair in cells for cell in pair)])
    parts.append("Mean outcome (in-sample, so optimistic)\n" + table(rows, 1))
    return Summary("\n\n".join(parts))


def table(rows: list[list[str]], text_columns: int) -> str:
    """The first row is the header. Columns with nothing in them are left out."""
    columns = [
        [(cell.ljust if at < text_columns else cell.rjust)(max(map(len, column))) for cell in column]
        for at, column in enumerate(zip(*rows, strict=True))
        if any(column[1:])
    ]
    return "\n".join(("  " + "  ".join(cells)).rstrip() for cells in zip(*columns, strict=True))
