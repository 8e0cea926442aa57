"""Trials that end in a yes or no, or in a time to an event."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from qregime.library import Regime, fit
from qregime.regime.base.arrays import Floats
from qregime.simulation.departures import readings, spec, stage_spec
from qregime.simulation.study import Observation, Setting, Study, blip_errors

_PATIENTS = 2000
HORIZON = 3.0
_READINGS = (-2.0, -1.0, 0.0, 1.0, 2.0)
_SHRINKAGE = 1 / (1 + 0.9**2 / 2)
_NODES, _MASS = np.polynomial.hermite_e.hermegauss(60)


def remission(generator: np.random.Generator, patients: int) -> pd.DataFrame:
    """Two stages. The log odds are 0.5 x + (0.3 − 0.8 x) a at each, less 0.6."""
    columns: dict[str, Any] = {}
    odds = np.full(patients, -0.6)
    for stage in (1, 2):
        x, a = generator.normal(size=patients), generator.integers(2, size=patients)
        columns |= {f"a{stage}": a, **readings(generator, stage, x)}
        odds += _effect(x, a)
    return pd.DataFrame(columns | {"y": (generator.random(patients) < expit(odds)) * 1})


def remission_spec(generator: np.random.Generator, resamples: int) -> dict[str, Any]:
    stages = stage_spec(1, "x1", "x1"), stage_spec(2, "x1 * a1 + x2", "x2")
    return spec(generator, resamples, *stages, outcome={"column": "y", "goal": "maximize", "type": "binary"})


def _effect(x: Any, a: Any) -> Any:
    return 0.5 * x + (0.3 - 0.8 * x) * a


def _true_values(reading: float) -> Any:
    """Those that two readings with this mean allow, to go with `_MASS`."""
    return _SHRINKAGE * reading + np.sqrt(1 - _SHRINKAGE) * _NODES


def _true_risk(first: float, a1: int, second: float, a2: int) -> float:
    odds = _effect(_true_values(first), a1)[:, None] + _effect(_true_values(second), a2) - 0.6
    return float(_MASS @ expit(odds) @ _MASS / _MASS.sum() ** 2)


@cache
def _true_first_risk(first: float, a1: int) -> float:
    """With the best second treatment for the readings that will be seen."""
    seconds = np.linspace(-5, 5, 81)
    best = [max(_true_risk(first, a1, each, a2) for a2 in (0, 1)) for each in seconds.tolist()]
    return float(np.average(best, weights=np.exp(-(seconds**2) * _SHRINKAGE / 2)))


def _binary(generator: np.random.Generator, resamples: int) -> Iterator[Observation]:
    """New patients have the same mean reading at both stages, and no treatment at the first."""
    regime = fit(remission(generator, _PATIENTS), remission_spec(generator, resamples))
    for reading in _READINGS:
        patient = {"measurements": {"x1": [reading] * 2, "x2": [reading] * 2}, "treatments": {"a1": 0}}
        truths = [[_true_first_risk(reading, a) for a in (0, 1)], [_true_risk(reading, 0, reading, a) for a in (0, 1)]]
        for stage, (untreated, treated) in zip(regime.recommend(patient).stages, truths, strict=True):
            where, (without, with_it) = f"stage {stage.stage}, reading {reading:g}", stage.options
            yield "untreated", where, "bias", (without.value or 0) - untreated
            yield "treated", where, "bias", (with_it.value or 0) - treated
            yield "blip", where, "bias", (with_it.blip or 0) - (treated - untreated)
            if interval := with_it.interval:
                yield "blip", where, "coverage", 100.0 * (interval.lower <= treated - untreated <= interval.upper)


def survival(generator: np.random.Generator, patients: int) -> pd.DataFrame:
    """Those who live to a visit between 0.5 and 1.5 get a second decision. `t` and `event` are never censored."""
    x1, x2, z = generator.normal(size=(3, patients))
    a1, a2 = generator.integers(2, size=(2, patients))
    first = generator.exponential(4 * np.exp(0.3 * z + 0.5 * _effect(x1, a1)))
    visit = generator.uniform(0.5, 1.5, patients)
    time = np.where(first < visit, first, visit + generator.exponential(2 * np.exp(0.3 * z + _effect(x2, a2))))
    columns = {"z": z, "a1": a1, "a2": a2, "visit": visit, **readings(generator, 1, x1), **readings(generator, 2, x2)}
    return _followed(pd.DataFrame(columns), time, np.ones(patients))


def censored(generator: np.random.Generator, frame: pd.DataFrame) -> pd.DataFrame:
    """About a third are censored before the horizon: more on treatment, and by the covariate and the mean reading."""
    mean = frame[["w11", "w12"]].mean(axis=1)
    end = generator.exponential(6.5 * np.exp(-0.6 * frame["a1"] - 0.3 * frame["z"] - 0.3 * mean))
    return _followed(frame, np.minimum(frame["t"].to_numpy(), end), frame["t"].to_numpy() <= end)


def _followed(frame: pd.DataFrame, time: Floats, event: Any) -> pd.DataFrame:
    frame = frame.assign(t=time, event=event * 1)
    later = ["a2", "visit", "w21", "w22"]
    frame[later] = frame[later].where(frame["visit"] < time)
    return frame


def survival_spec(generator: np.random.Generator, resamples: int, **options: Any) -> dict[str, Any]:
    first, second = stage_spec(1, "x1 + z", "x1"), stage_spec(2, "x1 * a1 + z + x2", "x2")
    outcome = {"column": "t", "goal": "maximize", "type": "survival", "event": "event", "horizon": HORIZON}
    stages = [first | {"covariates": ["z"], "propensity": "1"}, second | {"time": "visit", "propensity": "1"}]
    return spec(generator, resamples, *stages, outcome=outcome, **options)


def _blips(regime: Regime) -> list[list[float]]:
    return [[each.estimate for each in stage.blip] for stage in regime.stages]


def _survival(method: str, generator: np.random.Generator, resamples: int) -> Iterator[Observation]:
    whole = survival(generator, _PATIENTS)
    frame, options = censored(generator, whole), survival_spec(generator, 0, method=method)
    same = _blips(fit(whole, options))
    regime = fit(frame, survival_spec(generator, resamples, method=method))
    yield from (each for each in blip_errors(regime, "against the same uncensored", same) if each[2] == "bias")
    if resamples:
        yield from blip_errors(regime, "against the population", _population(method))
    plain = options | {"outcome": options["outcome"] | {"censoring": "1"}}
    yield from blip_errors(fit(frame, plain), "Kaplan-Meier weights", same)
    yield from blip_errors(fit(frame.assign(event=1), options), "censored times as events", same)


@cache
def _population(method: str) -> list[list[float]]:
    """The model is linear and survival is not, so the truth is its fit to two million uncensored patients."""
    generator = np.random.default_rng(0)
    options = survival_spec(generator, 0, method=method)
    blips: list[list[float]] = np.mean(
        [_blips(fit(survival(generator, 200_000), options)) for _ in range(10)], axis=0
    ).tolist()
    return blips


STUDIES = {
    "outcomes": Study(
        "Binary and survival outcomes",
        [
            Setting("remission", _binary),
            Setting("survival", partial(_survival, "q_learning")),
            Setting("survival, dwols", partial(_survival, "dwols"), quick=False),
        ],
    )
}
