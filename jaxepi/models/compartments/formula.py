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
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
_FUNCTIONS |= {"min": "minimum", "max": "maximum"}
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
                f"Cannot read the formula '{source}'. It may hold names, numbers, brackets, + - * / ** "
                f"and the functions {', '.join(_FUNCTIONS)}."
            ) from fault

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if callable(self.source):
            return self.source(**{name: values[name] for name in self.names})
        return _evaluate(self._tree, values)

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


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return math.pi if name == "pi" else values[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, values))
        case ast.BinOp(op=op, left=left, right=right):
            return _OPERATORS[type(op)](_evaluate(left, values), _evaluate(right, values))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            inputs = [_evaluate(argument, values) for argument in arguments]
            # NumPy where it serves, so that checking a user's values compiles nothing.
            library = jnp if any(isinstance(value, jax.Array) for value in inputs) else np
            return getattr(library, _FUNCTIONS[name])(*inputs)
