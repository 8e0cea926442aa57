"""The Python surface: fitting with no service, and a regime that can answer for itself.

pandas, the readers and the plots load on use, so that a process that only recommends needs none of them.
"""

import html
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from qregime.files import read_json
from qregime.regime.base.errors import QregimeError, validate
from qregime.regime.base.limits import UNLIMITED, Limits
from qregime.regime.fitting import evaluate_regime, fit_regime
from qregime.regime.model.evaluation import ExternalEvaluation
from qregime.regime.model.stored import FittedRegime
from qregime.regime.model.summary import Summary, summarise, summarise_external
from qregime.regime.recommending.patient import Patient
from qregime.regime.recommending.recommendation import Recommendation
from qregime.regime.recommending.recommender import Recommender
from qregime.regime.spec.fields import Spec
from qregime.regime.spec.plan import Plan
from qregime.tables.options import ReadOptions, ReadRequest

if TYPE_CHECKING:
    import pandas as pd

    from qregime.tables.reader import Frame, Records

Data: TypeAlias = "str | os.PathLike[str] | Frame | pd.DataFrame"
"""A path, or a pandas, polars or Arrow table."""
Progress: TypeAlias = Callable[[float], None]


class Regime(FittedRegime):
    """A fitted treatment regime, complete enough to recommend from. It holds no patient rows."""

    def recommend(self, patient: Patient | Mapping[str, Any]) -> Recommendation:
        """The best treatment and its value at each stage whose inputs the patient has. NaN is a missing value."""
        return self._recommender.recommend(_without_nan(patient))

    def predict(self, data: Data, *, limits: Limits | None = None, **options: Any) -> "pd.DataFrame":
        """A row for each patient of a table with the fitting columns: their `id`, each stage's `treatment_1`, `value_1`
        and `probability_best_1`, and any `warning` or `error`."""
        from qregime.tables.new_patients import predict_table

        return predict_table(self, _records(data), _options(options), limits or Limits())

    def evaluate(self, data: Data, *, limits: Limits | None = None, **options: Any) -> "Judgement":
        """Judge the regime, as it is, on other patients whose table has the same columns."""
        from qregime.tables.reader import read_for

        cohort, plan = read_for(self, _records(data), _options(options), limits or Limits())
        return Judgement(**dict(evaluate_regime(self, cohort, plan)))

    def summary(self) -> Summary:
        """The evaluation, warnings, patient flow and blip coefficients, for a terminal or a notebook."""
        return summarise(self)

    def coefficients(self) -> "pd.DataFrame":
        """A row for each: its `stage`, `part`, `treatment`, `term`, `estimate`, `se`, `lower` and `upper`."""
        import pandas as pd

        rows = [
            {"stage": stage.stage, "part": part, **dict(each)}
            for stage in self.stages
            for part in ("blip", "treatment_free", "propensity")
            for each in getattr(stage, part)
        ]
        numbers = dict.fromkeys(("estimate", "se", "lower", "upper"), float)
        return pd.DataFrame(rows, columns=["stage", "part", "treatment", "term", *numbers]).astype(numbers)

    def report(self) -> str:
        """One printable HTML page."""
        from qregime.report.page import render_report

        return _Page(render_report(self, None))

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return _Page(self.report())._repr_html_()

    @cached_property
    def _recommender(self) -> Recommender:
        return Recommender(self, UNLIMITED)


class Judgement(ExternalEvaluation):
    """A regime's evaluation on other patients."""

    def summary(self) -> Summary:
        """Its verdicts, values, warnings and readings, for a terminal or a notebook."""
        return summarise_external(self)

    def __str__(self) -> str:
        return self.summary()


class _Page(str):
    def _repr_html_(self) -> str:
        """In a frame, so that its styles and the notebook's leave each other alone."""
        return f'<iframe sandbox srcdoc="{html.escape(self)}" style="width: 100%; height: 80vh; border: 0"></iframe>'


def fit(
    data: "Data | None" = None,
    spec: "Spec | Mapping[str, Any] | str | os.PathLike[str] | None" = None,
    *,
    frame: "Data | None" = None,
    progress: Progress | bool | None = None,
    limits: Limits | None = None,
    **options: Any,
) -> Regime:
    """Learn a treatment regime. `data` is a path or a table, and `frame` another name for it. `spec` may be a path.

    `progress` is True for a bar, or a function that is told the share done. The `options`, such as `sheet`, settle an
    ambiguous file. Whatever is wrong with the spec or the data raises a `QregimeError`, which counts a frame's rows
    from 1.
    """
    from qregime.tables.reader import read_cohort

    if spec is None or (data is None) == (frame is None):
        raise TypeError("fit() takes the data and a spec")
    fields = read_json(Path(spec)) if isinstance(spec, str | os.PathLike) else spec
    plan = Plan.of(validate(Spec, fields, "invalid_request", "spec"), limits or Limits())
    records = _records(frame if data is None else data)
    cohort = read_cohort(records, ReadRequest(plan, _options(options)))
    with _shown(progress) as tell:
        fitted = fit_regime(cohort, plan, tell)
    return Regime(**fitted.with_file(sha256(records).hexdigest() if isinstance(records, bytes) else None).fields)


@contextmanager
def _shown(progress: Progress | bool | None) -> Iterator[Progress]:
    if progress is not True:
        yield progress or (lambda share: None)
        return
    from qregime.progress import progress_bar

    with progress_bar() as bar:
        task = bar.add_task("fitting", total=1)
        yield lambda share: bar.update(task, completed=share)
        bar.update(task, completed=1)


def _records(data: object) -> "Records":
    from qregime.tables.reader import Frame

    if isinstance(data, str | os.PathLike):
        return Path(data).expanduser().read_bytes()
    if not isinstance(data, Frame):
        raise QregimeError.at("invalid_data", "data", "Must be a path, or a pandas, polars or Arrow DataFrame.")
    return data


def _options(options: Mapping[str, Any]) -> ReadOptions:
    return validate(ReadOptions, options, "invalid_request")


def _without_nan(patient: object) -> object:
    """A frame's empty cells, as JSON would have them."""
    if not isinstance(patient, Mapping):
        return patient
    return {
        part: {name: _cell(each) for name, each in given.items()} if isinstance(given, dict) else given
        for part, given in patient.items()
    }


def _cell(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return None if _is_nan(value) else value
    cells = [None if _is_nan(each) else each for each in value]
    return None if value and all(map(_is_nan, value)) else cells


def _is_nan(value: object) -> bool:
    return math.isnan(value) if isinstance(value, float) else type(value).__name__ == "NAType"
