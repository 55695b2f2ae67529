import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxepi.batch import map_chunks, workers
from jaxepi.batch.groups import groups_by_length
from jaxepi.runtime import Cancelled, stop_if_cancelled


def test_results_keep_their_order_and_chunks_are_made_only_as_needed():
    made, ahead = [], []

    def chunks():
        for index in range(50):
            made.append(index)
            yield index

    def square(index):
        ahead.append(len(made) - len(ahead))
        return index**2

    with workers() as pool:
        assert pool.map(square, chunks()) == [index**2 for index in range(50)]
        assert max(ahead) <= 2 * pool.size


def test_a_worker_that_maps_again_stays_on_its_thread():
    def threads_used(_):
        return set(map_chunks(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}

    assert all(map_chunks(threads_used, range(3)))


def test_an_interruption_stops_running_work():
    started, ended = threading.Event(), []

    def endless():
        started.set()
        try:
            for _ in range(6000):
                stop_if_cancelled()
                threading.Event().wait(0.01)
        except Cancelled:
            ended.append("cancelled")

    with pytest.raises(KeyboardInterrupt), workers() as pool:
        pool.executor.submit(endless)
        started.wait()
        raise KeyboardInterrupt
    assert ended == ["cancelled"]


@given(st.lists(st.integers(1, 40_000), max_size=60), st.integers(1, 9))
def test_groups_hold_every_series_once_longest_first(lengths, worker_count):
    lengths = np.array(lengths, dtype=int)
    order = [index for group in groups_by_length(lengths, worker_count) for index in group]
    assert sorted(order) == list(range(len(lengths)))
    assert (np.diff(lengths[order]) <= 0).all()


ON_THREE_DEVICES = """
import threading, numpy as np, jaxepi
from jaxepi.compiler import Program
from jaxepi.batch import groups
from jaxepi.batch import map_chunks
from jaxepi.batch import workers

double = Program(lambda x: 2 * x, key="double")
for _ in range(2):  # Compiled, then loaded from disk.
    double = Program(lambda x: 2 * x, key="double")
    with workers() as pool:
        everyone = threading.Barrier(pool.size, timeout=60)
        results = pool.map(lambda i: (everyone.wait(), double(np.float64(i)))[1], range(pool.size))
    assert [float(r) for r in results] == [2.0 * i for i in range(pool.size)]
    assert len({r.device for r in results}) == 3

def step(params, level, effect, y):
    return effect, jaxepi.densities.normal(effect, level, params["sd"]) + jaxepi.densities.normal(y, effect)

model = jaxepi.StateSpaceModel(step, lambda params, row: 0.0, name="walk")
series = list(np.cumsum(np.random.default_rng(0).normal(size=(30, 100)), axis=1))
one_device = model.fit({"sd": 1.0}, series, hessian="differences")
groups._FEWEST_STEPS = 500
spread_out = model.fit({"sd": 1.0}, series, hessian="differences")
np.testing.assert_allclose(spread_out.nll, one_device.nll, rtol=1e-13)
"""


@pytest.mark.slow
def test_work_spreads_over_several_devices_with_the_same_answers():
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    done = subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
