import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qregime
from tests.support import literal
from tests.support.data import estimates, one_stage, paper, refused, three_stages

TWO_READINGS = {"measurements": {"x": {"columns": ["w1", "w2"]}}}


def simulated(patients, errors, offsets=0.0, seed=0):
    """x ~ N(1, 1), read once for each error SD; the blip is 0.5 + x."""
    generator = np.random.default_rng(seed)
    x, z, a = generator.normal(1, 1, patients), generator.normal(size=patients), generator.integers(2, size=patients)
    readings = x[:, None] + offsets + generator.normal(size=(patients, len(errors))) * errors
    frame = pd.DataFrame(readings, columns=[f"w{at + 1}" for at in range(len(errors))])
    return frame.assign(x=x, z=z + x, a=a, y=x + (0.5 + x) * a + generator.normal(size=patients))


def test_moments_are_the_papers_for_two_measurements_a_covariate_and_a_factor():
    frame, spec = three_stages(300)
    z = np.column_stack([frame["age"], frame["site"] == "north", frame["site"] == "west"])
    _, expected = literal.calibrate(frame, [["x1_1", "x1_2", "x1_3"], ["v_1", "v_2", "v_3"]], z)

    calibration = qregime.fit(frame, spec).stages[0].calibration

    assert calibration.covariates == ("age", "site[north]", "site[west]")
    assert calibration.sigma_ee[0][1] > 0.1
    for name, value in expected.items():
        assert_allclose(getattr(calibration, name), value, rtol=1e-9)


def test_a_later_stage_is_calibrated_among_those_who_entered_it():
    frame, spec = three_stages(300)
    entered = frame[frame["a3"].notna()]
    _, expected = literal.calibrate(entered, [["x3_1", "x3_2", "x3_3"]], np.empty((len(entered), 0)))

    stage = qregime.fit(frame, spec).stages[2]

    assert stage.patients == len(entered) < 300
    assert_allclose(stage.calibration.sigma_xx, expected["sigma_xx"], rtol=1e-9)


def test_measurements_with_different_occasions_recover_the_true_covariances():
    generator = np.random.default_rng(1)
    true, error, patients = np.array([[1, 0.4], [0.4, 2]]), np.array([[1, 0.6], [0.6, 0.8]]), 60_000
    x = generator.multivariate_normal([0, 3], true, patients)
    frame = pd.DataFrame({"a": generator.integers(2, size=patients), "y": generator.normal(size=patients)})
    for occasion in range(3):
        readings = x + generator.multivariate_normal([0, 0], error, patients)
        readings[generator.random((patients, 2)) < 0.35] = np.nan
        frame[[f"p{occasion}", f"q{occasion}"]] = readings
    measurements = {name: {"columns": [f"{name}{occasion}" for occasion in range(3)]} for name in "pq"}

    calibration = qregime.fit(frame, one_stage({"measurements": measurements}, missing="drop")).stages[0].calibration

    assert_allclose(calibration.sigma_xx, true, atol=0.03)
    assert_allclose(calibration.sigma_ee, error, atol=0.02)


def test_history_with_one_stage_is_the_papers_method():
    frame, spec = simulated(300, [0.7, 0.7]), one_stage(TWO_READINGS | {"covariates": ["z"]}, samples=20)
    assert qregime.fit(frame, spec | {"calibration": "history"}).stages == qregime.fit(frame, spec).stages


def test_history_is_the_joint_predictor_with_independent_errors():
    frame, spec = paper(300, calibration="history")
    frame[["w13", "w23"]] = np.nan
    frame[["w21", "w22"]] += 0.5 * frame[["x1"]].to_numpy()
    z = frame[["z1", "z2", "a1"]].to_numpy()
    _, expected = literal.calibrate(frame, [["w11", "w12"], ["w21", "w22"]], z)
    # The paper's estimator takes the stages' errors to correlate; without that, the covariance is all true.
    expected["sigma_xx"] += np.fliplr(np.diag([expected["sigma_ee"][0, 1] / 2] * 2))
    expected["sigma_ee"] = np.diag(np.diag(expected["sigma_ee"]))
    mean, covariance = literal.predict(
        expected, np.array([0.3, 2]), np.array([1, -1, 0]), expected["sigma_ee"] / [2, 1]
    )

    patient = {
        "measurements": {"x1": [0.1, 0.5], "x2": [2]},
        "covariates": {"z1": 1, "z2": -1},
        "treatments": {"a1": 0},
    }
    calibrated = qregime.fit(frame, spec).recommend(patient).stages[1].calibrated

    assert_allclose([calibrated[name].estimate for name in ("x1", "x2")], mean, rtol=1e-9)
    assert_allclose([calibrated[name].sd for name in ("x1", "x2")], np.sqrt(np.diag(covariance)), rtol=1e-9)


def test_two_raters_have_grubbs_estimates():
    frame = simulated(500, [0.5, 1], offsets=[0, 1])
    covariance = np.cov(frame["w1"], frame["w2"])

    spec = one_stage({"measurements": {"x": {"columns": ["w1", "w2"], "raters": True}}})
    calibration = qregime.fit(frame, spec).stages[0].calibration

    assert calibration.signals == ("x[w1]", "x[w2]")
    assert_allclose(calibration.mu_x, frame["w1"].mean())
    assert_allclose(calibration.offsets, [0, (frame["w2"] - frame["w1"]).mean()])
    assert_allclose(calibration.sigma_xx, covariance[0, 1])
    assert_allclose(calibration.sigma_ee, covariance - covariance[0, 1], atol=1e-12)


def test_any_subset_of_raters_recovers_the_truth_even_if_two_never_meet():
    frame = simulated(60_000, [0.5, 1, 0.7], offsets=[0, 1, -2])
    frame.loc[::2, "w1"] = np.nan
    frame.loc[1::2, "w3"] = np.nan
    frame.loc[::5, "w2"] = np.nan
    spec = one_stage({"measurements": {"x": {"columns": ["w1", "w2", "w3"], "raters": True}}, "covariates": ["z"]})
    spec["stages"][0]["blip"] = "x"

    stage = qregime.fit(frame, spec).stages[0]

    assert_allclose(stage.calibration.offsets, [0, 1, -2], atol=0.03)
    assert_allclose(np.diag(stage.calibration.sigma_ee), [0.25, 1, 0.49], atol=0.03)
    assert_allclose(estimates(stage.blip), [0.5, 1], atol=0.04)


@pytest.mark.parametrize("second_has_raters", [True, False])
def test_a_raters_errors_in_two_measurements_may_correlate(second_has_raters):
    generator, frame = np.random.default_rng(2), simulated(60_000, [0.6, 0.6])
    v = 0.3 * frame["x"] + generator.normal(size=len(frame))
    for at in "12":
        frame[f"v{at}"] = v + 0.8 * (frame[f"w{at}"] - frame["x"]) + generator.normal(0, 0.5, len(frame))
    measurements = {
        "x": {"columns": ["w1", "w2"], "raters": True},
        "v": {"columns": ["v1", "v2"], "raters": second_has_raters},
    }

    stage = qregime.fit(frame, one_stage({"measurements": measurements})).stages[0]

    assert stage.calibration.sigma_xx[0][1] == pytest.approx(0.3, abs=0.02)
    assert stage.calibration.sigma_ee[0][2] == pytest.approx(0.8 * 0.36, abs=0.02)
    assert_allclose(estimates(stage.blip), [0.5, 1, 0], atol=0.04)


def test_a_rater_estimated_to_have_no_error_is_taken_as_exact_with_a_warning():
    frame = simulated(500, [0, 1])
    frame["w2"] += 0.2 * frame["x"]
    regime = qregime.fit(
        frame, one_stage({"measurements": {"x": {"columns": ["w1", "w2"], "raters": True}}}, samples=20)
    )

    assert [notice.code for notice in regime.warnings] == ["rater_without_error"]
    calibrated = regime.recommend({"measurements": {"x": [2.0, 9.0]}}).stages[0].calibrated["x"]
    assert calibrated.estimate == pytest.approx(2.0, abs=1e-5)


def test_a_known_error_needs_one_column():
    frame = simulated(500, [0.8])
    reliability = 1 - 0.64 / frame["w1"].var()
    frame["shrunk"] = frame["w1"].mean() + reliability * (frame["w1"] - frame["w1"].mean())

    stage = qregime.fit(frame, one_stage({"measurements": {"x": {"columns": ["w1"], "error_sd": 0.8}}})).stages[0]

    assert stage.reliability[0].single == pytest.approx(reliability)
    by_hand = qregime.fit(frame, one_stage({"covariates": ["shrunk"]})).stages[0]
    assert_allclose(estimates(stage.blip), estimates(by_hand.blip))


def test_reliability_follows_spearman_brown():
    frame, spec = paper()
    stage = qregime.fit(frame, spec).stages[0]
    true, error = stage.calibration.sigma_xx[0][0], stage.calibration.sigma_ee[0][0]
    counts = frame[["w11", "w12", "w13"]].count(axis=1)

    assert_allclose(stage.reliability[0].by_readings, true / (true + error / np.arange(1, 7)))
    assert stage.reliability[0].achieved == pytest.approx((true / (true + error / counts)).mean())


@pytest.mark.parametrize(("calibration", "summary"), [("mean", "mean"), ("first", "first")])
def test_naive_calibrations_are_a_fit_on_that_reading(calibration, summary):
    frame = simulated(200, [0.7, 0.7])
    frame.loc[::7, "w1"] = np.nan
    frame["mean"], frame["first"] = frame[["w1", "w2"]].mean(axis=1), frame["w1"].fillna(frame["w2"])

    stage = qregime.fit(frame, one_stage(TWO_READINGS, calibration=calibration)).stages[0]

    assert stage.calibration is None
    assert_allclose(
        estimates(stage.blip), estimates(qregime.fit(frame, one_stage({"covariates": [summary]})).stages[0].blip)
    )


def test_the_naive_blip_beside_a_corrected_one_is_the_mean_calibrations():
    frame, spec = paper()
    for corrected, naive in zip(
        *(qregime.fit(frame, spec | {"calibration": c}).stages for c in ("stage", "mean")), strict=True
    ):
        assert_allclose(estimates(corrected.naive_blip), estimates(naive.blip), rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "measurement", "words"),
    [
        (lambda f: f.assign(w2=np.nan), {}, "no patient has two readings"),
        (lambda f: f.assign(w2=-f["w1"]), {}, "disagree more than patients differ"),
        (lambda f: f.assign(w1=3.0, w2=3.0), {}, "is constant"),
        (lambda f: f, {"error_sd": 30}, "larger than the spread"),
        (lambda f: f.assign(z=f["w1"] + f["w2"]), {}, "no true variance left"),
        (lambda f: f.assign(w1=f["w1"][::2], w2=f["w2"][1::2]), {"raters": True}, "share too few patients"),
    ],
)
def test_a_measurement_that_cannot_be_calibrated_is_named(change, measurement, words):
    spec = one_stage({"measurements": {"x": {"columns": ["w1", "w2"], **measurement}}, "covariates": ["z"]})
    with refused("not_estimable", "spec.stages[0].measurements.x", "'x'", words):
        qregime.fit(change(simulated(200, [0.7, 0.7])), spec)


def test_who_has_a_second_rater_may_depend_on_a_covariate():
    frame = simulated(60_000, [0.5, 1], offsets=[0, 1])
    frame.loc[frame["z"] < 2, "w2"] = np.nan
    spec = one_stage({"measurements": {"x": {"columns": ["w1", "w2"], "raters": True}}, "covariates": ["z"]})
    assert_allclose(estimates(qregime.fit(frame, spec).stages[0].blip), [0.5, 1, 0], atol=0.05)
