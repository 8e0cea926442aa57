import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qregime
from qregime import Limits, QregimeError
from qregime.regime.formulas.columns import Column
from qregime.regime.formulas.expectation import covariance_key, design_matrix
from qregime.regime.formulas.terms import formula_text, parse_formula
from tests.support.data import estimates, one_stage, refused


def parse(text, **limits):
    return parse_formula(text, "formula", Limits(**limits))


def joined(parts):
    return st.one_of(st.tuples(parts, st.sampled_from("+-:*"), parts).map(" ".join), parts.map("({})".format))


@given(st.recursive(st.sampled_from("abcde"), joined, max_leaves=9))
def test_the_term_algebra_is_formulaics(text):
    theirs = [frozenset(str(factor) for factor in term.factors) - {"1"} for term in formulaic.Formula(text)]
    ours = [frozenset(factor.label for factor in term) for term in parse(text, max_terms=10_000)]
    assert sorted(ours, key=sorted) == sorted(theirs, key=sorted)


PIECES = [*"()+-*/^:<>=!`.,'\"[]~_ \n\x00é²xz10", "2.5", "1e999", "07", "**", "==", "`a b`"]
PIECES += ["I(", "log(", "abs(", "lambda", "import", "__class__"]


@given(
    st.one_of(
        st.text(max_size=30),
        st.lists(st.sampled_from(PIECES), max_size=14).map("".join),
        st.lists(st.sampled_from(PIECES), max_size=8).map(lambda p: f"I({''.join(p)})"),
    )
)
def test_any_text_is_refused_or_parses_to_terms_that_print_back(text):
    try:
        terms = parse(text)
    except QregimeError as error:
        assert error.errors[0].location == "formula"
        return
    assert parse(formula_text(terms)) == terms
    for factor in (factor for term in terms for factor in term):
        assert np.asarray(factor(dict.fromkeys(factor.variables, np.array([-1.0, 0.0, 2.0])))).dtype == float


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "I(open(x))",
        "I(x.real())",
        "I((lambda: 1)())",
        "I([x][0])",
        "I(x if x else x)",
        "I(x)(x)",
        "I(*x)",
        "log(x, 2)",
        "np.log(x)",
        "{x}",
        "y ~ x",
        "x ^ 2",
        "x - 1",
        "0 + x",
        "x +",
        "(x",
        "I(0 < x < 1)",
        "I(1e999)",
        "",
    ],
)
def test_what_is_not_in_the_grammar_is_refused(text):
    with refused("invalid_spec", "formula"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "label", "expected"),
    [
        ("I(x^3)", "I(x ** 3)", lambda x: x**3),
        ("I(-x^2 + 2^x / 4)", "I(-x ** 2 + 2 ** x / 4)", lambda x: -(x**2) + 2**x / 4),
        ("sin( x**2 )", "sin(x ** 2)", lambda x: np.sin(x**2)),
        ("I((x >= 1) * cos(x) - exp(x))", "I((x >= 1) * cos(x) - exp(x))", lambda x: (x >= 1) * np.cos(x) - np.exp(x)),
        ("sqrt(abs(log(`x`)))", "sqrt(abs(log(x)))", lambda x: np.sqrt(abs(np.log(x)))),
    ],
)
def test_factors(text, label, expected):
    [_, (factor,)], x = parse(text), np.array([0.5, 1.0, 3.0])
    assert factor.label == label
    assert_allclose(factor({"x": x}), expected(x))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("*".join(f"x{at}" for at in range(60)), "max_terms"),
        ("(" * 5000 + "x" + ")" * 5000, "max_formula_depth"),
        ("I(" + "-" * 100 + "x)", "max_formula_depth"),
        ("x + " * 6000 + "x", "max_formula_length"),
    ],
    ids=["expansion", "brackets", "operations", "length"],
)
def test_limits(text, limit):
    with refused("limit_exceeded", "formula", limit):
        parse(text)


@pytest.fixture
def frame():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(120, 3)), columns=["y", "x", "z"])
    return frame.assign(a=[0, 1] * 60, f=generator.choice(["u", "v", "w"], 120), g=generator.choice(["p", "q"], 120))


@pytest.mark.parametrize("formula", ["x * f", "x:f", "x:f + x:g", "f * g", "f + f:g", "x:z + x:f", "(x + z) * g - z"])
def test_categories_are_coded_as_patsy_codes_them(frame, formula):
    theirs = smf.ols(f"y ~ {formula} + a", frame).fit().params

    stage = {"covariates": ["x", "z"], "factors": ["f", "g"], "treatment_free": formula, "blip": "1"}
    ours = qregime.fit(frame, one_stage(stage)).stages[0].treatment_free

    expected = {frozenset(name.replace("[T.", "[").split(":")): value for name, value in theirs.drop("a").items()}
    assert {frozenset(each.term.split(":")): each.estimate for each in ours} == pytest.approx(expected)


def test_dotted_and_backticked_names(frame):
    renamed = frame.rename(columns={"x": "BL.PD.avg", "z": "age (years)", "g": "lambda"})
    stage = {"covariates": ["BL.PD.avg", "age (years)"], "factors": ["lambda"]}
    stage["blip"] = "BL.PD.avg:`age (years)` + I(`age (years)` ^ 2) + lambda"

    blip = qregime.fit(renamed, one_stage(stage)).stages[0].blip

    assert [each.term for each in blip] == [
        "Intercept",
        "I(`age (years)` ** 2)",
        "lambda[q]",
        "BL.PD.avg:`age (years)`",
    ]
    plain = one_stage({"covariates": ["x", "z"], "factors": ["g"], "blip": "x:z + I(z ^ 2) + g"})
    assert_allclose(estimates(blip), estimates(qregime.fit(frame, plain).stages[0].blip))


MEANS = {"x": 0.4, "v": -0.2, "z": 0.7}
COVARIANCE = pd.DataFrame([[0.36, 0.15], [0.15, 0.25]], ["x", "v"], ["x", "v"])


def expected_value(text, means=MEANS):
    column = Column.of(parse(text)[1], ["x", "v"])
    spread = {covariance_key(*names): value for names, value in COVARIANCE.stack().items()}
    return design_matrix(
        [column], {key: np.array([each]) for key, each in (means | spread).items()}, 1, expected=True
    ).item()


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("I(x ^ 3)", lambda x: x**3),
        ("exp(x):z", lambda x: 0.7 * np.exp(x)),
        ("sin(x ^ 2)", lambda x: np.sin(x**2)),
        ("I(x > 1)", lambda x: x > 1),
        ("I(2 * x <= z):x", lambda x: (x <= 0.35) * x),
        ("I((x > 0) * (x < 1))", lambda x: 0 < x < 1),
        ("abs(x - 1)", lambda x: abs(x - 1)),
        ("log(x + 4)", lambda x: np.log(x + 4)),
    ],
)
def test_expectations_over_one_measurement_equal_adaptive_quadrature(text, function):
    density = stats.norm(0.4, 0.6).pdf
    expected, _ = integrate.quad(lambda x: function(x) * density(x), -3.9, 6, points=[0, 0.35, 1], limit=200)
    assert expected_value(text) == pytest.approx(expected, abs=1e-7)


def test_expectations_over_two_measurements_have_their_closed_forms():
    both_low = stats.multivariate_normal([0.4, -0.2], COVARIANCE).cdf([0, 0.1])
    assert expected_value("x:v") == pytest.approx(0.4 * -0.2 + 0.15)
    assert expected_value("exp(x + v)") == pytest.approx(np.exp(0.2 + 0.91 / 2))
    assert expected_value("I(x > v)") == pytest.approx(stats.norm.cdf(0.6 / np.sqrt(0.31)), abs=1e-5)
    assert expected_value("I(x < 0):I(v < 0.1)") == pytest.approx(both_low, abs=1e-4)


def test_an_expectation_is_undefined_where_the_function_is_for_likely_values():
    assert np.isnan([expected_value(text) for text in ("log(x)", "I(1 / x)", "I(z / x ^ 2)", "I(x ^ -2)")]).all()
    assert expected_value("I(1 / (x + 20))") == pytest.approx((1 + 0.36 / 20.4**2) / 20.4, rel=1e-5)
