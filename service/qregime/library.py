"""Fitting from Python, with no service."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from qregime.regime.errors import QregimeError, validate
from qregime.regime.fitting import fit_regime
from qregime.regime.limits import Limits
from qregime.regime.plan import Plan
from qregime.regime.regime import Regime
from qregime.regime.spec import Spec
from qregime.tables.options import ReadOptions, ReadRequest
from qregime.tables.reader import read_cohort


def fit(
    frame: pd.DataFrame,
    spec: Spec | Mapping[str, Any],
    *,
    progress: Callable[[float], None] | None = None,
    limits: Limits | None = None,
) -> Regime:
    """Learn a treatment regime from a frame with one row per patient.

    `progress` is told the share of the bootstrap that is done. Whatever is wrong with the spec or the data raises a
    `QregimeError`, which counts rows from 1.
    """
    if not isinstance(frame, pd.DataFrame):
        raise QregimeError.at("invalid_data", "data", "Must be a pandas DataFrame.")
    plan = Plan.of(validate(Spec, spec, "invalid_request", "spec"), limits or Limits())
    cohort = read_cohort(frame, ReadRequest(plan.spec, ReadOptions(), plan.limits))
    return fit_regime(cohort, plan, progress or (lambda share: None))
