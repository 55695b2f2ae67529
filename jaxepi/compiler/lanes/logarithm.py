"""A float64 logarithm in plain arithmetic. XLA's own calls the C library once for each lane on the CPU."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

_MANTISSA_BITS = np.uint64(52)
_ONE = np.float64(1).view(np.uint64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_SERIES_TERMS = 10


def log(x: Any, less_one: Any = None) -> Any:
    """Within three units in the last place. `less_one` is x - 1, where the caller has it without rounding."""
    # x = 2^exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, np.uint64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (biased << _MANTISSA_BITS) + _ONE, np.float64)
    # AVX2 cannot convert 64-bit integers, so the exponent is placed in a float's last bits instead.
    exponent = lax.bitcast_convert_type(biased | _TWO_TO_52, np.float64) - (2.0**52 + 1023)
    excess = mantissa - 1 if less_one is None else jnp.where(exponent == 0, less_one, mantissa - 1)
    # log(mantissa) = 2 atanh(excess / (2 + excess)), by its series.
    inverse = 1 / (2 + excess)
    square = (excess * inverse) ** 2
    series: Any = 2 / (2 * _SERIES_TERMS - 1)
    for term in reversed(range(_SERIES_TERMS - 1)):
        series = series * square + 2 / (2 * term + 1)
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), exponent * math.log(2) + excess * (inverse * series), special)


def log1p(x: Any) -> Any:
    return log(1 + x, x)
