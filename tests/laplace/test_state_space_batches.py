"""Many series through one call, and what bad input is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, StateSpaceModel, Status, densities
from jaxepi.batch import groups

START = {"log_walk": -1.0, "log_noise": -1.0}
traces = []


def local_level(params, level, effect, row):
    traces.append(1)
    nll = densities.normal(effect, level, jnp.exp(params["log_walk"]))
    return effect, nll + densities.normal(row["y"], effect, jnp.exp(params["log_noise"]))


MODEL = StateSpaceModel(local_level, lambda params, row: 0.0)


def simulated(count, seed=0):
    rng = np.random.default_rng(seed)
    return [
        {"y": np.cumsum(rng.normal(0, 0.5, n)) + rng.normal(0, 1, n)} for n in rng.integers(60, 200, count)
    ]


def fit(data, **options):
    return MODEL.fit(START, data, hessian="differences", lanes=8, **options)


def test_a_series_does_not_depend_on_its_neighbours(monkeypatch):
    series = simulated(40)
    series[7] = {"y": np.full(50, np.inf)}
    monkeypatch.setattr(groups, "_FEWEST_STEPS", 1000)
    together = fit(series)
    assert together.status[7] == Status.FAILED
    assert "not finite" in together.message[7]
    assert (np.delete(together.status, 7) == Status.CONVERGED).all()
    for index in (0, 8, 39):
        alone = fit(series[index])
        assert alone.nll == pytest.approx(together.nll[index], abs=1e-11)
        np.testing.assert_allclose(alone.effects_se, together[index].effects_se, rtol=1e-8)
        assert np.isnan(together.effects[index, len(alone.effects) :]).all()


def test_padding_adds_nothing_whatever_it_holds():
    series = simulated(3)
    lengths = [len(one["y"]) for one in series]
    padded = np.stack([np.pad(one["y"], (0, 220 - len(one["y"])), constant_values=np.nan) for one in series])
    np.testing.assert_array_equal(fit({"y": padded}, lengths=lengths).nll, fit(series).nll)


def test_new_data_and_a_data_frame_need_no_new_trace():
    fit(simulated(2))
    before = len(traces)
    frame = pd.DataFrame(simulated(1, seed=5)[0])
    assert fit(frame).nll == fit({"y": frame["y"].tolist()}).nll
    assert len(traces) == before


def test_a_parameter_on_a_bound_has_no_standard_error():
    bounded = fit(simulated(1)[0], bounds={"log_noise": (None, -2.0)})
    assert bounded.status == Status.BOUNDARY
    assert "log_noise" in bounded.message
    assert bounded.params["log_noise"] == -2.0
    assert np.isnan(bounded.params_se["log_noise"])
    assert bounded.params_se["log_walk"] > 0


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"y": np.zeros(3), "x": np.zeros(4)}, {}, "all of one length"),
        ({"y": np.zeros(0)}, {}, "no rows"),
        ([], {}, "no series"),
        ({"y": np.array(["a"])}, {}, "must be numbers"),
        ([{"y": np.zeros(3)}, {"x": np.zeros(3)}], {}, "same columns"),
        ({"y": np.zeros((2, 5))}, {"lengths": [5, 6]}, "from 1 to 5"),
        ({"y": np.zeros(5)}, {"effects": np.zeros(4)}, "for every row"),
        ({"y": np.zeros(5)}, {"fixed": ["log_wlak"]}, "Did you mean 'log_walk'"),
        ({"y": np.zeros(5)}, {"bounds": {"log_walk": (1, 0)}}, "above its upper bound"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda params, state, effect, row: (effect, jnp.ones(2) * effect), "must be a scalar"),
        (lambda params, state, effect, row: ((effect, effect), effect), "it began as"),
        (lambda params, state, effect, row: effect**2, "must return a pair"),
    ],
)
def test_a_malformed_step_is_named(step, message):
    with pytest.raises(InputError, match=message):
        StateSpaceModel(step, lambda params, row: 0.0).fit(START, np.zeros(4))


def test_the_marginal_nll_lowers_for_cuda():
    function = jax.jit(jax.value_and_grad(MODEL.marginal_nll))
    assert jax.export.export(function, platforms=["cuda"])(START, simulated(1)[0]).platforms == ("cuda",)
