import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from simulated_epidemics import START, as_table, serial_weights

import jaxepi
from jaxepi.cli.main import main
from jaxepi.models.renewal import cori
from jaxepi.models.series.intervals import gamma_weights

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/renewal.json").read_text())
IMPORTED = np.array(REFERENCE["imported"], dtype=float)
CASES = IMPORTED + REFERENCE["local"]
FIGURES = ["mean", "sd", "lower", "median", "upper"]


def estimate(cases=CASES, **options):
    return jaxepi.rt(as_table(new_cases=cases), method="cori", **options)


def assert_matches(daily, name, **tolerance):
    expected = pd.DataFrame(REFERENCE["cori"][name])
    np.testing.assert_array_equal((daily["date"] - pd.Timestamp(START)).dt.days + 1, expected["day"])
    np.testing.assert_allclose(daily[FIGURES], expected[FIGURES], **(tolerance or {"atol": 1e-8, "rtol": 0}))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("default", {}),
        ("long_interval", {"si_mean": 12.4, "si_sd": 3}),
        ("one_day", {"si_mean": 4.2, "si_sd": 2, "window": 1, "prior_mean": 2, "prior_sd": 1.5}),
        ("weights", {"si_weights": [0, 0.233, 0.359, 0.198, 0.103, 0.053, 0.05]}),
    ],
)
def test_it_equals_epiestim(name, options):
    assert_matches(estimate(**options).daily, name)


def test_it_equals_epiestim_with_imported_cases():
    counts = jaxepi.read(as_table(cases=CASES, imported=IMPORTED), counts="new", imported_column="imported")
    assert_matches(jaxepi.rt(counts, method="cori", si_mean=2.6, si_sd=1.5).daily, "imported")


def test_an_uncertain_interval_is_close_to_epiestims_sample():
    daily = estimate(si_mean=5.8, si_mean_se=0.8, si_sd=3, si_sd_se=0.4).daily
    assert_matches(daily, "uncertain", rtol=0.1)  # EpiEstim samples, and we match the mixture's moments
    assert (daily["sd"] > estimate(si_mean=5.8, si_sd=3).daily["sd"]).all()


@given(st.floats(1.5, 12), st.floats(0.5, 6))
def test_weights_are_those_of_a_shifted_gamma(mean, sd):
    np.testing.assert_allclose(gamma_weights(mean, sd, 30), serial_weights(30, mean, sd), atol=2e-4)


def test_mortality_is_the_conjugate_posterior():
    deaths = np.random.default_rng(0).poisson(1.0, len(CASES))
    table = as_table(new_cases=CASES, new_deaths=deaths)
    last = jaxepi.mortality(table, method="cori", prior_mean=0.1, prior_sd=0.05).daily.iloc[-1]
    exposure = np.convolve(CASES, gamma_weights(21, 7, 45))[38:45].sum()
    posterior = stats.gamma(4 + deaths[-7:].sum(), scale=1 / (40 + exposure))
    np.testing.assert_allclose(last[["lower", "upper"]].astype(float), posterior.interval(0.95))


def test_the_posterior_is_differentiable():
    def last_mean(cases):
        shape, rate = cori.posterior(cases, cases, np.ones(45), gamma_weights(5.8, 4.5, 45), 7, (1.0, 0.2))
        return shape[-1] / rate[-1]

    nudge = 1e-4 * np.eye(45)[35]
    expected = (last_mean(CASES + nudge) - last_mean(CASES - nudge)) / 2e-4
    assert jax.grad(last_mean)(CASES)[35] == pytest.approx(expected)


def test_a_lag_moves_only_the_dates():
    plain, lagged = estimate().daily, estimate(lag=4).daily
    assert (plain["date"] - lagged["date"] == pd.Timedelta(days=4)).all()
    assert plain["mean"].equals(lagged["mean"]) and (lagged["report_date"] == plain["date"]).all()


def test_missing_days_are_not_zeros():
    cases = np.full(80, 100.0)
    cases[[60, 61, 70]] = np.nan
    np.testing.assert_allclose(estimate(cases).daily["mean"][-25:], 1, atol=0.01)


def test_windows_without_cases_are_flagged_as_mostly_prior():
    flags = estimate(np.r_[np.zeros(15), CASES]).daily["mostly_prior"]
    assert flags[:8].all() and not flags[-20:].any()


def test_all_zero_and_short_series_get_a_status():
    result = estimate(np.array([CASES, 0 * CASES, np.r_[np.full(40, np.nan), CASES[-5:]]]))
    assert list(result.places["status"]) == ["converged", "too_little_data", "too_little_data"]
    assert "No cases" in result.places["message"][1] and "too short" in result.places["message"][2]
    assert set(result.daily["place"]) == {"p000"}


def test_weekly_counts_are_refused():
    with pytest.raises(jaxepi.InputError, match="needs daily counts"):
        jaxepi.rt(as_table(new_cases=CASES)[::7], method="cori")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--si-weights", "0,0.6,-0.1,0.5"], "must not be negative"),
        (["--si-weights", "0,0.5,0.2"], "must sum to 1"),
        (["--si-weights", "0.5,0.3,0.2"], "put a 0 in front"),
        (["--si-weights", "0,1"], "more than 1 day"),
        (["--si-weights", "0,half"], "expected numbers"),
        (["--si-weights", "0,0.5,0.5", "--si-mean", "3"], "not both"),
        (["--si-mean", "1"], "more than 1 day"),
        (["--si-mean", "nan"], "more than 1 day"),
        (["--si-sd", "0"], "more than 0 days"),
        (["--window", "0"], "window must be"),
        (["--forecast", "35"], "from 0 to 28"),
        (["--level", "95"], "between 0 and 1"),
        (["--prior-sd", "-1"], "must be positive"),
    ],
)
def test_a_bad_option_exits_with_a_message(arguments, message, tmp_path, capsys):
    assert main(["rt", "example", "--out", str(tmp_path), *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_command_writes_what_the_call_returns(tmp_path):
    as_table(new_cases=CASES).to_csv(tmp_path / "cases.csv", index=False)
    options = ["--method", "cori", "--si-mean", "12.4", "--si-sd", "3", "--out", str(tmp_path / "out")]
    assert main(["rt", str(tmp_path / "cases.csv"), *options]) == 0
    assert_matches(jaxepi.load(tmp_path / "out").daily, "long_interval")
