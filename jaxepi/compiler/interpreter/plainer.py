"""Elementwise primitives of newer JAX releases, written in the older ones."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def horner(coefficients: Any, x: Array) -> Array:
    """The lowest power comes first."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _of_half_turns(function: Callable[[Array], Array], x: Array, **_: Any) -> Array:
    whole = jnp.round(x)
    return function(math.pi * (x - whole)) * jnp.where(whole == 2 * jnp.floor(whole / 2), 1.0, -1.0)


# Each takes the operation's arguments and parameters.
PLAINER: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c, **_: a * b + c),
    "cospi": partial(_of_half_turns, jnp.cos),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *coefficients, **_: horner(coefficients, x),
    "sinpi": partial(_of_half_turns, jnp.sin),
}


def plainer(equation: Any) -> Any:
    function = partial(PLAINER[equation.primitive.name], **equation.params)
    return jax.make_jaxpr(function)(*(variable.aval for variable in equation.invars))
