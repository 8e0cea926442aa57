"""A survival outcome's times: who came to each decision, and whether anyone was followed to the horizon."""

import numpy as np

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.errors import QregimeError
from qregime.regime.cohort import CENSORED, FOLLOWED, Cohort, arrival_key
from qregime.regime.spec.fields import Spec
from qregime.tables.judging import Judge

_FEWEST_AT_HORIZON = 10
_LEAST_SHARE_AT_HORIZON = 0.01
_ADVISED_SHARE = 0.2


class Clock:
    def __init__(self, judge: Judge, spec: Spec, patients: Mask) -> None:
        column, event = spec.outcome.columns
        self._judge = judge
        self._spec = spec
        self._horizon = spec.outcome.bounds[1]
        self.parts = {column: judge.numbers(column, patients), event: judge.flags(event, patients)}
        self._ended = self.parts[column]
        judge.flag(
            column, self._ended < 0, "A time is negative in {}. Correct it, or add its code to `missing_values`."
        )
        self._before: Floats = np.zeros(len(patients))
        self.values: dict[str, Floats] = {
            FOLLOWED: np.minimum(self._ended, self._horizon),
            CENSORED: ((self.parts[event] == 0) & (self._ended < self._horizon)) * 1.0,
        }

    def arrivals(self, index: int, reached: Mask, treated: Mask) -> Mask:
        """Those whom no event, censoring or horizon settled before a later decision.

        A time without a treatment may be a visit that was planned, so only a treated patient's can be too late.
        """
        column = self._spec.stages[index].time or ""
        time = self._judge.numbers(column, reached)
        message = "The decision is before the one that precedes it in {}. Times count from stage 1's decision, at 0."
        self._judge.flag(column, time < self._before, message)
        message = (
            "A treatment is given after follow-up ended in {}. Both times count from stage 1's decision, in one unit."
        )
        self._judge.flag(column, treated & (time > self._ended), message)
        arrived: Mask = reached & np.where(treated, ~(time >= self._horizon), time < self.values[FOLLOWED])
        if (known := arrived & ~np.isnan(time)).any():  # one who was lost for want of it still needs a weight
            usual = np.clip(np.median(time[known]), self._before, np.maximum(self.values[FOLLOWED], self._before))
            self.values[arrival_key(index)] = np.where(known, time, np.where(arrived, usual, np.nan))
        self._before = np.fmax(self._before, np.where(known, time, 0.0))
        return arrived


def check_horizon(cohort: Cohort, spec: Spec) -> None:
    """Weights cannot speak for a time that no one was followed to, in any arm."""
    counted, horizon, column = cohort.course.counted, spec.outcome.bounds[1], spec.stages[0].treatment.column
    followed, censored = cohort.covariates[FOLLOWED][counted], cohort.covariates[CENSORED][counted] == 1
    arms = [cohort.codes[column][counted] == code for code in np.unique(cohort.codes[column][counted])]
    reached = int((followed == horizon).sum())
    cut_short = any(followed[arm].max() == followed[arm & censored].max(initial=-1) for arm in arms)
    if censored.any() and (cut_short or reached < max(_FEWEST_AT_HORIZON, _LEAST_SHARE_AT_HORIZON * len(followed))):
        advised = min(float(np.quantile(followed[arm], 1 - _ADVISED_SHARE)) for arm in arms)
        message = (
            f"Only {reached:,} of {len(followed):,} patients were followed to the "
            f"horizon{', and in some arm none' * cut_short}, so survival up to it is unknown. Check its unit, or "
            f"choose a shorter one: a fifth of every arm were followed to about {float(f'{advised:.2g}'):g}."
        )
        raise QregimeError.at("not_estimable", "spec.outcome.horizon", message)
    if not ((followed < horizon) & ~censored).any():
        message = "No patient had the event before the horizon. Check its unit, and that 1 marks an event."
        raise QregimeError.at("not_estimable", "spec.outcome.horizon", message)
