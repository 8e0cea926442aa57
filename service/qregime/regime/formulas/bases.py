"""R's `poly`, `ns` and `scale`: terms whose columns depend on the patients of the fit.

The fit settles a few *constants* for each. They are stored, and make its columns plain expressions.
"""

import ast
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numpy.polynomial import Polynomial

from qregime.regime.base.arrays import Floats, derived_key
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.labels import NUMBER
from qregime.regime.formulas.expression import POSITIVE_CUBE, Expression

_ARGUMENTS = {"poly": ("degree", "raw"), "ns": ("df", "knots", "Boundary.knots"), "scale": ()}
_USAGE = {
    "poly": "poly(x, 2) or poly(x, 2, raw = TRUE)",
    "ns": "ns(x, df = 3), or ns(x, knots = c(1, 2)) with any Boundary.knots = c(0, 3)",
    "scale": "scale(x), or I(x - 50) to centre it alone",
}
BASES = tuple(_ARGUMENTS)
_WIDEST = 10


@dataclass(frozen=True)
class Basis(Expression):
    function: str = field(compare=False)
    argument: Expression = field(compare=False)
    width: int = field(compare=False)
    """Its number of columns."""
    raw: bool = field(compare=False)
    knots: tuple[float, ...] = field(compare=False)
    boundary: tuple[float, ...] = field(compare=False)

    def constants(self, x: Floats) -> tuple[float, ...]:
        """From its argument's known values. `scale`: the mean and SD. `ns`: every knot. `poly`: the α and squared norms
        of the recurrence P₍ₖ₊₁₎ = (x − αₖ) Pₖ − (normₖ / norm₍ₖ₋₁₎) P₍ₖ₋₁₎."""
        if self.raw:
            return ()
        if len(np.unique(x)) <= self.width:
            return (np.nan,)
        if self.function == "scale":
            return float(x.mean()), float(x.std(ddof=1))
        if self.function == "ns":
            low, high = self.boundary or (x.min(), x.max())
            inside = x[(low <= x) & (x <= high)]
            inner = self.knots or np.quantile(inside if len(inside) else x, np.arange(1, self.width) / self.width)
            return tuple(map(float, (low, *inner, high)))
        before, last, alphas, norms = np.zeros(len(x)), np.ones(len(x)), [], [float(len(x))]
        for _ in range(self.width):
            alphas.append(float(x @ last**2 / norms[-1]))
            before, last = last, (x - alphas[-1]) * last - norms[-1] / norms[max(len(norms) - 2, 0)] * before
            norms.append(float(last @ last))
        return (*alphas, *norms)

    def accepts(self, constants: Sequence[float]) -> bool:
        size = {"scale": 2, "ns": self.width + 1, "poly": 0 if self.raw else 2 * self.width + 1}[self.function]
        if len(constants) != size or not (np.abs(constants) < 1e200).all():
            return False
        if self.function == "ns":
            return (
                bool((np.diff(constants) > 1e-9 * (constants[-1] - constants[0])).all())
                and constants[-1] > constants[0]
            )
        return all(each > 0 for each in constants[self.width :])

    def columns(self, argument: Expression, constants: Sequence[float]) -> list[Expression]:
        """`argument` is its own, ready for patients' codes."""
        make = {"scale": _scaled, "ns": _natural_spline, "poly": _orthogonal}[self.function]
        trees = (
            [_power(argument.tree, at + 1) for at in range(self.width)]
            if self.raw
            else list(make(argument.tree, constants))
        )
        labels = [self.label + f"[{at + 1}]" * (self.function != "scale") for at in range(self.width)]
        return [
            Expression(label, derived_key(label), self.variables, tree)
            for label, tree in zip(labels, trees, strict=True)
        ]


def parse_basis(tokens: Sequence[str], parse: Callable[[Sequence[str]], Expression], location: str) -> Basis:
    """From the tokens of a whole call."""
    function, (first, *rest) = tokens[0], _split(tokens[2:-1])
    misuse = QregimeError.at("invalid_spec", location, f"Write {_USAGE[function]}, with at most {_WIDEST} columns.")
    given: dict[str, str] = {}
    for position, words in enumerate(rest):
        name, words = (
            (words[0], words[2:])
            if words[1:2] == ["="]
            else ("" if position else "".join(_ARGUMENTS[function][:1]), words)
        )
        if name not in _ARGUMENTS[function] or name in given:
            raise misuse
        given[name] = "".join(words)
    lists = [given.get(name, "").removeprefix("c(").removesuffix(")") for name in ("knots", "Boundary.knots")]
    size = given.get("degree", given.get("df", "1"))
    if (
        not all(re.fullmatch(f"(?:{NUMBER}(?:,{NUMBER})*)?", each) for each in lists)
        or not re.fullmatch("[1-9][0-9]?", size)
        or given.get("raw", "F") not in ("TRUE", "T", "True", "FALSE", "F", "False")
        or {"df", "knots"} <= given.keys()
    ):
        raise misuse
    knots, boundary = (tuple(sorted(map(float, each.split(",")))) if each else () for each in lists)
    if (width := len(knots) + 1 if knots else int(size)) > _WIDEST or len(boundary) not in (0, 2):
        raise misuse
    argument = parse(first)
    options = (
        f", {f'{name}=' * (name != 'degree')}{text.replace(',', ', ')}"
        for name, text in sorted(given.items(), key=lambda pair: _ARGUMENTS[function].index(pair[0]))
    )
    label, tree = f"{function}({argument.label}{''.join(options)})", ast.Call(ast.Name(function), [argument.tree], [])
    raw = given.get("raw", "F")[0] == "T"
    return Basis(label, derived_key(label), argument.variables, tree, function, argument, width, raw, knots, boundary)


def _split(tokens: Sequence[str]) -> list[list[str]]:
    """At the commas that are in no brackets."""
    parts, depth = [list[str]()], 0
    for token in tokens:
        depth += (token == "(") - (token == ")")
        if token == "," and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _scaled(x: ast.expr, constants: Sequence[float]) -> Iterator[ast.expr]:
    yield _combined([(1 / constants[1], _less(x, constants[0]))])


def _orthogonal(x: ast.expr, constants: Sequence[float]) -> Iterator[ast.expr]:
    """Each Pₖ / √normₖ, in powers of x less its mean."""
    alphas, norms = constants[: len(constants) // 2], constants[len(constants) // 2 :]
    before, last, centred = Polynomial([0.0]), Polynomial([1.0]), _less(x, alphas[0])
    for at, alpha in enumerate(alphas):
        before, last = last, Polynomial([alphas[0] - alpha, 1.0]) * last - norms[at] / norms[max(at - 1, 0)] * before
        powers = [ast.Constant(1.0), *(_power(centred, power) for power in range(1, at + 2))]
        yield _combined(list(zip((last.coef / np.sqrt(norms[at + 1])).tolist(), powers, strict=False)))


def _natural_spline(x: ast.expr, knots: Sequence[float]) -> Iterator[ast.expr]:
    """R's basis: the cubic B-splines but the first, rotated so that they are straight at and beyond the outer knots.

    Each is then its first slope times (x − the first knot), plus max(x − k, 0)³ / 6 times its third derivative's jump
    at each knot k.
    """
    from scipy.interpolate import BSpline  # it takes a while to load

    ends = np.array([knots[0], knots[-1]])
    splines = BSpline(np.sort([*knots, *ends.repeat(3)]), np.eye(len(knots) + 2)[:, 1:], 3)
    rotation = np.linalg.qr(splines(ends, 2).T, mode="complete").Q[:, 2:]
    thirds = splines(np.convolve(knots, [0.5, 0.5], "valid"), 3) @ rotation
    jumps = np.diff(thirds, axis=0, prepend=0, append=0) / 6
    cubes = [ast.Call(ast.Name(POSITIVE_CUBE), [_less(x, knot)], []) for knot in knots]
    for slope, own in zip((splines(knots[0], 1) @ rotation).tolist(), jumps.T.tolist(), strict=True):
        yield _combined([(slope, _less(x, knots[0])), *zip(own, cubes, strict=True)])


def _less(x: ast.expr, constant: float) -> ast.expr:
    return ast.BinOp(x, ast.Sub(), ast.Constant(constant))


def _power(x: ast.expr, power: int) -> ast.expr:
    return ast.BinOp(x, ast.Pow(), ast.Constant(float(power)))


def _combined(parts: Sequence[tuple[float, ast.expr]]) -> ast.expr:
    products: list[ast.expr] = [ast.BinOp(ast.Constant(weight), ast.Mult(), part) for weight, part in parts]
    return reduce(lambda left, right: ast.BinOp(left, ast.Add(), right), products)
