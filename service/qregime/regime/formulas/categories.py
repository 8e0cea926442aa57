"""Comparisons of a category with labels, as in `site == 'north'` or `a1 in (1, 2)`."""

import ast
import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

from qregime.regime.base.labels import code_of
from qregime.regime.formulas.expression import Expression, nodes, unquoted

Levels: TypeAlias = Mapping[str, tuple[str, ...]]
"""The labels of each factor and treatment, the base or reference first. A patient's code is a position in them."""


def compared(expression: Expression) -> Iterator[tuple[str, str | float]]:
    """Each variable that is tested for equality with a constant, and that constant."""
    return ((unquoted(name), value) for _, name, value in _equalities(expression.tree))


def used_as_numbers(expression: Expression) -> set[str]:
    """The variables that stand anywhere else."""
    tested = {id(name) for _, name, _ in _equalities(expression.tree)}
    return {unquoted(node) for node in nodes(expression.tree) if isinstance(node, ast.Name) and id(node) not in tested}


def coded(expression: Expression, levels: Levels) -> Expression:
    """With each label replaced by its code, which is what `Values` holds."""
    if not any(name in levels for name, _ in compared(expression)):
        return expression
    tree = copy.deepcopy(expression.tree)
    for node, name, value in list(_equalities(tree)):
        if unquoted(name) in levels:
            node.left, node.comparators = name, [ast.Constant(code_of(value, levels[unquoted(name)]))]
    return replace(expression, tree=tree)


def _equalities(tree: ast.expr) -> Iterator[tuple[ast.Compare, ast.Name, str | float]]:
    for node in nodes(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            for name, other in ((node.left, node.comparators[0]), (node.comparators[0], node.left)):
                match name, other:
                    case ast.Name(), ast.Constant(str() | int() | float() as value):
                        yield node, name, value
                    case ast.Name(), ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
                        yield node, name, -value
