"""Signs that those who seem to have left care before a stage did not."""

from collections.abc import Iterator

import numpy as np

from qregime.regime.base.arrays import Mask
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import listed
from qregime.regime.calibration.readings import mean_reading
from qregime.regime.diagnostics.significance import f_test, with_square
from qregime.regime.spec.fields import Spec, Stage
from qregime.tables.categories import Categories
from qregime.tables.judging import Judge

BLANKED = "An arm called NA is read as empty, and pandas reads None so too, unless given `keep_default_na=False`."
_SELECTED = 0.02  # the least share of the variance of entering that can matter


def doubts_about_leavers(
    judge: Judge, spec: Spec, index: int, left: Mask, entered: Mask, gone: Mask
) -> Iterator[Notice]:
    """Those who `left` did so just before this stage; those who are `gone`, at any time before it."""
    stage = spec.stages[index]
    for column in (spec.outcome.per_stage or ())[index : index + 1]:
        if count := int((judge.filled(column) & gone).sum()):
            yield Notice(
                code="unused_outcomes",
                message=f"{count:,} patients have a value of {column!r} but no treatment at its stage. They are taken "
                "to have left before it, and the value is not used. Check that no treatment was lost.",
            )
    columns = [column for each in stage.measurements.values() for column in each.columns] or stage.covariates
    if columns and (read := left & np.any([judge.filled(column) for column in columns], axis=0)).any():
        yield Notice(
            code="readings_without_treatment",
            message=f"{read.sum():,} patients have stage {index + 1}'s "
            f"{'readings' if stage.measurements else 'inputs'} "
            f"but no {stage.treatment.column!r}, in {judge.in_rows(read)}, and are taken to have left care. "
            f"{BLANKED} If what was recorded ended their care, say how with `eligible`.",
        )
        if not spec.calibrates_all_read and not spec.naive and (names := _deciding(judge, stage, read, entered)):
            yield Notice(
                code="selective_entry",
                message=f"Who entered stage {index + 1} goes with its own readings of {listed(names)}, and it is "
                "calibrated on them alone, so its blips are biased. Set `calibration: joint`, which takes everyone who "
                "was read, and say who enters with `eligible`. If the true state decided and not the readings, keep to "
                "`history`.",
            )


def unused_decisions(judge: Judge, index: int, given: Categories, eligible: Mask, ineligible: Mask) -> Iterator[Notice]:
    """One label among the ineligible is what they went on with. Several of the stage's own arms are a decision."""
    arms = np.unique(given.codes[eligible & (given.codes >= 0)])
    decided = ineligible & np.isin(given.codes, arms)
    if len(np.unique(given.codes[decided])) > 1:
        yield Notice(
            code="unused_treatments",
            message=f"{decided.sum():,} patients are not `eligible` at stage {index + 1}, yet were given one or "
            "another of "
            f"its treatments, in {judge.in_rows(decided)}. They are taken to have left care, so the stage learns "
            "nothing "
            "from them. If they did get this decision, widen `eligible`.",
        )


def _deciding(judge: Judge, stage: Stage, left: Mask, entered: Mask) -> list[str]:
    """The stage's own measurements that go with entering it. Those who left are in no cohort to be tested later."""
    went_on = np.where(left, 0.0, np.where(entered, 1.0, np.nan))
    means = {
        name: mean_reading(np.clip(np.array([*map(judge.unjudged, each.columns)]).T, -1e50, 1e50))
        for name, each in stage.measurements.items()
    }
    return [name for name, mean in means.items() if f_test(went_on, with_square(mean)).stands(1, _SELECTED)]
