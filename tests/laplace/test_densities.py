"""The densities against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from jaxepi import InputError, densities
from jaxepi.laplace.stirling import log_gamma

COUNTS = np.array([0.0, 1, 2, 7, 40, 3000])
positive = st.floats(1e-2, 1e3)


@jax.jit
def single_values(a, b):
    return [
        densities.normal(COUNTS, a, b),
        densities.student_t(COUNTS, 1.0, a, b),
        densities.gamma(COUNTS + 1, a, b),
        densities.poisson(COUNTS, a),
        densities.negative_binomial(COUNTS, a, b),
        densities.binomial(COUNTS, 3000, jnp.log(a)),
    ]


@given(positive, positive)
def test_densities_of_single_values(a, b):
    expected = [
        stats.norm.logpdf(COUNTS, a, b),
        stats.t.logpdf(COUNTS, b, 1, a),
        stats.gamma.logpdf(COUNTS + 1, b, scale=a / b),
        stats.poisson.logpmf(COUNTS, a),
        stats.nbinom.logpmf(COUNTS, b, b / (a + b)),
        stats.binom.logpmf(COUNTS, 3000, a / (1 + a)),
    ]
    assert_allclose(single_values(a, b), -np.array(expected), rtol=1e-9, atol=1e-9)


def test_a_huge_size_gives_the_poisson():
    *_, poisson, negative_binomial, _ = single_values(4.0, 1e15)
    assert_allclose(negative_binomial, poisson, rtol=1e-11)


def test_log_gamma_to_the_fourth_derivative():
    x, function = np.array([1e-5, 0.3, 1, 7.9, 8.1, 1e3, 1e30]), log_gamma
    assert_allclose(jax.jit(function)(x), special.gammaln(x), rtol=1e-13, atol=1e-13)
    for order in range(4):
        function = jax.grad(function)
        assert_allclose(jax.jit(jax.vmap(function))(x), special.polygamma(order, x), rtol=1e-10)


def test_zero_inflated_and_hurdle_forms():
    y = np.arange(60)
    count = stats.poisson.pmf(y, 3)

    @jax.jit
    def mass(p_zero):
        forms = densities.zero_inflated, densities.hurdle
        return [jnp.exp(-form(y, p_zero, lambda y: densities.poisson(y, 3.0))) for form in forms]

    for p_zero in (0.0, 0.3, 1.0):
        inflated, hurdle = mass(p_zero)
        assert_allclose(inflated, p_zero * (y == 0) + (1 - p_zero) * count)
        assert_allclose(hurdle, np.where(y == 0, p_zero, (1 - p_zero) * count / (1 - count[0])))


def test_missing_values_and_zero_means_leave_clean_derivatives():
    def nll(mean):
        return densities.if_observed(np.array([np.nan, 0, 6]), lambda y: densities.poisson(y, mean)).sum()

    value, gradient = jax.jit(jax.value_and_grad(nll))(np.array([2.0, 0.0, 3.0]))
    assert_allclose(value, -stats.poisson.logpmf(6, 3))
    assert_allclose(gradient, [0, 1, -1])


def test_densities_of_vectors():
    x = np.random.default_rng(0).normal(size=(2, 30))
    covariance = 0.7 ** abs(np.arange(30)[:, None] - np.arange(30)) * 4 / (1 - 0.7**2)
    expected = -stats.multivariate_normal(cov=covariance).logpdf(x)
    assert_allclose(jax.jit(densities.ar1)(x, 0.7, 2.0), expected)
    assert_allclose(jax.jit(densities.multivariate_normal)(x, 0.0, covariance), expected)
    walk = -stats.norm.logpdf(x[:, 2:] - 2 * x[:, 1:-1] + x[:, :-2], scale=[[1], [3]]).sum(1)
    assert_allclose(jax.jit(lambda x: densities.random_walk(x, np.array([1, 3]), order=2))(x), walk)


def test_gmrf_and_its_derivatives_in_the_weights():
    x = np.random.default_rng(0).normal(size=36)
    differences = sparse.csr_array(np.diff(np.eye(6), axis=0))
    matrices = [sparse.eye_array(36), sparse.kronsum(*[differences.T @ differences] * 2)]
    dense, weights = np.array([matrix.toarray() for matrix in matrices]), np.array([0.3, 2.0])
    covariance = np.linalg.inv(np.tensordot(weights, dense, 1))

    def nll(weights):
        return densities.gmrf(x, matrices, weights)

    value, hessian = jax.jit(lambda weights: (nll(weights), jax.hessian(nll)(weights)))(weights)
    assert_allclose(value, -stats.multivariate_normal(cov=covariance).logpdf(x))
    assert_allclose(hessian, np.einsum("aij,bji->ab", covariance @ dense, covariance @ dense) / 2)
    with pytest.raises(InputError, match="symmetric"):
        densities.gmrf(x, sparse.eye_array(36, k=1))
    with pytest.raises(InputError, match="constant matrices"):
        jax.jit(densities.gmrf)(x, dense[0])


def test_impossible_values_are_infinite_and_impossible_parameters_nan():
    def poisson(y):
        return densities.poisson(y, 2.0)

    @jax.jit
    def values():
        outside = [
            densities.poisson(-0.5, 2.0),
            densities.negative_binomial(-3, 2.0, 5.0),
            densities.binomial(4, 3, 0.0),
            densities.binomial(-1, 3, 0.0),
            densities.gamma(-1.0, 2.0, 3.0),
            densities.gamma(0.0, 2.0, 0.5),
            densities.hurdle(-2, 0.5, poisson),
        ]
        undefined = [
            densities.poisson(0, -5.0),
            densities.negative_binomial(0, -1.0, 3.0),
            densities.negative_binomial(0, 1.0, -3.0),
            densities.gamma(1.0, -2.0, -3.0),
            densities.normal(0.0, 0.0, -1.0),
            densities.student_t(0.0, 0.0, 1.0, -3.0),
            densities.zero_inflated(1, -0.2, poisson),
            densities.hurdle(0, 1.2, poisson),
            densities.ar1(np.ones(3), 1.5),
            densities.multivariate_normal(np.ones(2), 0, np.array([[1, 0], [0.5, 1]])),
            densities.poisson(np.nan, 1.0),
        ]
        return jnp.array(outside), jnp.array(undefined)

    outside, undefined = values()
    assert np.isposinf(outside).all()
    assert np.isnan(undefined).all()
