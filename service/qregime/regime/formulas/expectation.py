"""The values of columns, and E[f(X) | readings] by quadrature over the measurements' normal conditional law."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from qregime.regime.base.arrays import Floats, Value, Values, derived_key
from qregime.regime.formulas.columns import Column, multiply
from qregime.regime.formulas.expression import Expression

MAX_MEASUREMENTS = 3
_HERMITE_NODES = {1: 32, 2: 20, 3: 12}
_LEGENDRE_NODES = {1: 32, 2: 24, 3: 20}
_REACH = 6.5  # standard deviations; the normal law has 1e-10 of its mass beyond
_NEGLIGIBLE = 1e-4  # the mass that may lie where f is undefined, as in the far tail of log(x)
_CHUNK = 2**17


def design_matrix(columns: Sequence[Column], values: Values, patients: int, *, expected: bool = False) -> Floats:
    """(patients, columns), at the calibrated `values` or, if `expected`, averaged over the true ones.

    Each of the `values` is (patients,).
    """
    return np.array(evaluate(columns, values, patients, expected=expected)).T


def evaluate(columns: Sequence[Column], values: Values, patients: int, *, expected: bool) -> list[Floats]:
    return [
        multiply(each.exact, values) * expected_value(each, values)
        if expected and each.degree > 1
        else values[each.key]
        if each.key in values
        else _at(each, values, patients)
        for each in columns
    ]


def _at(column: Column, values: Values, patients: int) -> Value:
    value = column(values)
    return value if isinstance(value, np.ndarray) and value.ndim else np.full(patients, value)


def shifted(value: Value, shift: Value, *, logged: bool) -> Value:
    """A measurement is held on its own scale, and its covariances on the scale that is modelled. So is the `shift`."""
    return value * np.exp(shift) if logged else value + shift


@cache
def covariance_key(first: str, second: str) -> str:
    """Where Cov(first, second | readings) is kept in `Values`. Measurements calibrated apart have none."""
    return derived_key("`".join(sorted([first, second])))


def kinks_of(column: Column) -> list[Expression]:
    return list(dict.fromkeys(kink for factor in column.measured for kink in factor.kinks(column.measurements)))


def count_nodes(column: Column) -> int:
    """How many times the column is evaluated for one patient."""
    return math.prod(
        (len(kinks) + 1) * _LEGENDRE_NODES[len(column.measurements)] if kinks else len(_hermite_for(column)[0])
        for kinks in _kinks_by_level(column)
    )


def expected_value(column: Column, values: Values) -> Value:
    """E[f(X) | readings] = ∫ f(x) φ(x; X̂, Var(X | readings)) dx, for the column's measured factors f: (patients,)."""
    root = _cholesky(column.measurements, values)
    inputs = {name: values[name] for factor in column.measured for name in factor.variables}
    shape = np.broadcast_shapes(*map(np.shape, [*inputs.values(), *root.values()]))
    inputs = {name: np.broadcast_to(value, shape).ravel() for name, value in inputs.items()}
    root = {position: np.broadcast_to(value, shape).ravel() for position, value in root.items()}
    result = np.empty(math.prod(shape))
    kinks = _kinks_by_level(column)
    step = max(1, _CHUNK // count_nodes(column))
    with np.errstate(all="ignore"):
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            result[part] = _integrate(
                column,
                kinks,
                {name: value[part] for name, value in inputs.items()},
                {position: value[part] for position, value in root.items()},
            )
    return result.reshape(shape)


def _integrate(
    column: Column, kinks: list[list[Expression]], values: Values, root: dict[tuple[int, int], Value]
) -> Value:
    """Integrate over X = mean + root · t, giving each standard normal t a new first axis in turn."""
    names, means = column.measurements, dict(values)
    weights: Value = np.ones_like(values[names[0]])
    for level, name in enumerate(names):
        if kinks[level]:
            zeros = [_zero(kink, values, name, root[level, level], column.logged) for kink in kinks[level]]
            nodes, mass = _piecewise([np.broadcast_to(zero, weights.shape) for zero in zeros], len(names))
        else:
            nodes, mass = (each.reshape(-1, *[1] * weights.ndim) for each in _hermite_for(column))
        weights = weights * mass
        for later, moved in enumerate(names[level:], start=level):
            values[moved] = shifted(values[moved], root[later, level] * nodes, logged=moved in column.logged)

    terms = multiply(column.measured, values) * weights
    defined = np.isfinite(terms)
    for pole in (pole for factor in column.measured for pole in factor.poles(names)):
        defined &= pole(values) * pole(means) > 0  # an integral across a pole has no value
    if defined.all():
        return _total(terms) / _total(weights)
    covered = _total(weights * defined)
    return np.where(covered > 1 - _NEGLIGIBLE, _total(np.where(defined, terms, 0.0)) / covered, np.nan)


def _zero(kink: Expression, values: Values, name: str, sd: Value, logged: Sequence[str]) -> Value:
    """How many `sd` from its value a measurement makes the kink 0, which is linear in it or in its log."""
    here, there = kink(values), kink(values | {name: shifted(values[name], sd, logged=name in logged)})
    share = here / (here - there)
    return np.log1p(share * np.expm1(sd)) / sd if name in logged and kink.degree([name]) <= 1 else share


def _total(terms: Floats) -> Value:
    """Over the nodes, in an order that does not depend on how many patients there are."""
    return np.ascontiguousarray(terms.reshape(-1, terms.shape[-1]).T).sum(axis=1)


def _piecewise(zeros: list[Floats], dimensions: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre between the zeros. Gauss-Hermite would put a jump at the nearest node instead."""
    cuts = np.sort(np.clip(np.nan_to_num(zeros), -_REACH, _REACH), axis=0)
    edges = np.concatenate([np.full_like(cuts[:1], -_REACH), cuts, np.full_like(cuts[:1], _REACH)])
    half = np.diff(edges, axis=0) / 2
    unit_nodes, unit_mass = (each.reshape(-1, *[1] * half.ndim) for each in _legendre(_LEGENDRE_NODES[dimensions]))
    nodes = edges[:-1] + half * (1 + unit_nodes)
    mass = half * unit_mass * np.exp(-nodes * nodes / 2) / math.sqrt(2 * math.pi)
    return nodes.reshape(-1, *half.shape[1:]), mass.reshape(-1, *half.shape[1:])


def _kinks_by_level(column: Column) -> list[list[Expression]]:
    """A kink's place is known once the last of its measurements is reached."""
    levels: list[list[Expression]] = [[] for _ in column.measurements]
    for kink in kinks_of(column):
        levels[max(level for level, name in enumerate(column.measurements) if name in kink.variables)].append(kink)
    return levels


def _cholesky(names: Sequence[str], values: Values) -> dict[tuple[int, int], Value]:
    """The lower triangular root, elementwise over patients, and tolerant of a measurement without error."""
    root: dict[tuple[int, int], Value] = {}
    for row, first in enumerate(names):
        for place, second in enumerate(names[: row + 1]):
            rest = values.get(covariance_key(first, second), 0.0)
            rest = rest - sum(root[row, k] * root[place, k] for k in range(place))
            if place == row:
                root[row, place] = np.sqrt(np.maximum(rest, 0.0))
            else:
                root[row, place] = rest / np.where(root[place, place] > 0, root[place, place], np.inf)
    return root


def _hermite_for(column: Column) -> tuple[Floats, Floats]:
    # k nodes are exact up to degree 2k - 1.
    return _hermite(int(min((column.degree + 2) / 2, _HERMITE_NODES[len(column.measurements)])))


@cache
def _hermite(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)
