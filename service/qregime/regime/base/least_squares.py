"""Weighted least squares: quick where that is accurate, and careful where it is not."""

from collections.abc import Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv

from qregime.regime.base.arrays import Floats
from qregime.regime.base.errors import QregimeError, fault, listed

Aliases: TypeAlias = dict[int, list[int]]
"""For each column that was left out, the earlier ones that determine it. A constant column has the intercept alone."""

_CLEARLY_INDEPENDENT = 1e-5  # a share of a column's sum of squares; normal equations then keep some ten digits
_COLLINEAR = 1e-7  # the share of a column's spread that the earlier ones must leave unexplained; R's tolerance
_TILE = 2**15  # numbers weighted at a time: few enough to stay in the processor's cache
_NARROW = 24  # with more columns, a symmetric product is quicker than a general one


def least_squares(regressors: Floats, responses: Floats, weights: Floats) -> tuple[Floats, Aliases]:
    """b = (X'WX)⁻¹ X'WY: (terms, responses), with 0 for a column that the earlier ones determine.

    X is (patients, terms), an intercept first, and Y is (patients, responses).
    """
    if solved := _normal_equations(regressors, responses, weights):
        return solved
    # Centring often cures a poor condition, as of a calendar year. It moves the intercept alone.
    table, terms = np.concatenate([regressors.T, responses.T]).T, regressors.shape[1]
    centre = weights @ table / weights.sum()
    centre[0] = 0.0
    table -= centre
    table[:, np.abs(table).max(axis=0) <= 1e-12 * np.abs(centre)] = 0.0
    solved = _normal_equations(table[:, :terms], table[:, terms:], weights)
    coefficients, aliases = solved or _by_qr(table * np.sqrt(weights)[:, None], terms)
    coefficients[0] += centre[terms:] - centre[:terms] @ coefficients
    for column, earlier in aliases.items():
        aliases[column] = earlier if 0 in earlier or not centre[[column, *earlier]].any() else [0, *earlier]
    return coefficients, aliases


def check_enough(patients: int, terms: int, location: str, among: str) -> None:
    if patients <= terms:
        message = f"There are {patients} {among}, too few for {terms} terms. Use fewer terms."
        raise QregimeError.at("not_estimable", location, message)


def aliasing_error(
    aliases: Aliases, names: Sequence[str], location: str, among: str, advice: str = "Leave it out."
) -> QregimeError:
    """Names the constant columns or, if there are none, the first collinear one."""
    messages = [f"{names[at]!r} is constant among the {among}." for at, earlier in aliases.items() if not any(earlier)]
    if not messages:
        at, earlier = next(iter(aliases.items()))
        others = listed(names[each] for each in earlier if each)
        messages = [f"{names[at]!r} is collinear with {others} among the {among}."]
    return QregimeError("not_estimable", [fault(location, f"{message} {advice}") for message in messages])


def gram(columns: Floats, weights: Floats, others: Floats | None = None) -> Floats:
    """X'WX for (patients, terms) X, with Y'WX below it for any (patients, responses) `others`."""
    patients, terms = columns.shape
    if patients > (step := max(_TILE // terms, 1280)):
        tiles = (slice(at, at + step) for at in range(0, patients, step))
        return reduce(np.add, (gram(columns[at], weights[at], None if others is None else others[at]) for at in tiles))
    factor = weights if terms <= _NARROW else np.sqrt(weights)
    scaled = np.empty((terms + (0 if others is None else others.shape[1]), patients))
    np.multiply(columns.T, factor, out=scaled[:terms])
    if others is not None:
        np.multiply(others.T, factor, out=scaled[terms:])
    return scaled @ columns if terms <= _NARROW else (scaled @ scaled.T)[:, :terms]


def _normal_equations(regressors: Floats, responses: Floats, weights: Floats) -> tuple[Floats, Aliases] | None:
    """None where they would lose accuracy, since they square the condition number."""
    products, aliases = gram(regressors, weights, responses), Aliases()
    squares = products.diagonal()
    if not squares.all():
        aliases = {at: [] for at in np.flatnonzero(squares == 0).tolist()}
        products[list(aliases), list(aliases)] = 1.0
    root, coefficients, failed = dposv(products[: len(squares)], products[len(squares) :].T)
    if failed or not (root.diagonal() ** 2 > _CLEARLY_INDEPENDENT * squares).all():
        return None
    return coefficients, aliases


def _by_qr(table: Floats, terms: int) -> tuple[Floats, Aliases]:
    """For the weighted regressors and responses side by side."""
    norms = np.linalg.norm(table[:, :terms], axis=0)
    table[:, :terms] /= np.where(norms > 0, norms, 1.0)
    triangle = upper_triangle(np.vstack([table, np.zeros((terms, table.shape[1]))]))
    kept, aliases = list(range(terms)), {}
    while (dependent := np.flatnonzero(np.abs(triangle.diagonal()[: len(kept)]) < _COLLINEAR)).size:
        at = int(dependent[0])
        shares = np.abs(np.linalg.solve(triangle[:at, :at], triangle[:at, at]))
        aliases[kept.pop(at)] = [kept[each] for each in np.flatnonzero(shares > 1e-6 * shares.max()).tolist()]
        triangle = upper_triangle(np.delete(triangle, at, axis=1))
    coefficients, rank = np.zeros((terms, table.shape[1] - terms)), len(kept)
    coefficients[kept] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]) / norms[kept, None]
    return coefficients, aliases


def upper_triangle(table: Floats) -> Floats:
    return np.asarray(np.linalg.qr(table, mode="r"))
