"""A treatment-free formula that lacks what a blip needs is noticed, and the one that is advised removes the bias."""

import numpy as np
import pandas as pd
import pytest

import qregime
from tests.support.data import codes, estimates


def trial(prognosis, first, second, *, confounded=False):
    """Stage 1's blip is 0.5, whatever its terms."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"z": generator.normal(size=20_000), "a2": generator.integers(2, size=20_000)})
    frame["a1"] = (generator.random(len(frame)) < 0.5 + confounded * (0.6 * (frame["z"].abs() > 1) - 0.3)) * 1
    frame["y"] = generator.normal(frame.eval(prognosis) + 0.5 * frame["a1"] + frame["a2"], 0.5)
    stages = [{"treatment": {"column": "a1"}, "covariates": ["z"]} | first, {"treatment": {"column": "a2"}} | second]
    quick = {"bootstrap": {"samples": 0}, "evaluation": {"folds": 0}}
    return frame, {"outcome": {"column": "y", "goal": "maximize"}, "stages": stages, **quick}


def bias(regime):
    blip = np.array(estimates(regime.stages[0].blip))
    return np.abs(blip - np.eye(len(blip))[0] / 2).max()


@pytest.mark.parametrize(
    "design",
    [
        lambda: trial("2 * (z > 0.5)", {"blip": "I(z > 0.5)"}, {}),
        lambda: trial("z ** 2", {"blip": "poly(z, 2, raw = TRUE)"}, {}),
        lambda: trial("z", {}, {"treatment_free": "z"}),
        lambda: trial("2 * (abs(z) > 1)", {"treatment_free": "z + I(abs(z) > 1)"}, {}, confounded=True),
    ],
    ids=["a threshold", "a curve", "no treatment", "a confounder"],
)
def test_the_formula_that_is_advised_removes_the_bias_and_the_warnings(design):
    frame, spec = design()
    regime = qregime.fit(frame, spec)
    assert "history_not_in_treatment_free" in codes(regime) and bias(regime) > 0.3

    for each in regime.warnings:
        spec["stages"][int(each.message[len("At stage ")]) - 1]["treatment_free"] = each.message.rpartition(": ")[2]

    regime = qregime.fit(frame, spec)
    assert (codes(regime), bias(regime) < 0.04) == ([], True)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ({"blip": "I((z - 3) / 2)"}, {}, {}),
        ({"blip": "scale(z)"}, {"treatment_free": "ns(z, df = 3) + a1 + z:a1"}, {}),
        ({"treatment_free": "z + I(z ^ 2)", "propensity": "1"}, {}, {}),
        ({}, {"treatment_free": "1"}, {"pseudo_outcome": "observed"}),
    ],
    ids=["centred", "held by a spline", "randomised", "observed"],
)
def test_what_is_there_in_another_form_or_cannot_matter_is_not_asked_for(first, second, options):
    frame, spec = trial("z", first, second)
    assert codes(qregime.fit(frame, spec | options)) == []
