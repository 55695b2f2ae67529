"""Parameters that series share, against the same panel written as one `Model`."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxepi import InputError, Model, StateSpaceModel, Status, densities

SERIES, STEPS = 5, 40
START = {"level": 2.0, "log_sd": -1.0, "slope": 0.0}


def cost(p, previous, x, y):
    process = densities.normal(x, jnp.tanh(p["slope"]) * previous, jnp.exp(p["log_sd"]))
    return process + densities.poisson(y, jnp.exp(p["level"] + x))


model = StateSpaceModel(lambda p, previous, x, y: (x, cost(p, previous, x, y)), lambda p, _: 0.0)


def simulated():
    random = np.random.default_rng(0)
    x = random.normal(0, 0.4, (SERIES, STEPS))
    for t in range(1, STEPS):
        x[:, t] += 0.6 * x[:, t - 1]
    return 1.0 * random.poisson(np.exp(np.linspace(1.5, 3, SERIES)[:, None] + x))


@pytest.fixture(scope="module")
def fit():
    return model.fit(START, list(simulated()), shared=["log_sd", "slope"])


def test_it_equals_one_joint_model(fit):
    def nll(p, y):
        return cost(
            p | {"level": p["level"][:, None]}, jnp.pad(p["x"], ((0, 0), (1, 0)))[:, :-1], p["x"], y
        ).sum()

    whole = Model(nll, random="x").fit(
        START | {"level": np.full(SERIES, 2.0), "x": np.zeros((SERIES, STEPS))}, simulated()
    )
    assert (fit.status == Status.CONVERGED).all()
    assert_allclose([fit.nll.sum(), fit.aic], [whole.nll, whole.aic], rtol=1e-9)
    for name in START:
        assert_allclose(fit.params[name], whole.params[name], atol=1e-5)
        assert_allclose(fit.params_se[name], whole.params_se[name], rtol=1e-4)
    assert_allclose(fit.effects, whole.effects["x"], atol=1e-5)
    assert_allclose(fit.effects_se, whole.effects_se["x"], rtol=1e-4)


def test_a_bad_series_has_no_say(fit):
    more = model.fit(START, [np.full(STEPS, -1.0), *simulated()], shared=["log_sd", "slope"])
    assert more.status.tolist() == [Status.FAILED, *[Status.CONVERGED] * SERIES]
    assert_allclose(more.params_se["slope"][1:], fit.params_se["slope"], rtol=1e-4)


def test_sharing_can_be_tested_and_one_series_is_not_refitted_alone(fit):
    apart = model.fit(START, list(simulated()))
    test = apart.likelihood_ratio_test(fit)
    assert (test.df, test.statistic) == (8, pytest.approx(2 * (fit.nll.sum() - apart.nll.sum())))
    with pytest.raises(InputError, match="shares log_sd, slope"):
        fit[0].profile("level")
    with pytest.raises(InputError, match="Did you mean 'slope'"):
        model.fit(START, list(simulated()), shared=["slopes"])
