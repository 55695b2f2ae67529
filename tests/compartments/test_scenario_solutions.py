import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.special import lambertw
from seaihrd_by_scipy import DEFAULTS, OUTCOMES, solve

import jaxepi

COMPARTMENTS = ["S", "E", "A", "I1", "I2", "H", "R", "D"]


def test_check_table_from_single_scenarios_and_from_a_sweep():
    table = [[0.225543, 0.399184, 5328.31, 39.681], [2.774168, 0.388989, 3914.43, 56.568]]
    table.append([24.192101, 0.303317, 1444.25, 110.331])
    deltas = [1, 0.6, 0.3]
    result = jaxepi.scenario(scenarios={str(d): {"delta": d} for d in deltas}, sweep={"delta": deltas})
    np.testing.assert_allclose(result.outcomes[OUTCOMES], table, rtol=1e-5)
    np.testing.assert_allclose(result.sweep[OUTCOMES][:3], table, rtol=1e-5)
    np.testing.assert_allclose(result.outcomes.deaths, result.outcomes.dead_percent * 325e4)
    np.testing.assert_allclose(result.outcomes.r0, 6.522, rtol=1e-4)
    assert list(result.outcomes.over_capacity) == [True, True, False]


def test_random_parameters_agree_with_scipy():
    generator = np.random.default_rng(0)
    points = pd.DataFrame({k: (v or 0.2) * generator.uniform(0.5, 1.3, 12) for k, v in DEFAULTS.items()})
    expected = [solve(point)[0] for point in points.to_dict("records")]
    np.testing.assert_allclose(jaxepi.scenario(sweep=points).sweep[OUTCOMES], expected, rtol=1e-5)


def test_overlapping_interventions_and_daily_values_agree_with_scipy():
    result = jaxepi.scenario(
        interventions={
            "masks": {"start": 10.5, "end": 120, "delta": 0.6, "p_c": 0.4},
            "lockdown": {"start": 25, "duration": 30.25, "delta": 0.2, "gamma": 0.15},
        }
    )
    masks = {"delta": 0.6, "p_c": 0.4}
    outcomes, daily = solve(
        {}, [(10.5, masks), (25, masks | {"delta": 0.2, "gamma": 0.15}), (55.25, masks), (120, {})]
    )
    np.testing.assert_allclose(result.outcomes[OUTCOMES].iloc[0], outcomes, rtol=1e-8)
    np.testing.assert_allclose(result.daily[COMPARTMENTS][:300], daily[:300], rtol=1e-6)
    assert result.daily.rt[25] < 0.5 * result.daily.rt[24]


def test_a_sweep_times_a_second_wave_that_grows_from_almost_nothing():
    lockdown = {"lockdown": {"start": 5, "end": 450, "delta": 0}}
    result = jaxepi.scenario(interventions=lockdown, sweep={"lockdown.end": [450]})
    assert result.daily.H[450] < 1e-15
    expected = solve({}, [(5, {"delta": 0}), (450, {})])[0]
    np.testing.assert_allclose(result.sweep[OUTCOMES].iloc[0], expected, rtol=1e-4)


def test_stiff_and_senseless_points_leave_their_neighbours_alone():
    alone = jaxepi.scenario(sweep={"sigma": [1 / 3]}).sweep
    points = pd.DataFrame({"sigma": [1 / 3, 20, 1 / 3], "p_a": [0.4, 0.4, 0.99]})
    sweep = jaxepi.scenario(sweep=points).sweep
    assert list(sweep[OUTCOMES].iloc[0]) == list(alone[OUTCOMES].iloc[0])
    np.testing.assert_allclose(sweep[OUTCOMES].iloc[1], solve({"sigma": 20}, method="LSODA")[0], rtol=1e-5)
    assert list(sweep.status) == ["converged", "converged", "failed"]
    assert "p_a + p_h" in sweep.message[2]


@given(delta=st.floats(0, 2), p_c=st.floats(0, 1), immune=st.floats(0, 0.9), t2=st.floats(1.5, 20))
def test_people_are_conserved_and_the_peak_tops_every_day(delta, p_c, immune, t2):
    result = jaxepi.scenario(set={"delta": delta, "p_c": p_c, "V": immune, "t2": t2})
    shares = result.daily[COMPARTMENTS]
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-12)
    assert shares.min().min() >= 0
    assert result.outcomes.peak_hospital_per_million[0] >= result.daily.hospital_per_million.max() * (
        1 - 1e-9
    )


def test_peaks_on_the_edges_of_the_horizon_are_flagged():
    rising = jaxepi.scenario(days=20).outcomes.iloc[0]
    assert rising.peak_at_edge and rising.status == "boundary" and rising.peak_day == pytest.approx(20)
    falling = jaxepi.scenario(interventions={"cure": {"start": 0, "nu": 5, "delta": 0}}).outcomes.iloc[0]
    assert falling.peak_at_edge and falling.peak_day == 0 and "day 0" in falling.message


@pytest.mark.parametrize("beta", [0.25, 0.5, 1.5])
def test_sir_meets_its_final_size_and_peak_equations(beta):
    result = jaxepi.scenario(model="sir", set={"beta": beta, "I0": 1e-3})
    row, r0, s0 = result.outcomes.iloc[0], beta / 0.2, 0.999
    assert row.susceptible_percent / 100 == pytest.approx(
        -lambertw(-r0 * s0 * np.exp(-r0)).real / r0, rel=1e-8
    )
    assert row.peak_infectious_per_million / 1e6 == pytest.approx(1 - (1 + np.log(r0 * s0)) / r0, rel=1e-8)
    assert row.herd_immunity_percent == pytest.approx(100 * (1 - 1 / r0))
    np.testing.assert_allclose(result.daily.rt, r0 * result.daily.S, rtol=1e-10)


@pytest.mark.slow
def test_seir_with_births_settles_at_its_endemic_level_and_imports_add_people():
    endemic = {"births": 0.01, "mu": 0.01}
    result = jaxepi.scenario(model="seir", scenarios={"endemic": endemic, "imports": {"I0": 0, "imports": 3}})
    r0 = 0.5 * (1 / 3) / ((1 / 3 + 0.01) * 0.21)
    assert result.outcomes.r0[0] == pytest.approx(r0)
    assert result.outcomes.susceptible_percent[0] == pytest.approx(100 / r0, rel=1e-3)
    assert result.daily[["S", "E", "I", "R"]].iloc[-1].sum() == pytest.approx(1 + 730 * 3 / 1e6, rel=1e-12)
    assert result.outcomes.susceptible_percent[1] < 12


def test_own_model_of_two_groups_stated_with_functions():
    model = jaxepi.CompartmentModel(
        {
            "S1 -> I1": lambda S1, I1, I2, a, b: S1 * (a * I1 + b * I2),
            "S2 -> I2": "S2 * (b * I1 + 0.2 * I2)",
            "I1 -> R": "I1 / 5",
            "I2 -> R": "I2 / 4",
            "R ->": "drain",
        },
        parameters={"a": 0.8, "b": 0.3, "drain": 0},
        initial={"S2": 0.4, "I1": 1e-9},
        infected=["I1", "I2"],
    )
    outcomes = jaxepi.scenario(model=model, scenarios={"plain": {}, "drained": {"drain": 0.1}}).outcomes
    matrix = np.array([[0.6 * 0.8 * 5, 0.6 * 0.3 * 4], [0.4 * 0.3 * 5, 0.4 * 0.2 * 4]])
    assert outcomes.r0[0] == pytest.approx(np.linalg.eigvals(matrix).max())
    assert outcomes.status[1] == "failed" and "below zero" in outcomes.message[1]
