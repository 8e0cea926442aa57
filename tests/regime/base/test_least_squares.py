import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qregime.regime.base.least_squares import least_squares


def problem(seed, patients, terms):
    generator = np.random.default_rng(seed)
    regressors = np.column_stack([np.ones(patients), generator.normal(size=(patients, terms - 1))])
    return regressors, generator.normal(size=(patients, 2)), generator.integers(1, 4, patients) * 1.0


@given(st.integers(0, 1000), st.sampled_from([60, 5000]), st.sampled_from([2, 5, 30]), st.sampled_from([0, 2e3, 1e6]))
def test_it_equals_statsmodels_and_a_weight_is_a_repeated_row(seed, patients, terms, shift):
    regressors, responses, weights = problem(seed, patients, terms)
    theirs = sm.WLS(responses, regressors, weights).fit().params
    regressors[:, 1] += shift
    rows = np.repeat(np.arange(patients), weights.astype(int))

    for ours, aliases in (
        least_squares(regressors, responses, weights),
        least_squares(regressors[rows], responses[rows], np.ones(len(rows))),
    ):
        assert aliases == {}
        assert_allclose(ours[1:], theirs[1:], atol=1e-9)
        assert_allclose(ours[0] + shift * ours[1], theirs[0], atol=1e-9)


@pytest.mark.parametrize(
    ("column", "determined_by"),
    [(lambda x: 0, set()), (lambda x: 0.1, set()), (lambda x: x[:, 1] - 2 * x[:, 2] + 5, {1, 2})],
)
def test_a_column_that_the_earlier_ones_determine_is_left_out(column, determined_by):
    regressors, responses, weights = problem(0, 50, 5)
    regressors[:, 3] = column(regressors)

    ours, aliases = least_squares(regressors, responses, weights)

    assert {at: set(earlier) - {0} for at, earlier in aliases.items()} == {3: determined_by}
    theirs = sm.WLS(responses, np.delete(regressors, 3, axis=1), weights).fit().params
    assert_allclose(ours, np.insert(theirs, 3, 0, axis=0), atol=1e-10)
