"""From text to an `Expression`: the one grammar of conditions and of what stands inside a formula's functions.

Python's parser sees only placeholders, numbers and operators, and nothing is run.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from qregime.regime.base.errors import QregimeError
from qregime.regime.base.limits import Limits
from qregime.regime.formulas.expression import (
    ARITHMETIC,
    BARE_NAME,
    COMPARISONS,
    FUNCTIONS,
    Expression,
    mean_name,
    operands,
    quoted,
)

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""`[^`]+`|'[^']*'|"[^"]*"|{BARE_NAME}|{_NUMBER}|\*\*|[<>=!]=|%in%|&&|\|\||[-+*/^:()<>,&|!=]|(?P<stray>\S)"""
)
_SYMBOLS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in"}
_WORDS = ("and", "or", "not", "in")

_INSTEAD = {
    **dict.fromkeys(("factor", "as.factor", "C"), "Declare the column under `factors`, and write its name alone."),
    "relevel": "Set a factor's base in `base_levels`, and write its name alone.",
    **dict.fromkeys(("bs", "cr", "rcs", "s"), "The one spline is the natural cubic one: write ns(x, df = 3)."),
    **dict.fromkeys(
        ("poly", "ns", "scale"),
        "poly(), ns() and scale() stand as a formula's terms, and inside nothing else. Write poly(x, 2) for "
        "I(scale(x) ^ 2).",
    ),
}


class _Label(str):
    """Prints as it can be read again: the grammar has no escapes."""

    def __repr__(self) -> str:
        return quoted_label(self)


def quoted_label(label: str) -> str:
    return f'"{label}"' if "'" in label else f"'{label}'"


def is_name(token: str) -> bool:
    return token.startswith("`") or bool(re.fullmatch(BARE_NAME, token))


def tokenise(text: str, location: str, limits: Limits) -> list[str]:
    limits.check("max_formula_length", len(text), location, "characters")
    matches = list(_TOKEN.finditer(text))
    if stray := next((match for match in matches if match["stray"]), None):
        hint = {
            "~": " A formula has no left side here: write only what follows the ~.",
            "'": " The quote is not closed.",
            '"': " The quote is not closed.",
        }
        message = f"Unexpected {stray[0]!r} at character {stray.start() + 1}.{hint.get(stray[0], '')}"
        raise QregimeError.at("invalid_spec", location, message)
    return [match[0] for match in matches]


@lru_cache(maxsize=256)
def parse_condition(text: str, location: str, limits: Limits) -> Expression:
    condition = parse_expression(tokenise(text, location, limits), location, limits)
    if not condition.is_condition:
        message = "This is a number, not a condition. Compare it with something, as in age >= 18."
        raise QregimeError.at("invalid_spec", location, message)
    return condition


def parse_expression(tokens: Sequence[str], location: str, limits: Limits) -> Expression:
    def unreadable(near: str = "") -> QregimeError:
        message = (
            f"Cannot read {' '.join(tokens)!r}{near and f' near {near!r}'}. Write numbers, names, labels in quotes, "
            "+ - * / ^, functions of one argument and single comparisons, joined by `and`, `or` and `not`."
        )
        return QregimeError.at("invalid_spec", location, message)

    leaves: dict[str, ast.expr] = {}
    words, origins = [], []
    for origin, word in _words(tokens, location):
        if isinstance(word, ast.expr):
            leaves[placeholder := f"v{len(leaves)}"] = word
            word = placeholder
        words.append(word)
        origins += [origin] * (len(word) + 1)
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
    except SyntaxError as error:
        raise unreadable(origins[min(error.offset or len(origins), len(origins)) - 1] if origins else "") from None
    except (ValueError, RecursionError, MemoryError):
        raise unreadable() from None

    level, depth = [tree], 0
    while level:
        limits.check("max_formula_depth", depth := depth + 1, location, "levels of nesting")
        level = [operand for node in level for operand in operands(node)]
    if set(_WORDS) & set(words):  # beside these operators, a name that is spelt like one must be told apart
        for leaf in leaves.values():
            if isinstance(leaf, ast.Name) and leaf.id in _WORDS:
                leaf.id = f"`{leaf.id}`"
    tree = _Substitution(leaves).visit(tree)
    if not _allowed(tree):
        raise unreadable()
    return Expression.of(tree)


def _words(tokens: Sequence[str], location: str) -> Iterator[tuple[str, str | ast.expr]]:
    """Each token as Python spells it, or as the leaf that it stands for."""
    at, after_operand, last = 0, False, ""
    while at < len(tokens):
        token, (following, third, fourth) = tokens[at], [*tokens[at + 1 : at + 4], "", "", ""][:3]
        at += 1
        word: str | ast.expr = _SYMBOLS.get(token, token)
        if token == "=":
            raise QregimeError.at("invalid_spec", location, "Unexpected '='. Write == to compare.")
        if token[0] in "'\"":
            word = ast.Constant(_Label(token[1:-1]))
        elif token in _WORDS and (after_operand or last == "not-in" or _negates(token, following, third)):
            pass  # the words are operators only where a name could not stand
        elif token == "c" and last == "in" and following == "(":
            continue
        elif token == "mean" and following == "(":
            if not is_name(third) or fourth != ")":
                raise QregimeError.at("invalid_spec", location, "mean() takes the name of one measurement.")
            word, at = ast.Name(mean_name(third.strip("`"))), at + 3
        elif is_name(token) and following != "(":
            word = ast.Name(quoted(token.strip("`")))
        elif is_name(token) and token not in FUNCTIONS:
            message = f"Unknown function {token!r}. Formulas may call {', '.join(FUNCTIONS)}, mean, poly, ns and scale."
            message = _INSTEAD.get(token, message)
            raise QregimeError.at("invalid_spec", location, message)
        yield token, word
        last = "" if isinstance(word, ast.expr) else "not-in" if word == "not" and after_operand else word
        after_operand = not last or last == ")" or bool(re.fullmatch(_NUMBER, last))


def _negates(token: str, following: str, third: str) -> bool:
    """`not x` does. In `not - 1` and `not in (1, 2)`, it is a column."""
    return (
        token == "not"
        and _starts_operand(following)
        and not (following in ("and", "or", "in") and _starts_operand(third))
    )


def _starts_operand(token: str) -> bool:
    return bool(token) and (token[0] in "'\"(.0123456789" or token == "!" or is_name(token))


class _Substitution(ast.NodeTransformer):
    def __init__(self, leaves: dict[str, ast.expr]) -> None:
        self._leaves = leaves

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._leaves.get(node.id, node)


def _allowed(node: ast.expr) -> bool:
    match node:
        case ast.Compare(left, [ast.In() | ast.NotIn()], [right]):
            members = right.elts if isinstance(right, ast.Tuple) else [right]
            named = isinstance(left, ast.Name)  # or `in` within `in` would spell out to a tree of any size
            return named and bool(members) and all(_is_label(each) or _is_number(each) for each in members)
        case ast.Compare(ast.Name(), [ast.Eq() | ast.NotEq()], [other]) if _is_label(other):
            return True
        case ast.Compare(other, [ast.Eq() | ast.NotEq()], [ast.Name()]) if _is_label(other):
            return True
        case ast.Constant():
            return _is_number(node)
        case ast.Name() | ast.BoolOp() | ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not()):
            known = True
        case ast.Call(ast.Name(function), [_], []):
            known = function in FUNCTIONS
        case ast.BinOp(_, operator):
            known = type(operator) in ARITHMETIC
        case ast.Compare(_, [comparison]):
            known = type(comparison) in COMPARISONS
        case _:
            known = False
    return known and all(map(_allowed, operands(node)))


def _is_label(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_number(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value < 1e300
