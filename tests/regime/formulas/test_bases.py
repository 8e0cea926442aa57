"""Formulas as R users type them, against formulaic."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import qregime
from tests.support.data import codes, estimates, one_stage, refused

GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame({name: GENERATOR.lognormal(3, 0.4, 300) for name in "xzv"})
FRAME = FRAME.assign(
    a=GENERATOR.integers(2, size=300), sex=GENERATOR.choice(["F", "M"], 300), y=GENERATOR.normal(np.log(FRAME["x"]))
)


def fitted(formula, **stage):
    return qregime.fit(
        FRAME, one_stage({"covariates": [*"xzv"], "factors": ["sex"], "treatment_free": formula, "blip": "1"} | stage)
    )


def ols(formula):
    matrix = formulaic.model_matrix(formula, FRAME, context={"log1p": np.log1p, "log2": np.log2})
    return sm.OLS(FRAME["y"], matrix.assign(a=FRAME["a"])).fit(), matrix.model_spec


@pytest.mark.parametrize(
    "formula",
    [
        "~ poly(x, 3) + scale(z)",
        "poly(log(x), degree = 2, raw = True) + log10(z) + log2(v) + log1p(x)",
        "(x + z + v)^2",
        "sex + scale(x) + scale(x):sex",
    ],
)
def test_the_coefficients_are_formulaics(formula):
    stage = fitted(formula).stages[0]
    assert estimates([*stage.treatment_free, *stage.blip]) == pytest.approx(ols(formula)[0].params.to_numpy(), rel=1e-6)


@pytest.mark.parametrize("term", ["ns(x, df = 4)", "splines::ns(x, 4)", "ns(x, knots = c(15, 20, 30))"])
def test_a_spline_spans_formulaics_natural_one_and_a_new_patient_keeps_its_knots(term):
    regime = qregime.Regime.from_json(fitted(term).to_json())
    [knots] = regime.stages[0].constants.values()
    assert knots[1:-1] == pytest.approx(
        [15, 20, 30] if "knots" in term else FRAME["x"].quantile([0.25, 0.5, 0.75]).tolist()
    )
    model, coding = ols(f"0 + cr(x, knots={list(knots[1:-1])}, extrapolation='extend')")
    new = FRAME[:3].assign(x=[12.0, 25.0, 50.0])
    expected = model.predict(coding.get_model_matrix(new).assign(a=0))

    alone = [regime.recommend({"covariates": row}).stages[0] for row in new[[*"xzv", "sex"]].to_dict("records")]

    assert [each.options[0].value for each in alone] == pytest.approx(expected.tolist())
    assert regime.predict(new)["value_1"].tolist() == pytest.approx([each.value for each in alone])


def test_a_measurements_basis_is_averaged_like_any_term():
    frame = FRAME.assign(w=FRAME["x"] + np.random.default_rng(1).normal(0, 3, 300))
    stage = {"measurements": {"m": {"columns": ["x", "w"]}}}
    plain, basis = (
        qregime.fit(frame, one_stage(stage | {"treatment_free": free, "blip": blip}, nonlinear="expected"))
        for free, blip in [("m + I(m ^ 2)", "m"), ("poly(m, 2)", "scale(m)")]
    )
    pd.testing.assert_frame_equal(basis.predict(frame), plain.predict(frame))
    assert "blip_term_not_in_treatment_free" not in codes(basis)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x", "only what follows the ~"),
        ("factor(sex)", "under `factors`"),
        ("x - 1", "leave out the - 1"),
        (".", "leave the formula out"),
        ("x^2", "I(x ^ 2)"),
        ("I(scale(x) ^ 2)", "poly(x, 2)"),
        ("poly(x, 0)", "Write poly(x, 2)"),
        ("ns(x, intercept = TRUE)", "Write ns(x, df = 3)"),
        ("poly(sex, 2)", "is a category"),
        ("I(x = 1)", "=="),
    ],
)
def test_what_r_allows_and_we_do_not_says_what_to_write(formula, words):
    with refused("invalid_spec", "spec.stages[0].treatment_free", words):
        fitted(formula)


def test_too_few_values_and_edited_constants_are_refused():
    with refused("not_estimable", "spec.stages[0].treatment_free", "too few different values"):
        fitted('poly(I(sex == "F"), 2)')
    stored = json.loads(fitted("scale(x)").to_json())
    stored["stages"][0]["constants"]["scale(x)"][1] = 0
    with refused("invalid_model", "stages[0].constants"):
        qregime.Regime.from_json(json.dumps(stored))


WORDS = [
    "poly(",
    "ns(",
    "scale(",
    "log1p(",
    "c(",
    "(",
    ")",
    ")",
    ")",
    "x",
    "x,",
    "z",
    "sex",
    ",",
    "2",
    "1e9",
    "-",
    "+",
    ":",
    "^",
    "df =",
    "knots =",
    "Boundary.knots =",
    "raw = T",
]


@given(st.lists(st.sampled_from(WORDS), max_size=9), st.sampled_from(["{}", "poly(x, {})", "ns(x, {})", "(x + z){}"]))
def test_any_such_formula_fits_or_is_refused(words, frame):
    try:
        assert qregime.Regime.from_json(fitted(frame.format(" ".join(words))).to_json()).patients == 300
    except qregime.QregimeError as error:
        assert error.code in ("invalid_spec", "not_estimable")
