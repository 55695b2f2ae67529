"""Unrolled loops against `lax.scan` of the same step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from random_programs import EXACT, SMOOTH, random_step

from jaxepi.compiler.lanes import lane_loop, logarithm

SEEDS = 2  # Each compiles for seconds. Raise it after a change to the lanes.
MATRIX = np.array([[0.0, 1.0, -2.0], [0.5, 0.0, 3.0], [1.0, -1.0, 0.25]])
STEPS = {
    "algebra": lambda c, x, y: (
        MATRIX @ x / (2 + c**2) - (x * y - y * x) + (-x) ** 3 * 0.1 - 4 * y + x / y**-2
    ),
    "rearranging": lambda c, x, y: (
        jnp.pad(x[::-2], (1, 0)) + jnp.outer(x, y).T.reshape(-1)[1::3] + jnp.roll(c, 1)
    ),
    "constant indices": lambda c, x, y: x[np.array([2, 2, 0])].at[1].add(y[0]) + jnp.diag(jnp.outer(c, y)),
    "data indices": lambda c, x, y: c[(y > 0).sum() % 3] + jnp.sort(x) + jnp.cumsum(y),
    "branches": lambda c, x, y: (
        jnp.where(y > 0, jnp.log(jnp.abs(y)), jnp.maximum(x, c)) + lax.cond(y[0] > 0, jnp.sin, jnp.cos, x)
    ),
    "special functions": lambda c, x, y: (
        jax.nn.softplus(x) + jax.scipy.special.gammaln(1 + c**2) + jax.nn.softmax(y)
    ),
    "logarithms": lambda c, x, y: (
        jnp.log(jnp.exp(200 * y)) / 200 + jnp.log1p(jnp.exp(30 * x)) / 30 + jnp.log1p(-(jnp.tanh(c) ** 2))
    ),
    "linear algebra": lambda c, x, y: (
        jnp.linalg.solve(MATRIX + jnp.diag(5 + c**2), x) + jnp.einsum("i,ij,j->", x, MATRIX, y)
    ),
    "derivatives": lambda c, x, y: jax.hessian(lambda x: jnp.logaddexp(x[0] * x[1], c[2]) + x[2] ** 2)(x) @ y,
}


def assert_loop_equals_jit(body, constants, first, inputs, *, reverse, rtol, atol):
    lengths = np.array([5, 1, 6, 0])
    last, outputs = jax.jit(lambda *args: lane_loop(body, *args, reverse=reverse))(
        constants, first, inputs, lengths
    )
    step = jax.jit(body)
    for lane, length in enumerate(lengths):
        carry = first[:, lane]
        for time in reversed(range(length)) if reverse else range(length):
            carry, expected = step(constants[:, lane], carry, inputs[time, :, lane])
            np.testing.assert_allclose(outputs[time, ..., lane], expected, rtol=rtol, atol=atol)
        np.testing.assert_allclose(last[:, lane], carry, rtol=rtol, atol=atol)


SHAPES = (3, 4), (3, 4), (7, 3, 4)


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_equals_scan_on_each_lane(name):
    rng = np.random.default_rng(len(name))

    def body(constant, carry, row):
        output = STEPS[name](constant, carry, row)
        return jnp.tanh(output), output

    arrays = [rng.normal(size=shape) for shape in SHAPES]
    assert_loop_equals_jit(body, *arrays, reverse=len(name) % 2 == 0, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_programs_on_whole_numbers_are_exact(seed):
    rng = np.random.default_rng(seed)
    arrays = [1.0 * rng.choice([48, -48, 0, *range(-99, 99, 7)], shape) for shape in SHAPES]
    assert_loop_equals_jit(random_step(seed, EXACT), *arrays, reverse=seed % 2, rtol=0, atol=0)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_smooth_programs_agree_to_rounding(seed):
    rng = np.random.default_rng(seed)
    arrays = [rng.normal(size=shape) for shape in SHAPES]
    assert_loop_equals_jit(random_step(seed, SMOOTH), *arrays, reverse=seed % 2, rtol=1e-10, atol=1e-11)


def test_a_number_over_itself_is_one():
    numbers = np.arange(1.0, 201).reshape(-1, 4)
    outputs = lane_loop(lambda _, c, x: (c, x[0] / x[1]), (), (), (numbers, numbers), np.full(4, 50))[1]
    assert (outputs == 1).all()


def test_the_vector_logarithm_is_as_good_as_numpys():
    rng = np.random.default_rng(0)
    special = [0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 2.3e-308, 1.7e308]
    small = rng.choice([-1, 1], 5000) * 10 ** rng.uniform(-20, 0, 5000)
    x = np.concatenate([special, small, 1 + small, 10 ** rng.uniform(-300, 300, 5000)])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(logarithm.log)(x), np.log(x), rtol=7e-16)
        np.testing.assert_allclose(jax.jit(logarithm.log1p)(x), np.log1p(x), rtol=7e-16)
