"""The Python surface: fitting with no service, and a regime that can answer for itself."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from qregime.regime.base.errors import QregimeError, validate
from qregime.regime.base.limits import UNLIMITED, Limits
from qregime.regime.fitting import evaluate_regime, fit_regime
from qregime.regime.model.evaluation import ExternalEvaluation
from qregime.regime.model.stored import FittedRegime
from qregime.regime.model.summary import Summary, summarise
from qregime.regime.recommending.patient import Patient
from qregime.regime.recommending.recommendation import Recommendation
from qregime.regime.recommending.recommender import Recommender
from qregime.regime.spec.fields import Spec
from qregime.regime.spec.plan import Plan
from qregime.tables.options import ReadOptions, ReadRequest

if TYPE_CHECKING:
    import pandas as pd


class Regime(FittedRegime):
    """A fitted treatment regime, complete enough to recommend from. It holds no patient rows."""

    def recommend(self, patient: Patient | Mapping[str, Any]) -> Recommendation:
        """The best treatment and its value at each stage whose inputs the patient has."""
        return self._recommender.recommend(patient)

    def evaluate(self, data: "pd.DataFrame", *, limits: Limits | None = None) -> ExternalEvaluation:
        """Judge the regime, as it is, on other patients whose table has the same columns."""
        from qregime.tables.reader import read_for

        return evaluate_regime(self, *read_for(self, _frame(data), ReadOptions(), limits or Limits()))

    def summary(self) -> Summary:
        """The evaluation, warnings, patient flow and blip coefficients, for a terminal or a notebook."""
        return summarise(self)

    @cached_property
    def _recommender(self) -> Recommender:
        return Recommender(self, UNLIMITED)


def fit(
    frame: "pd.DataFrame",
    spec: Spec | Mapping[str, Any],
    *,
    progress: Callable[[float], None] | None = None,
    limits: Limits | None = None,
) -> Regime:
    """Learn a treatment regime from a frame with one row per patient.

    `progress` is told the share that is done. Whatever is wrong with the spec or the data raises a
    `QregimeError`, which counts rows from 1.
    """
    from qregime.tables.reader import read_cohort

    plan = Plan.of(validate(Spec, spec, "invalid_request", "spec"), limits or Limits())
    cohort = read_cohort(_frame(frame), ReadRequest(plan, ReadOptions()))
    return Regime(**fit_regime(cohort, plan, progress or (lambda share: None)).fields)


def _frame(data: object) -> "pd.DataFrame":
    import pandas as pd  # this and the reader load on use, so that a process that only recommends needs neither

    if not isinstance(data, pd.DataFrame):
        raise QregimeError.at("invalid_data", "data", "Must be a pandas DataFrame.")
    return data
