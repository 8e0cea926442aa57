"""Trials in which not every history goes on to every later treatment."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import qregime
from tests.support.data import codes, estimates, paper

PATIENT = {"measurements": {"x1": [1], "x2": [1]}, "covariates": {"z1": 0, "z2": 0}}


def with_defaults(**options):
    frame, spec = paper(1000, **options)
    for stage in spec["stages"]:
        del stage["treatment_free"]
    return frame, spec


@pytest.mark.parametrize("calibration", ["stage", "history"])
def test_when_one_arm_alone_goes_on_the_later_stage_is_that_arms_and_answers_no_other(calibration):
    frame, spec = with_defaults(calibration=calibration, samples=10)
    frame["a2"] = frame["a2"].where(frame["a1"] == 1)

    regime = qregime.Regime.from_json(qregime.fit(frame, spec).to_json())

    assert [each.term for each in regime.stages[1].treatment_free] == ["Intercept", "x1", "z1", "x2", "z2"]
    assert len(regime.recommend(PATIENT | {"treatments": {"a1": 1}}).stages) == 2
    assert [each.treatments for each in regime.comparisons[1:]] == [("0",), ("1", "0"), ("1", "1")]
    other = regime.recommend({"measurements": {"x1": [1]}, "covariates": {"z1": 0}, "treatments": {"a1": 0}})
    assert (len(other.stages), other.pending[0].needs, codes(other)) == (1, [], ["unseen_history"])


def test_a_written_term_does_not_vanish_with_the_reference_arm():
    frame, spec = with_defaults()
    spec["stages"][1]["blip"] = "x2 + a1:x1"
    blip = qregime.fit(frame.assign(a2=frame["a2"].where(frame["a1"] == 1)), spec).stages[1].blip
    assert [each.term for each in blip] == ["Intercept", "x2", "a1[1]:x1"]


def test_a_level_that_no_one_carries_into_a_stage_has_no_column_there():
    frame, spec = with_defaults(calibration="first")
    frame["site"] = np.resize(["closed", "east", "west"], len(frame))
    frame["a2"] = frame["a2"].where(frame["site"] != "closed")
    spec["stages"][0]["factors"] = ["site"]
    spec["stages"][1]["blip"] = "site"

    regime = qregime.fit(frame, spec)

    theirs = smf.ols("y ~ w11 * a1 + z1 + w21 + z2 + site * a2", frame.query("site != 'closed'")).fit().params
    assert_allclose(estimates(regime.stages[1].blip), theirs[["a2", "site[T.west]:a2"]])
    assert (
        codes(regime.recommend(PATIENT | {"covariates": {"z1": 0, "z2": 0, "site": "closed"}}))[-1] == "unseen_history"
    )


def test_a_sequence_that_no_one_had_is_warned_of_and_not_compared_with():
    frame, spec = paper(1000)
    frame["a2"] = np.where(frame["a2"] == 0, "augment", np.where(frame["a1"] == 0, "to 1", "to 0"))
    spec["stages"][1]["treatment"]["reference"] = "augment"

    regime = qregime.fit(frame, spec)

    assert codes(regime).count("untried_sequence") == 2
    assert [each.treatments for each in regime.comparisons[1:]] == [
        ("0", "augment"),
        ("0", "to 1"),
        ("1", "augment"),
        ("1", "to 0"),
    ]
    [notice] = regime.recommend(PATIENT | {"treatments": {"a1": 1}}).warnings
    assert (notice.code, "'to 1'" in notice.message) == ("extrapolation", True)


@pytest.mark.parametrize("blip", ["I(x1 - 1)", "x1:site", "site + x1:site"])
def test_the_default_treatment_free_part_takes_any_earlier_blip(blip):
    frame, spec = with_defaults()
    spec["stages"][0] |= {"factors": ["site"], "blip": blip}
    first, second = qregime.fit(frame.assign(site=np.resize(["east", "west"], len(frame))), spec).stages

    carried = {each.term for each in second.treatment_free if each.term.startswith("a1")}
    assert carried == {f"a1[1]:{each.term}".removesuffix(":Intercept") for each in first.blip}


def test_a_stages_outcome_can_tailor_the_next_stage():
    frame, spec = with_defaults()
    frame["y1"] = frame["copy"] = frame["x1"] + frame["a1"]
    spec["outcome"] = {"per_stage": ["y1", "y"], "combine": "sum", "goal": "maximize"}

    def blip(name):
        spec["stages"][1] |= {"covariates": [name], "blip": name}
        return estimates(qregime.fit(frame, spec).stages[1].blip)

    assert_allclose(blip("y1"), blip("copy"))
