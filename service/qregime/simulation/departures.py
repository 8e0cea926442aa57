"""Studies of data that breaks the paper's assumptions, each analysed with and without the option that mends it."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from qregime.library import fit
from qregime.regime.base.arrays import Floats
from qregime.simulation.study import Observation, Setting, Study, blip_errors, new_seed, warned

_PATIENTS = 2000
_ERROR_SD = 0.9


def readings(generator: np.random.Generator, stage: int, x: Floats) -> dict[str, Floats]:
    return {f"w{stage}{occasion}": x + generator.normal(0, _ERROR_SD, len(x)) for occasion in (1, 2)}


def stage_spec(stage: int, treatment_free: str, blip: str, **measurement: Any) -> dict[str, Any]:
    return {
        "treatment": {"column": f"a{stage}", "reference": "0"},
        "measurements": {f"x{stage}": {"columns": [f"w{stage}1", f"w{stage}2"], **measurement}},
        "treatment_free": treatment_free,
        "blip": blip,
    }


def spec(generator: np.random.Generator, resamples: int, *stages: dict[str, Any], **options: Any) -> dict[str, Any]:
    bootstrap = {"samples": resamples, "seed": new_seed(generator)} | options.pop("bootstrap", {})
    options.setdefault("evaluation", {"folds": 0})  # only one study looks at it
    return {"outcome": {"column": "y", "goal": "maximize"}, "stages": stages, "bootstrap": bootstrap, **options}


def _correlated_stages(generator: np.random.Generator, resamples: int) -> Iterator[Observation]:
    """x2 correlates 0.7 with x1, and a1 lowers it by 1. The stage-2 blip's terms are 1, x2, x1 and a1."""
    x1, fresh, noise = generator.normal(size=(3, _PATIENTS))
    a1, a2 = generator.integers(2, size=(2, _PATIENTS))
    x2 = 0.7 * x1 + np.sqrt(1 - 0.7**2) * fresh - a1
    y = x1 + x2 + (0.5 - x1) * a1 + (0.5 - x2) * a2 + noise
    frame = pd.DataFrame({"a1": a1, "a2": a2, "y": y, **readings(generator, 1, x1), **readings(generator, 2, x2)})
    stages = stage_spec(1, "x1", "x1"), stage_spec(2, "x1 * a1 + x2", "x2 + x1 + a1")
    for calibration in ("stage", "history"):
        regime = fit(frame, spec(generator, resamples, *stages, calibration=calibration))
        yield from blip_errors(regime, calibration, [None, (0.5, -1, 0, 0)])
        yield warned(regime, calibration, "correlated_stages")


def _raters(generator: np.random.Generator, resamples: int) -> Iterator[Observation]:
    """The second rater reads 1 higher, and the raters' error SDs are 0.5 and 1."""
    x, a = generator.normal(1, 1, _PATIENTS), generator.integers(2, size=_PATIENTS)
    first, second, noise = generator.normal(size=(3, _PATIENTS))
    frame = pd.DataFrame({"a1": a, "y": x + (0.5 + x) * a + noise, "w11": x + 0.5 * first, "w12": x + 1 + second})
    analyses: dict[str, dict[str, Any]] = {
        "replicates": {},
        "raters": {"raters": True},
        "error_sd": {"columns": ["w11"], "error_sd": 0.5},
    }
    for analysis, measurement in analyses.items():
        regime = fit(frame, spec(generator, resamples, stage_spec(1, "x1", "x1", **measurement)))
        yield from blip_errors(regime, analysis, [(0.5, 1)])
        yield warned(regime, analysis, "rater_offset")


def _nonlinear_blip(term: str, generator: np.random.Generator, resamples: int) -> Iterator[Observation]:
    """The blip is 1 - x² or, for a threshold, 1 - [x > 0.5]."""
    x, a = generator.normal(size=_PATIENTS), generator.integers(2, size=_PATIENTS)
    y = x + (1 - (x > 0.5 if ">" in term else x**2)) * a + generator.normal(size=_PATIENTS)
    frame = pd.DataFrame({"a1": a, "y": y, **readings(generator, 1, x)})
    for nonlinear in ("plug_in", "expected"):
        regime = fit(frame, spec(generator, resamples, stage_spec(1, f"x1 + {term}", term), nonlinear=nonlinear))
        yield from blip_errors(regime, nonlinear, [(1, -1)])


def _confounded(
    right_outcome: bool, right_propensity: bool, generator: np.random.Generator, resamples: int
) -> Iterator[Observation]:
    """Higher readings make treatment likelier, and the outcome is curved in x."""
    columns: dict[str, Any] = {"y": generator.normal(size=_PATIENTS)}
    for stage in (1, 2):
        x = generator.normal(size=_PATIENTS)
        seen = readings(generator, stage, x)
        a = generator.random(_PATIENTS) < 1 / (1 + np.exp(-np.mean(list(seen.values()), axis=0)))
        columns |= {f"a{stage}": a * 1, **seen, "y": columns["y"] + x + x**2 + (0.5 - x) * a}
    own = [f"x{stage}" + f" + I(x{stage} ^ 2)" * right_outcome for stage in (1, 2)]
    stages = [stage_spec(1, own[0], "x1"), stage_spec(2, f"{own[0]} + a1 + a1:x1 + {own[1]}", "x2")]
    frame, truth = pd.DataFrame(columns), [(0.5, -1)] * 2
    yield from blip_errors(
        fit(frame, spec(generator, resamples, *stages, pseudo_outcome="observed")), "q_learning", truth
    )
    weighted = [each | {"propensity": f"x{at}" if right_propensity else "1"} for at, each in enumerate(stages, start=1)]
    yield from blip_errors(fit(frame, spec(generator, resamples, *weighted, method="dwols")), "dwols", truth)


def _non_regular(
    after_0: float, after_1: float, generator: np.random.Generator, resamples: int
) -> Iterator[Observation]:
    """The stage-2 blip is a constant after each first treatment, which itself has no direct effect. 500 patients."""
    x1, x2, noise = generator.normal(size=(3, 500))
    a1, a2 = generator.integers(2, size=(2, 500))
    y = np.where(a1, after_1, after_0) * a2 + noise
    frame = pd.DataFrame({"a1": a1, "a2": a2, "y": y, **readings(generator, 1, x1), **readings(generator, 2, x2)})
    stages = stage_spec(1, "x1", "x1"), stage_spec(2, "x1 * a1 + x2", "x2 + a1")
    for method in ("standard", "m_out_of_n"):
        regime = fit(frame, spec(generator, resamples, *stages, bootstrap={"method": method}))
        yield from blip_errors(regime, method, [(after_1 - after_0, 0), None])
        yield warned(regime, method, "non_regular")


_RIGHT = {True: "right", False: "wrong"}
STUDIES = {
    "options": Study(
        "Where the paper's method goes wrong",
        [
            Setting("correlated stages", _correlated_stages),
            Setting("raters differ", _raters),
            Setting("quadratic blip", partial(_nonlinear_blip, "I(x1 ^ 2)")),
            Setting("threshold blip", partial(_nonlinear_blip, "I(x1 > 0.5)")),
        ],
    ),
    "robustness": Study(
        "Double robustness",
        [
            Setting(
                f"outcome {_RIGHT[outcome]}, propensity {_RIGHT[propensity]}", partial(_confounded, outcome, propensity)
            )
            for outcome, propensity in product(_RIGHT, _RIGHT)
        ],
    ),
    "non-regular": Study(
        "Stage-1 intervals when the stage-2 blip is zero or near it",
        [
            Setting(f"blip {a} or {b}", partial(_non_regular, a, b))
            for a, b in ((0, 0), (0.05, 0.05), (0, 1), (0.05, 1))
        ],
    ),
}
