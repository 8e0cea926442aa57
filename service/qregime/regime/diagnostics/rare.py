"""A level that few patients have may be a stray cell, which could hold anything. Messages give its rows instead."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from qregime.regime.base.document import Notice
from qregime.regime.base.errors import QregimeError, fault, in_rows
from qregime.regime.base.labels import SHARED
from qregime.regime.cohort import Cohort
from qregime.regime.spec.fields import Spec


def rare_levels(cohort: Cohort, spec: Spec) -> Iterator[Notice]:
    for name in (name for stage in spec.stages for name in stage.factors):
        if advice := _advice(cohort, name):
            yield Notice(code="rare_level", message=advice)


def discreet_notices(notices: Iterable[Notice], cohort: Cohort) -> tuple[Notice, ...]:
    return tuple(Notice(code=each.code, message=_discreet(each.message, cohort)) for each in notices)


@contextmanager
def discreet_errors(cohort: Cohort) -> Iterator[None]:
    try:
        yield
    except QregimeError as error:
        # A rare base level is in no term's name, yet makes the factor's other terms collinear.
        named = [name for name in cohort.levels if any(_has_term(each.message, name) for each in error.errors)]
        causes = [fault(f"data.{name}", advice) for name in named if (advice := _advice(cohort, name))]
        faults = [fault(each.location, _discreet(each.message, cohort)) for each in error.errors]
        raise QregimeError(error.code, causes + faults) from None


def _has_term(message: str, factor: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(factor)}`?\[", message))


def _advice(cohort: Cohort, name: str) -> str | None:
    rows = [row for own in _rare(cohort, name).values() for row in own]
    return (
        f"Fewer than {SHARED} patients have the level of {name!r} in {in_rows(rows)}. Correct it if it is a "
        "misspelling, or merge it with another."
        if rows
        else None
    )


def _discreet(message: str, cohort: Cohort) -> str:
    """Without rare levels in the names of terms."""
    for name in cohort.levels if "[" in message else ():
        for label, rows in _rare(cohort, name).items():
            for term in (f"{name}[{label}]", f"{name}`[{label}]"):
                for quoted in (term, repr(term)[1:-1], repr(term + '"')[1:-2]):
                    message = message.replace(quoted, f"{name}[the rare level in {in_rows(rows)}]")
    return message


def _rare(cohort: Cohort, name: str) -> dict[str, list[int]]:
    codes, labels = cohort.codes[name], cohort.levels[name]
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    return {labels[at]: cohort.rows[codes == at].tolist() for at in np.flatnonzero((counts > 0) & (counts < SHARED))}
