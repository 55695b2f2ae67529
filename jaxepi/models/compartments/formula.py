"""Arithmetic that a user writes as text or as a function. Text is parsed and walked, never executed."""

import ast
import inspect
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, check_choice

FormulaSource = str | float | Callable[..., Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: lambda matrix, vector: (matrix * vector[None]).sum(1),  # Any further axes are lanes.
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
_FUNCTIONS |= {"min": "minimum", "max": "maximum", "total": "sum"}
_MOST_CHARACTERS = 4000


class Formula:
    """A value computed from named values. A function's argument names are the names that it reads."""

    def __init__(self, source: FormulaSource) -> None:
        self.source = source
        if callable(source):
            self.names = frozenset(inspect.signature(source).parameters)
            return
        text = " ".join(str(source).replace("^", "**").split())
        if len(text) > _MOST_CHARACTERS:
            raise InputError(f"A formula is over {_MOST_CHARACTERS} characters: name its parts in `derived`.")
        try:
            self._tree = ast.parse(text, mode="eval").body
            self.names = frozenset(_names_in(self._tree))
        except (SyntaxError, RecursionError) as fault:
            raise InputError(
                f"Cannot read the formula '{source}'. It may hold names, numbers, brackets, + - * / ** @ "
                f"and the functions {', '.join(_FUNCTIONS)}."
            ) from fault

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if callable(self.source):
            return self.source(**{name: values[name] for name in self.names})
        return _evaluate(self._tree, values)

    def at_the_margin(self, values: Mapping[str, Any], actual: Mapping[str, Any]) -> Any:
        """The value, but with every divisor as it is in `actual`."""
        if not callable(self.source):
            return _evaluate(self._tree, values, actual)
        try:
            return getattr(
                found := self({name: _Both(values[name], actual[name]) for name in self.names}),
                "value",
                found,
            )
        except (TypeError, ValueError):  # It does more than arithmetic.
            return self(values)

    def axes(self, known: Mapping[str, int]) -> int:
        """How many axes of groups the value has."""
        return 0 if callable(self.source) else _axes(self._tree, known, self.source)

    def __repr__(self) -> str:
        return repr(self.source)


def _names_in(node: ast.expr) -> set[str]:
    match node:
        case ast.Constant(value=int() | float()):
            return set()
        case ast.Name(id=name):
            return set() if name == "pi" else {name}
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _names_in(operand)
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return _names_in(left) | _names_in(right)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            check_choice("function", name, _FUNCTIONS)
            if len(arguments) == (2 if name in ("min", "max") else 1):
                return set().union(*map(_names_in, arguments))
    raise SyntaxError(ast.dump(node))


def _axes(node: ast.expr, known: Mapping[str, int], source: Any) -> int:
    parts = [
        _axes(part, known, source)
        for part in getattr(node, "args", ast.iter_child_nodes(node))
        if isinstance(part, ast.expr)
    ]
    match node:
        case ast.Name(id=name):
            return known.get(name, 0)
        case ast.BinOp(op=ast.MatMult()) | ast.Call(func=ast.Name(id="total")):
            if parts not in ([2, 1], [1]):
                raise InputError(
                    f"In '{source}', @ needs a matrix and then a value by group, and total a value by group."
                )
            return len(parts) - 1
    return max(parts, default=0)


def _evaluate(node: ast.expr, values: Mapping[str, Any], divisors: Mapping[str, Any] | None = None) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return math.pi if name == "pi" else values[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, values, divisors))
        case ast.BinOp(op=op, left=left, right=right):
            below = divisors if divisors and isinstance(op, ast.Div) else values
            return _OPERATORS[type(op)](_evaluate(left, values, divisors), _evaluate(right, below, divisors))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            inputs = [_evaluate(argument, values, divisors) for argument in arguments]
            # NumPy where it serves, so that checking a user's values compiles nothing.
            library = jnp if any(isinstance(value, jax.Array) for value in inputs) else np
            return getattr(library, _FUNCTIONS[name])(*inputs, *[0] * (name == "total"))


class _Both:
    """Takes a value and its actual counterpart through the arithmetic of a Python function."""

    __array_ufunc__ = None

    def __init__(self, value: Any, actual: Any) -> None:
        self.value, self.actual = value, actual

    def __neg__(self) -> "_Both":
        return _Both(-self.value, -self.actual)


def _for_both(function: Callable[..., Any], is_reflected: bool) -> Callable[..., _Both]:
    def method(self: _Both, other: Any) -> _Both:
        left, right = (self, other if isinstance(other, _Both) else _Both(other, other))[
            :: -1 if is_reflected else 1
        ]
        return _Both(
            function(left.value, right.actual if function is operator.truediv else right.value),
            function(left.actual, right.actual),
        )

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _side in ("", "r"):
        setattr(_Both, f"__{_side}{_name}__", _for_both(getattr(operator, _name), bool(_side)))
