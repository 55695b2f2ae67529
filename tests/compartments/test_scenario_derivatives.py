import numpy as np
import pytest
from seaihrd_by_scipy import DEFAULTS, OUTCOMES, solve

import jaxepi

VALUES = DEFAULTS | {"delta": 0.8, "p_ca": 0.1, "V": 0.05}


def by_parameter(table, column="derivative"):
    return table.pivot(index="parameter", columns="outcome", values=column)


def assert_matches_differences(derivatives, values, outcomes_at, rtol=1e-5):
    """Derivatives that are truly zero are judged against an elasticity of 1e-7."""
    level = np.abs(outcomes_at(values))
    for name, value in values.items():
        step = 1e-4 * value
        expected = (
            (outcomes_at(values | {name: value + step}) - outcomes_at(values | {name: value - step}))
            / step
            / 2
        )
        gap = np.abs(derivatives.loc[name].to_numpy() - expected)
        assert (gap <= rtol * np.abs(expected) + 1e-7 * level / value).all(), (name, gap, expected)


def test_all_parameters_and_dates_against_differences_of_scipy():
    lockdown = {"start": 20.0, "end": 41.5, "delta": 0.3}
    values = VALUES | {f"lockdown.{key}": value for key, value in lockdown.items()}

    def by_scipy(v):
        changes = [(v["lockdown.start"], {"delta": v["lockdown.delta"]}), (v["lockdown.end"], {})]
        return solve({name: v[name] for name in DEFAULTS}, changes, days=150)[0]

    result = jaxepi.scenario(set=VALUES, interventions={"lockdown": lockdown}, days=150)
    derivatives = by_parameter(result.sensitivities)
    assert set(derivatives.index) == set(values)
    assert_matches_differences(derivatives[OUTCOMES], values, by_scipy)
    elasticity = by_parameter(result.sensitivities, "elasticity").dead_percent["t2"]
    assert elasticity == pytest.approx(derivatives.dead_percent["t2"] * 3.1 / result.outcomes.dead_percent[0])


@pytest.mark.parametrize(
    ("days", "start", "peak_day"), [(200, 30.5, 30.5), (25, 10.5, 25), (200, 150, None), (100, 120, None)]
)
def test_peaks_at_a_kink_or_the_horizon_and_late_interventions(days, start, peak_day):
    values = {"beta": 0.5, "gamma": 0.2, "mu": 1e-3, "imports": 2, "stop.start": start, "stop.duration": 300}
    values["stop.delta"] = 0.1 if days != 25 else 0.7
    names = ["susceptible_percent", "peak_infectious_per_million", "peak_day"]

    def run(values):
        return jaxepi.scenario(model="sir", days=days, interventions={"stop": {"start": 0}}, set=values)

    result = run(values)
    assert peak_day is None or result.outcomes.peak_day[0] == pytest.approx(peak_day)
    derivatives = by_parameter(result.sensitivities)[names]
    assert_matches_differences(derivatives, values, lambda v: run(v).outcomes[names].to_numpy()[0], 1e-4)


@pytest.mark.slow
def test_a_sweep_gives_the_derivatives_of_single_scenarios():
    deltas = [0.3, 0.6, 1.0]
    swept = jaxepi.scenario(sweep={"delta": deltas}, sweep_sensitivities=True).sweep_sensitivities
    single = jaxepi.scenario(scenarios={str(delta): {"delta": delta} for delta in deltas}).sensitivities
    np.testing.assert_allclose(swept.elasticity, single.elasticity, rtol=1e-4, atol=1e-6)
