"""Values that are formulas, by which a model that was edited can be written as text again."""

import ast
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_FUNCTIONS = ("sin", "cos", "sqrt", "exp", "log", "hypot", "arctan2")


class Symbol:
    """A formula as a value. A function that is run on these gives its own text."""

    def __init__(self, node: ast.expr) -> None:
        self.node = node

    def __str__(self) -> str:
        return ast.unparse(self.node)

    @classmethod
    def of(cls, tree: ast.expr, known: Mapping[str, Any]) -> "Symbol":
        """A formula, with other formulas or numbers put in for its names."""

        class Substitution(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.Call:
                return ast.Call(node.func, [self.visit(arg) for arg in node.args], [])

            def visit_Name(self, node: ast.Name) -> ast.expr:
                return _node(known[node.id]) if node.id in known else node

        return cls(Substitution().visit(copy.deepcopy(tree)))

    def _with(self, op: ast.operator, other: Any, *, swap: bool = False) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Symbol):
            adds, scales = isinstance(op, ast.Add | ast.Sub), isinstance(op, ast.Mult)
            if other == 0 and scales:
                return 0.0
            if (other == 1 and scales) or (other == 0 and adds):
                return -self if swap and isinstance(op, ast.Sub) else self
        left, right = (other, self) if swap else (self, other)
        return Symbol(ast.BinOp(_node(left), op, _node(right)))

    __add__ = functools.partialmethod(_with, ast.Add())
    __sub__ = functools.partialmethod(_with, ast.Sub())
    __mul__ = functools.partialmethod(_with, ast.Mult())
    __truediv__ = functools.partialmethod(_with, ast.Div())
    __radd__ = functools.partialmethod(_with, ast.Add(), swap=True)
    __rsub__ = functools.partialmethod(_with, ast.Sub(), swap=True)
    __rmul__ = functools.partialmethod(_with, ast.Mult(), swap=True)
    __rtruediv__ = functools.partialmethod(_with, ast.Div(), swap=True)

    def __neg__(self) -> "Symbol":
        return Symbol(ast.UnaryOp(ast.USub(), self.node))

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        """NumPy computes ``np.cos(symbol)`` as ``symbol.cos()``."""
        if name not in _FUNCTIONS:
            raise AttributeError(name)
        return lambda *rest: Symbol(ast.Call(ast.Name(name), [*map(_node, (self, *rest))], []))


def _node(value: Any) -> ast.expr:
    if isinstance(value, Symbol):
        return value.node
    size = ast.Constant(abs(float(value)))
    return ast.UnaryOp(ast.USub(), size) if value < 0 else size
