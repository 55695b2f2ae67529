"""exp, log and log1p in vector arithmetic, within 2 units in the last place for every float64.

LLVM's own would call the C library once for each lane.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

# log 2 as a sum. The first part has 32 bits, so its product with an exponent is exact.
_LOG_TWO_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_TWO_LOW = float(Decimal(2).ln() - Decimal(_LOG_TWO_HIGH))
_MANTISSA_BITS = 52
_ROUNDER = 1.5 * 2.0**52  # Adding this rounds to a whole number, which then stands in the last bits.
# Taylor's series, to where the next term is below 2^-57 on the reduced range.
_EXP_SERIES = [1 / math.factorial(power) for power in range(2, 14)]
_ATANH_SERIES = [2 / power for power in range(3, 23, 2)]
_SMALLEST_NORMAL, _SUBNORMAL_SHIFT = 2.0**-1022, 54


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _multiply_add(code: Any, a: Any, b: Any, c: Any) -> str:
    return code.intrinsic("fmuladd", a, b, c)


def _polynomial(code: Any, coefficients: Sequence[float], x: str, square: str) -> str:
    """By pairs of terms, which halves the chain of steps that wait for one another."""
    *lower, total = (
        _multiply_add(code, x, b, a) for a, b in zip(coefficients[::2], coefficients[1::2], strict=True)
    )
    for pair in reversed(lower):
        total = _multiply_add(code, total, square, pair)
    return total


def exp(code: Any, x: str) -> str:
    """2^n exp(r), with |r| at most log(2) / 2."""
    # Beyond these the result is 0 or infinite anyway. A NaN fails both tests, and stays.
    x = code.select(code.binary("fcmp olt", x, -746.0), -746.0, x)
    x = code.select(code.binary("fcmp ogt", x, 710.0), 710.0, x)
    rounded = _multiply_add(code, x, 1 / math.log(2), _ROUNDER)
    n = code.binary("fsub", rounded, _ROUNDER)
    r = _multiply_add(code, n, -_LOG_TWO_LOW, _multiply_add(code, n, -_LOG_TWO_HIGH, x))
    square = code.binary("fmul", r, r)
    result = code.binary(
        "fadd", _multiply_add(code, _polynomial(code, _EXP_SERIES, r, square), square, r), 1.0
    )
    # 2^n in two halves, since it may be no normal number itself. Each takes half of twice the bias.
    biased = code.binary(
        "sub", code.cast("bitcast", rounded, "double", "i64"), _bits(_ROUNDER) - 2 * 1023, "i64"
    )
    half = code.binary("lshr", biased, 1, "i64")
    for exponent in half, code.binary("sub", biased, half, "i64"):
        power = code.cast("bitcast", code.binary("shl", exponent, _MANTISSA_BITS, "i64"), "i64", "double")
        result = code.binary("fmul", result, power)
    return result


def log(code: Any, x: str, extra: str | None = None) -> str:
    """k log 2 + log(1 + f), with 1 + f between sqrt(1/2) and sqrt(2), plus a tiny `extra`."""
    is_subnormal = code.binary("fcmp olt", x, _SMALLEST_NORMAL)
    normal = code.select(is_subnormal, code.binary("fmul", x, 2.0**_SUBNORMAL_SHIFT), x)
    bits = code.cast("bitcast", normal, "double", "i64")
    biased = code.binary(
        "lshr", code.binary("add", bits, _bits(1) - _bits(0.5**0.5), "i64"), _MANTISSA_BITS, "i64"
    )
    mantissa = code.binary(
        "sub",
        code.binary("add", bits, _bits(1), "i64"),
        code.binary("shl", biased, _MANTISSA_BITS, "i64"),
        "i64",
    )
    f = code.binary("fsub", code.cast("bitcast", mantissa, "i64", "double"), 1.0)
    # AVX2 cannot convert 64-bit integers, so the exponent is placed in a float's last bits instead.
    k = code.cast("bitcast", code.binary("or", biased, _bits(2.0**52), "i64"), "i64", "double")
    k = code.binary("fsub", k, code.select(is_subnormal, 2.0**52 + 1023 + _SUBNORMAL_SHIFT, 2.0**52 + 1023))
    # log(1 + f) = 2 atanh(s) = f - s (f - series), where the small second term takes all the rounding.
    s = code.binary("fdiv", f, code.binary("fadd", f, 2.0))
    square = code.binary("fmul", s, s)
    series = _polynomial(code, _ATANH_SERIES, square, code.binary("fmul", square, square))
    low = (
        code.binary("fmul", k, _LOG_TWO_LOW) if extra is None else _multiply_add(code, k, _LOG_TWO_LOW, extra)
    )
    small = _multiply_add(
        code, s, _multiply_add(code, series, square, code.put(f"fneg {code.typed(f)}")), low
    )
    result = _multiply_add(code, k, _LOG_TWO_HIGH, code.binary("fadd", f, small))
    result = code.select(code.binary("fcmp olt", x, np.inf), result, x)
    return code.select(
        code.binary("fcmp ogt", x, 0.0), result, code.select(code.binary("fcmp oeq", x, 0.0), -np.inf, np.nan)
    )


def log1p(code: Any, x: str) -> str:
    """What 1 + x loses by rounding changes its logarithm by that loss over 1 + x."""
    total = code.binary("fadd", x, 1.0)
    return log(
        code, total, code.binary("fdiv", code.binary("fsub", x, code.binary("fsub", total, 1.0)), total)
    )
