import numpy as np
import pytest
import statsmodels.formula.api as smf

import qregime
from tests.support.data import codes, paper


def test_the_papers_design_raises_no_warning():
    assert [codes(qregime.fit(*paper(2000, seed=seed))) for seed in range(30)] == [[]] * 30


def _correlate_stages(frame, spec):
    frame[["w21", "w22", "w23"]] += 0.5 * frame[["x1"]].to_numpy()


def _treatment_moves_x2(frame, spec):
    frame[["w21", "w22", "w23"]] -= frame[["a1"]].to_numpy()


def _offset(frame, spec):
    frame["w12"] += 0.5


def _curve(frame, spec):
    spec["stages"][0] |= {"treatment_free": "x1 + I(x1 ^ 2)", "blip": "x1 + I(x1 ^ 2)"}
    spec["stages"][1]["treatment_free"] = "(x1 + I(x1 ^ 2)) * a1 + z1 + x2 + z2"


def _noise(frame, spec):
    frame[["w11", "w12", "w13"]] += np.random.default_rng(1).normal(0, 1.5, (len(frame), 3))


def _thin(frame, spec):
    frame["a1"] = (frame.index < 20) * 1


def _misspell(frame, spec):
    frame["site"] = ["nort"] + ["north", "south"] * 999 + ["north"]
    spec["stages"][0]["factors"] = ["site"]


def _select_on_readings(frame, spec):
    frame.loc[frame["w11"] + frame["w12"] < 2, ["w21", "w22", "w23", "a2"]] = np.nan


def _lose_treatments(frame, spec):
    frame.loc[:6, ["w21", "w22", "w23", "a2"]] = np.nan
    spec["outcome"] = {"per_stage": ["x1", "y"], "combine": "sum", "goal": "maximize"}


def _drop(frame, spec):
    frame.loc[:2, "z2"] = np.nan
    spec["missing"] = "drop"


def _forget_main_effect(frame, spec):
    spec["stages"][0]["treatment_free"] = "z1"


def _no_second_blip(frame, spec):
    frame["y"] -= (0.5 - frame["x2"]) * frame["a2"]


def _use_raters(spec):
    spec["stages"][0]["measurements"]["x1"]["raters"] = True


@pytest.mark.parametrize(
    ("spoil", "code", "words", "mend"),
    [
        (
            _correlate_stages,
            "correlated_stages",
            "`calibration: history`",
            lambda spec: spec.update(calibration="history"),
        ),
        (_treatment_moves_x2, "correlated_stages", "'x2'", lambda spec: spec.update(calibration="history")),
        (_offset, "rater_offset", "`raters: true`", _use_raters),
        (_curve, "nonlinear_blip", "`nonlinear: expected`", lambda spec: spec.update(nonlinear="expected")),
        (_no_second_blip, "non_regular", "m_out_of_n", lambda spec: spec.update(bootstrap={"method": "m_out_of_n"})),
        (_noise, "low_reliability", "'x1'", None),
        (_thin, "thin_arm", "only 20 patients were given '1'", None),
        (_misspell, "rare_level", "'site' in row 1.", None),
        (_select_on_readings, "selective_entry", "'x1'", None),
        (_lose_treatments, "unused_outcomes", "7 patients", None),
        (_drop, "dropped_patients", "3 of 2,000", None),
        (_forget_main_effect, "blip_term_not_in_treatment_free", "x1", None),
    ],
)
def test_a_warning_names_its_cause_and_goes_once_mended(spoil, code, words, mend):
    frame, spec = paper(2000)
    spoil(frame, spec)

    [notice] = qregime.fit(frame, spec).warnings

    assert (notice.code, words in notice.message) == (code, True)
    if mend:
        mend(spec)
        assert codes(qregime.fit(frame, spec)) == []


def test_near_ties_are_a_wald_test_with_the_sandwich_covariance():
    frame, spec = paper(500, calibration="first")
    frame[["x1", "x2"]] = frame[["w11", "w21"]]
    model = smf.ols("y ~ x1 * a1 + z1 + z2 + x2 * a2", frame).fit(cov_type="HC0")
    h, terms = np.column_stack([np.ones(500), frame["x2"]]), ["a2", "x2:a2"]
    wald = (h @ model.params[terms]) ** 2 / ((h @ model.cov_params().loc[terms, terms].to_numpy()) * h).sum(axis=1)

    assert qregime.fit(frame, spec).stages[1].near_ties == np.mean(wald <= 10.828)


def test_a_covariate_that_is_the_outcome_is_noticed():
    frame, spec = paper()
    spec["stages"][1] |= {"covariates": ["z2", "leak"], "treatment_free": "x2 + leak"}
    assert "perfect_fit" in codes(qregime.fit(frame.assign(leak=2 * frame["y"]), spec))


def test_an_eligible_that_throws_away_decisions_is_noticed_but_not_what_the_others_went_on_with():
    frame, spec = paper(2000)
    spec["stages"][1]["eligible"] = "z2 > 0"
    went_on = frame.assign(a2=frame["a2"].where(frame["z2"] > 0, 0))
    assert ["unused_treatments" in codes(qregime.fit(each, spec)) for each in (frame, went_on)] == [True, False]


def test_log_is_not_advised_for_a_score_with_many_zeros():
    frame, spec = paper(3000)
    scores = np.random.default_rng(0).poisson(np.exp(frame[["x1"]].to_numpy() - 1), (3000, 3))
    frame[["w11", "w12", "w13"]] = scores
    [advice] = [each.message for each in qregime.fit(frame, spec).warnings if each.code == "error_grows_with_level"]
    assert "`log` would not mend it" in advice


def test_a_new_patients_readings_that_cannot_be_of_one_value_are_noticed():
    frame, spec = paper()
    regime, table = qregime.fit(frame, spec), frame[:2].assign(w11=[1.0, -2.0], w12=[2.0, 4.0], w13=np.nan)
    answers = [regime.recommend({"measurements": {"x1": each}, "covariates": {"z1": 1}}) for each in ([1, 2], [-2, 4])]
    assert [codes(each) for each in answers] == [[], ["discordant_readings"]]
    assert regime.predict(table)["warning"].str.contains("error SDs apart").tolist() == [False, True]


@pytest.mark.parametrize(("calibration", "scale"), [("stage", 1), ("joint", 3)])
def test_raters_are_compared_after_their_offsets_and_scales(calibration, scale):
    frame, spec = paper(2000)
    frame["w12"] = 20 + scale * frame["w12"]
    spec["stages"][0]["measurements"]["x1"] |= {"raters": True, "scales": scale != 1}
    regime, pairs = qregime.fit(frame, spec | {"calibration": calibration}), [(3, 20 + 3 * scale), (3, 3), (3, None)]
    answers = [regime.recommend({"measurements": {"x1": each}, "covariates": {"z1": 1}}) for each in pairs]
    assert ["discordant_readings" in codes(each) for each in answers] == [False, True, False]
    frame.loc[0, "w12"] = frame.loc[0, "w11"]
    assert np.flatnonzero(regime.predict(frame)["warning"].str.contains("'x1' are over", na=False)).tolist() == [0]
