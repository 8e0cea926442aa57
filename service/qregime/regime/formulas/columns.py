"""The columns of a design matrix: terms, with each category spelt out as indicators of its levels."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TypeAlias

from qregime.regime.base.arrays import Value, Values, derived_key
from qregime.regime.formulas.bases import Basis
from qregime.regime.formulas.categories import Levels, coded
from qregime.regime.formulas.expression import Expression
from qregime.regime.formulas.terms import Term


@dataclass(frozen=True)
class Indicator:
    """1 for patients at one level of a factor or treatment, else 0."""

    variable: str
    code: int
    level: str
    shown_as: str = ""
    """For a variable that the spec does not declare."""

    @cached_property
    def label(self) -> str:
        return f"{self.shown_as or _shown(Expression.variable(self.variable))}[{self.level}]"

    @cached_property
    def key(self) -> str:
        return derived_key(self.variable + self.label if self.shown_as else self.label)

    @property
    def variables(self) -> tuple[str, ...]:
        return () if self.shown_as else (self.variable,)

    def __call__(self, values: Values) -> Value:
        return (values[self.variable] == self.code) + 0.0 * values[self.variable]  # unknown where the code is


Factor: TypeAlias = Expression | Indicator


@dataclass(frozen=True)
class Column:
    """A product of factors, split by whether they involve a measurement."""

    name: str
    exact: tuple[Factor, ...]
    measured: tuple[Expression, ...]
    measurements: tuple[str, ...]
    logged: tuple[str, ...]
    """Those of them whose logs are modelled."""
    degree: float
    """As a polynomial in the measurements, as they are modelled; infinite if it is none."""

    @classmethod
    def of(cls, factors: Sequence[Factor], measurements: Collection[str], logged: Collection[str] = ()) -> "Column":
        measured = tuple(each for each in factors if isinstance(each, Expression) and each.degree(measurements))
        used = tuple(name for name in measurements if any(name in each.variables for each in measured))
        logged = tuple(name for name in used if name in logged)
        return cls(
            name=":".join(map(_shown, factors)) or "Intercept",
            exact=tuple(each for each in factors if each not in measured),
            measured=measured,
            measurements=used,
            logged=logged,
            degree=sum(each.degree(used, logged) for each in measured),
        )

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return (*self.exact, *self.measured)

    @cached_property
    def key(self) -> str:
        """Where it is kept in `Values`, if it has been worked out before."""
        return (
            self.factors[0].key if len(self.factors) == 1 else derived_key(":".join(each.key for each in self.factors))
        )

    @cached_property
    def may_be_undefined(self) -> bool:
        """Whether it is more than a variable, which has been checked, times indicators."""
        numbers = [each for each in self.factors if isinstance(each, Expression)]
        return len(numbers) > 1 or any(not each.is_variable for each in numbers)

    def __call__(self, values: Values) -> Value:
        """Its value with each measurement at the given value."""
        return multiply(self.factors, values)


def _shown(factor: Factor) -> str:
    """A name keeps its backticks only where it could be mistaken for another term."""
    plain = isinstance(factor, Expression) and factor.is_variable and not re.search(r"[:(\[]", factor.key)
    return factor.key if plain else factor.label


INTERCEPT = Column.of((), ())


def multiply(factors: Sequence[Factor], values: Values) -> Value:
    result = None
    for factor in factors:
        value = values[factor.key] if factor.key in values else factor(values)
        result = value if result is None else result * value
    return 1.0 if result is None else result


def variables_of(columns: Iterable[Column]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for column in columns for each in column.factors for name in each.variables))


def indicators(variable: str, levels: Levels) -> list[Indicator]:
    return [Indicator(variable, code, level) for code, level in enumerate(levels[variable])]


@dataclass(frozen=True)
class Coding:
    """How one stage turns terms into columns."""

    categories: Mapping[str, Sequence[Indicator]]
    """For each factor and treatment, the levels that the stage's patients have. The first is the base."""
    treatments: Collection[str]
    measurements: Collection[str]
    logged: Collection[str]
    levels: Levels
    constants: Mapping[str, Sequence[float]]
    """Of each `Basis`, by its label."""

    def count(self, terms: Sequence[Term]) -> int:
        return sum(math.prod(map(len, choices)) for choices in self._choices(terms))

    def expand(self, terms: Sequence[Term]) -> tuple[Column, ...]:
        return tuple(
            Column.of(each, self.measurements, self.logged)
            for choices in self._choices(terms)
            for each in product(*choices)
        )

    def _choices(self, terms: Sequence[Term]) -> Iterator[list[Sequence[Factor]]]:
        """For each term, the factors that stand for each of its parts.

        As in R, a factor loses its base level only where the rest of the term is in the model already: `x + x:sex`
        has one more slope, and `x:sex` alone has a slope for each sex. A reference treatment always goes.
        """
        for position, term in enumerate(terms):
            choices: list[Sequence[Factor]] = []
            for factor in term:
                if factor.key in self.categories:
                    levels = self.categories[factor.key]
                    has_margin = any(self._spans(each, set(term) - {factor}) for each in terms[:position])
                    has_reference = factor.key in self.treatments and levels[0].code == 0
                    choices.append(levels[1:] if has_margin or has_reference else levels)
                elif isinstance(factor, Basis):
                    choices.append(factor.columns(coded(factor.argument, self.levels), self.constants[factor.label]))
                else:
                    choices.append([coded(factor, self.levels)])
            yield choices

    def _spans(self, term: Term, rest: set[Expression]) -> bool:
        extras = (factor.key for factor in set(term) - rest)
        return rest <= set(term) and all(key in self.categories and key not in self.treatments for key in extras)
