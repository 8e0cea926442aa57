import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qregime
from qregime import Limits, QregimeError
from qregime.regime.formulas.categories import coded
from qregime.regime.formulas.syntax import parse_condition
from qregime.regime.formulas.terms import formula_text, parse_formula
from tests.support.data import estimates, one_stage, paper, refused

NAN = float("nan")


def truth(text, levels=None, **values):
    condition = coded(parse_condition(text, "condition", Limits()), levels or {})
    return condition({name.rstrip("_"): np.array(each, dtype=float) for name, each in values.items()})


@pytest.mark.parametrize(
    "text",
    [
        "resp == 0 and a1 in ('cbt', 'both')",
        'resp == 0 & a1 %in% c("cbt", "BOTH")',
        "!resp && !(a1 == 'usual')",
        "not (resp != 0 or 'usual' == a1)",
        "not resp and a1 not in ('usual')",
        "resp < 1 and (a1 == 'cbt' | a1 == ' both ')",
    ],
)
def test_spellings_of_one_condition(text):
    values = {"resp": [0, 0, 0, 1, 1], "a1": [0, 1, 2, 0, 2]}
    assert_array_equal(truth(text, {"a1": ("usual", "cbt", "both")}, **values), [0, 1, 1, 0, 0])


def trees(leaves):
    return st.tuples(st.just("not"), leaves) | st.tuples(st.sampled_from(["and", "or"]), leaves, leaves)


@given(st.recursive(st.sampled_from("abc"), trees, max_leaves=6))
def test_a_missing_value_leaves_a_condition_unknown_unless_the_rest_settles_it(tree):
    def text(node):
        if isinstance(node, str):
            return f"{node} > 0"
        return f"not ({text(node[1])})" if node[0] == "not" else f"({text(node[1])}) {node[0]} ({text(node[2])})"

    def kleene(node, row):
        """With unknown as a half, `and` is the least and `or` the greatest."""
        if isinstance(node, str):
            return row["abc".index(node)]
        parts = [kleene(each, row) for each in node[1:]]
        return 1 - parts[0] if node[0] == "not" else min(parts) if node[0] == "and" else max(parts)

    rows = np.array(list(itertools.product([0, 0.5, 1], repeat=3)))
    ours = truth(text(tree), **dict(zip("abc", np.where(rows == 0.5, NAN, rows).T, strict=True)))
    assert_array_equal(np.nan_to_num(ours, nan=0.5), [kleene(tree, row) for row in rows])


@pytest.mark.parametrize(
    ("text", "expected"),
    [("in in (1, 3)", [1, 0]), ("not - 1 > 0", [0, 1]), ("not in (2)", [0, 1]), ("not not > 1 and and", [1, 0])],
)
def test_the_words_are_operators_only_where_a_name_could_not_stand(text, expected):
    assert_array_equal(truth(text, in_=[1, 2], not_=[1, 2], and_=[1, 1]), expected)


PIECES = [
    "x",
    "not",
    "in",
    "and",
    "or",
    "'a b'",
    '"it\'s"',
    "1",
    "-",
    "(",
    ")",
    ",",
    "==",
    "<",
    "!",
    "&",
    "mean(x)",
    "c",
]


@given(st.lists(st.sampled_from(PIECES), max_size=9).map(" ".join))
def test_any_text_is_refused_or_prints_back(text):
    try:
        parse_condition(text, "condition", Limits())
        terms = parse_formula(f"I({text})", "condition", Limits())
    except QregimeError as error:
        assert (error.code, error.errors[0].location) == ("invalid_spec", "condition")
        return
    assert parse_formula(formula_text(terms), "condition", Limits()) == terms


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("z1 = 1", "Write == to compare"),
        ("z1 > 1 and", "Cannot read"),
        ("z1 > 1 z2", "near 'z2'"),
        ("a1 == 'x", "not closed"),
        ("resp == FALSE", "`not resp`"),
        ("z1 + 1", "not a condition"),
        ("x1 > 1", "Write mean(x1)"),
        ("w11 > 1", "mean(x1)"),
        ("mean(z1) > 1", "needs a measurement"),
        ("mean(x2) > 1", "belongs to stage 2"),
        ("z2 > 0", "belongs to stage 2"),
        ("y > 0", "is the outcome"),
        ("a1 == 1", "this stage's treatment"),
        ("z1 == 'high'", "is a number"),
        ("site == 'east' and site > 1", "is a category"),
        ("site == 'eastt'", "Did you mean 'east'?"),
    ],
)
@pytest.mark.parametrize("place", ["eligible", "treatment.allowed.1"])
def test_a_wrong_condition_is_refused_with_its_place(text, words, place):
    frame, spec = paper(60)
    stage = spec["stages"][0]
    stage.update(eligible=text) if place == "eligible" else stage["treatment"].update(allowed={"1": text})
    with refused("invalid_spec", f"spec.stages[0].{place}", words):
        qregime.fit(frame.assign(site=["east", "west"] * 30), spec)


def test_formulas_take_conditions_mean_readings_and_columns_called_like_the_words():
    frame, _ = paper()
    frame = frame.assign(
        a=frame["a1"], site=np.resize(["east", "north", "west"], 400), m=frame[["w11", "w12"]].mean(axis=1)
    )
    stage = {"measurements": {"x": {"columns": ["w11", "w12"]}}, "covariates": ["not"], "factors": ["site"]}
    formula = "mean(x) + I(site in ('east', 'west') and not > 0)"
    spec = one_stage(stage | {"treatment_free": formula + " + not", "blip": formula})

    regime = qregime.Regime.from_json(qregime.fit(frame.rename(columns={"z1": "not"}), spec).to_json())

    frame["flag"] = (frame["site"] != "north") * (frame["z1"] > 0) * 1.0
    theirs = smf.ols("y ~ z1 + a * (m + flag)", frame).fit().params[["a", "a:m", "a:flag"]]
    assert_allclose(estimates(regime.stages[0].blip), theirs)
    answer = regime.recommend({"measurements": {"x": [1, None, 4]}, "covariates": {"not": 1, "site": "West"}})
    assert answer.stages[0].options[1].blip == pytest.approx(theirs @ [1, 2.5, 1])
