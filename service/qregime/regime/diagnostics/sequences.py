"""Warnings about sequences of two treatments that few patients, or none, were given."""

import json
from collections.abc import Iterator

import numpy as np

from qregime.regime.base.arrays import Mask
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import listed
from qregime.regime.cohort import Cohort
from qregime.regime.diagnostics.warnings import THIN_ARM
from qregime.regime.formulas.categories import code_of
from qregime.regime.formulas.expression import quoted
from qregime.regime.formulas.syntax import quoted_label
from qregime.regime.learning.induction import StageFit

_NOTABLE_SHARE = 0.05  # of the patients who had the earlier treatment


def sequence_warnings(fit: StageFit, cohort: Cohort) -> Iterator[Notice]:
    """For a stage after the first. Tables here are (the treatment before, this stage's)."""
    design, history = fit.q.design, fit.history
    previous = design.spec.stages[design.index - 1].treatment.column
    earlier = (history.values[previous] == np.arange(len(design.earlier_treatments))[:, None]) * 1.0
    given = cohort.transitions(previous, design.treatment, cohort.choosers(design.treatment))
    untried = (earlier @ np.isfinite(fit.merits) > 0) & (given == 0)
    for before, label in enumerate(design.earlier_treatments):
        if never := [design.treatments[code] for code in np.flatnonzero(untried[before])]:
            yield Notice(
                code="untried_sequence",
                message=f"No patient was given {listed(never)} at stage {design.number} after {label!r}, but the "
                "regime and its value take that to be open. If it was not, give this stage's `treatment` "
                f'`"allowed": {_allowed(fit, previous, untried)}`',
            )

    recommended = earlier @ (fit.merits.argmax(axis=1)[:, None] == np.arange(len(design.treatments)))
    thin = (given > 0) & (given < THIN_ARM) & (recommended > _NOTABLE_SHARE * earlier.sum(axis=1, keepdims=True))
    # An arm that is thin by itself has its own warning.
    had = [np.count_nonzero(cohort.codes[previous] == code) >= THIN_ARM for code in range(len(given))]
    for before, code in zip(*(thin & np.outer(had, given.sum(axis=0) >= THIN_ARM)).nonzero(), strict=True):
        yield Notice(
            code="thin_arm",
            message=f"At stage {design.number}, the regime gives {design.treatments[code]!r} to "
            f"{recommended[before, code]:,.0f} patients after {design.earlier_treatments[before]!r}, but only "
            f"{given[before, code]} had that sequence. It rests on the formulas more than on them.",
        )


def _allowed(fit: StageFit, previous: str, untried: Mask) -> str:
    """The stage's whole `allowed`, as JSON, with every untried sequence closed."""
    design = fit.q.design
    written = design.spec.stages[design.index].treatment.allowed
    allowed = {design.treatments[code_of(label, design.treatments)]: text for label, text in written.items()}
    for label, closed in zip(design.treatments, untried.T, strict=True):
        if closed.any():
            tests = [
                f"{quoted(previous)} != {quoted_label(design.earlier_treatments[at])}" for at in np.flatnonzero(closed)
            ]
            allowed[label] = " and ".join([f"({allowed[label]})", *tests] if label in allowed else tests)
    return json.dumps(allowed, ensure_ascii=False)
