"""The term algebra of R's formulas: `+`, `-`, `:`, `*`, `^` and brackets.

Formula libraries expand a formula whole, and `a*b*c*…` doubles with each factor. Expanding here lets the limit on
terms be checked before every product. The tests hold the result equal to formulaic's.
"""

import re
from collections.abc import Iterable
from functools import lru_cache, partial
from itertools import accumulate
from typing import TypeAlias

from qregime.regime.base.errors import QregimeError
from qregime.regime.base.limits import Limits
from qregime.regime.formulas.bases import BASES, parse_basis
from qregime.regime.formulas.expression import Expression
from qregime.regime.formulas.syntax import is_name, parse_expression, tokenise

Term: TypeAlias = tuple[Expression, ...]
"""A product of factors. The empty product is the intercept."""

_PACKAGE = re.compile(r"\b(?:splines|stats)::(ns|poly)(?=\()")
_NO_INTERCEPT = "The intercept cannot be removed: leave out the - 1 or 0 +. A factor's levels are set against its base."
_NESTING = {"(": 1, ")": -1}


@lru_cache(maxsize=64)  # an analyst refits the same few formulas
def parse_formula(text: str, location: str, limits: Limits) -> tuple[Term, ...]:
    """The intercept, then main effects, then interactions, each in the order written."""
    return with_intercept(_Parser(_PACKAGE.sub(r"\1", text).strip().removeprefix("~"), location, limits).formula())


def with_intercept(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(sorted(_distinct([(), *terms]), key=len))


def formula_text(terms: Iterable[Term]) -> str:
    return " + ".join(":".join(factor.label for factor in term) for term in terms if term) or "1"


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[Expression], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first.values())


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, location: str, limits: Limits) -> None:
        self._location = location
        self._limits = limits
        self._tokens = tokenise(text, location, limits)
        self._depths = [0, *accumulate(_NESTING.get(token, 0) for token in self._tokens)]
        limits.check("max_formula_depth", max(self._depths), location, "levels of nesting")
        if self._depths[-1] or min(self._depths) < 0:
            raise self._error("The brackets do not match.")
        self._position = 0

    def formula(self) -> list[Term]:
        terms = self._sum()
        if self._next:
            raise self._unexpected()
        return terms

    def _sum(self) -> list[Term]:
        terms = self._crossing()
        while sign := self._take("+", "-"):
            operand = self._crossing()
            if sign == "+":
                terms = self._union(terms, operand)
            elif () in operand:
                raise self._error(_NO_INTERCEPT)
            else:
                removed = set(map(frozenset, operand))
                terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def _crossing(self) -> list[Term]:
        terms = self._interaction()
        while self._take("*"):
            operand = self._interaction()
            terms = self._union(terms, operand, self._product(terms, operand))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._power()
        while self._take(":"):
            terms = self._product(terms, self._power())
        return terms

    def _power(self) -> list[Term]:
        """(a + b + c) ^ 2 is every term and pair. R takes x ^ 2 for x, which is never what was meant."""
        terms = base = self._atom()
        if self._next in ("^", "**") and len(base) > 1:
            self._position += 1
            if not re.fullmatch("[1-9]", order := self._take(self._next)):
                raise self._error("A power of terms needs a whole number from 1 to 9, as in (a + b + c) ^ 2.")
            for _ in range(int(order) - 1):
                terms = self._union(terms, *(self._product([each], base) for each in terms))
        return terms

    def _atom(self) -> list[Term]:
        if self._take("1"):
            return [()]
        if self._take("("):
            terms = self._sum()
            if not self._take(")"):
                raise self._unexpected()
            return terms
        start, token = self._position, self._next
        if not is_name(token):
            raise self._unexpected()
        self._position += 1
        if self._next != "(":
            return [(Expression.variable(token.strip("`")),)]
        self._position = self._depths.index(self._depths[start], start + 2)
        if token == "not":
            raise self._error("Put a condition inside I(…), as in I(not x).")
        parse = partial(parse_expression, location=self._location, limits=self._limits)
        call = self._tokens[start : self._position]
        return [(parse_basis(call, parse, self._location) if token in BASES else parse(call),)]

    def _union(self, *parts: list[Term]) -> list[Term]:
        terms = _distinct(term for part in parts for term in part)
        self._limits.check("max_terms", len(terms), self._location, "terms after expansion")
        return terms

    def _product(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._limits.check("max_terms", len(left) * len(right), self._location, "terms after expansion")
        return _distinct(first + second for first in left for second in right)

    @property
    def _next(self) -> str:
        return self._tokens[self._position] if self._position < len(self._tokens) else ""

    def _take(self, *tokens: str) -> str:
        if (token := self._next) not in tokens:
            return ""
        self._position += 1
        return token

    def _unexpected(self) -> QregimeError:
        if not self._next:
            return self._error("The formula ends where a term should follow. Write 1 for an intercept alone.")
        if self._next == "0":
            return self._error(_NO_INTERCEPT)
        if re.fullmatch(r"0?\.\d+", self._next):
            return self._error(
                "A number is no term. For an intercept alone, as in a randomised stage's `propensity`, write 1."
            )
        return self._error(
            f"Unexpected {self._next!r}. Join terms with + - : or *, put arithmetic inside I(…), as in I(x ^ 2), "
            "and put a name with spaces in backticks."
        )

    def _error(self, message: str) -> QregimeError:
        return QregimeError.at("invalid_spec", self._location, message)
