"""The county figures, drawn from a made-up result so that every plotted value is known."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from matplotlib.cbook import is_math_text

import jaxepi
from jaxepi import InputError, Result
from jaxepi.figures import style
from jaxepi.figures.county import PLOTS
from jaxepi.figures.places import one_place, some_places

DAYS = 40
AWKWARD = r"_A $\nonsense$ name"
PLACES = pd.DataFrame(
    [
        ("Elm", "North", "98001", "converged", "", 2000.0, 100),
        ("Elm", "South", "98003", "regularised", "", 500.0, 300),
        (AWKWARD, "South", "", "converged", "", 1000.0, 10),
        ("Tiny", "North", "98005", "too_little_data", "Only 3 cases.", 9000.0, 0),
    ],
    columns=["county", "state", "fips", "status", "message", "population", "daily_cases"],
)


def made_up(places=PLACES, names=("county", "state", "fips")):
    """Cases rise by `daily_cases` a day, with no report on day 20. Small places have no deaths."""
    day = np.arange(DAYS)
    tables = []
    for _, place in places[places["daily_cases"] > 0].iterrows():
        cases = place["daily_cases"] * (1.0 + day)
        with_deaths = 1.0 if place["daily_cases"] >= 100 else np.nan
        columns = {name: place[name] for name in names} | {"date": pd.date_range("2020-04-01", periods=DAYS)}
        columns |= {"cases": np.where(day == 20, np.nan, cases), "deaths": day * with_deaths}
        columns |= {"fitted_cases": cases, "fitted_deaths": (day + 1) * with_deaths}
        columns |= {"log_beta": -np.log(1 + day), "log_mu": -7 * with_deaths}
        errors = ["log_beta_se", "log_mu_se", "log_fitted_cases_se", "log_fitted_deaths_se"]
        tables.append(pd.DataFrame(columns | dict.fromkeys(errors, 0.25)))
    summary = places.assign(median_beta=0.05, median_mu=0.001)
    run = {"place_columns": list(names), "credit": "Simulated at $1 a $place."}
    return Result("fit", {"places": summary, "daily": pd.concat(tables, ignore_index=True)}, run)


def line(panel, label):
    (found,) = [each for each in panel.lines if each.get_label().startswith(label)]
    return np.asarray(found.get_ydata(), dtype=float)


@pytest.mark.parametrize("kind", PLOTS)
def test_every_kind_shows_in_a_notebook_whatever_the_name(kind):
    before = dict(matplotlib.rcParams.items())
    figure = jaxepi.plot(made_up(), kind, place=f"{AWKWARD}, South")
    assert figure._repr_png_().startswith(b"\x89PNG")
    legends = [text.get_text() for legend in figure.legends for text in legend.get_texts()]
    assert any("nonsense" in text for text in [figure.get_suptitle(), *legends])
    assert "Simulated at" in figure.get_supxlabel()
    assert dict(matplotlib.rcParams.items()) == before


def test_figures_do_not_load_pyplot():
    script = (
        "import sys, jaxepi.figures.county, jaxepi.figures.plot; print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@given(st.text(alphabet="$\\_a^{ ", max_size=8))
def test_an_escaped_name_is_neither_a_formula_nor_hidden(name):
    assert not is_math_text(style.escape(name))
    assert not style.escape(name).startswith("_")


def test_diagnostic_bands_are_normal_intervals_on_the_log_scale():
    figure = jaxepi.plot(made_up(), level=0.9)
    assert figure.get_suptitle() == "Elm, South (regularised)"
    beta = figure.axes[2]
    np.testing.assert_allclose(line(beta, "Estimate"), 1 / (1 + np.arange(DAYS)))
    outline = beta.collections[0].get_paths()[0].vertices[:, 1]
    expected = [np.exp(-1.644854 * 0.25) / DAYS, np.exp(1.644854 * 0.25)]
    np.testing.assert_allclose([outline.min(), outline.max()], expected, rtol=1e-6)


def test_prevalence_averages_across_a_missing_day():
    cases, *_ = jaxepi.plot(made_up(), "prevalence", place="98001").axes
    average = line(cases, "11-day average")
    assert np.isnan(average[:6]).all() and np.isnan(average[-5:]).all()
    np.testing.assert_allclose(average[6:-5], 100)


def test_the_data_of_a_place_without_an_estimate_can_be_drawn():
    result = made_up(PLACES.assign(status="too_little_data"))
    assert jaxepi.plot(result, "prevalence").get_suptitle() == "Elm, South"
    with pytest.raises(InputError, match="None of the 4 places has an estimate"):
        jaxepi.plot(result, "rates")


def test_cases_per_1000_takes_populations_from_the_result_or_the_argument():
    (panel,) = jaxepi.plot(made_up(), "cases_per_1000").axes
    assert line(panel, "Elm, North")[-1] == pytest.approx(1000 * 100 * DAYS / 2000)
    given_instead = pd.DataFrame({"fips": ["98003", "98001"], "population": [1e5, 1e4]})
    (panel,) = jaxepi.plot(made_up(), "cases_per_1000", population=given_instead).axes
    assert len(panel.lines) == 2
    assert "No population for _A" in panel.get_title(loc="left")
    assert line(panel, "Elm, South")[-1] == pytest.approx(1000 * 300 * DAYS / 1e5)
    with pytest.raises(InputError, match="no populations"):
        jaxepi.plot(made_up(PLACES.drop(columns="population")), "cases_per_1000")


def test_rates_have_the_containment_line_and_a_doubling_axis():
    figure = jaxepi.plot(made_up(), "rates")
    figure.draw_without_rendering()
    beta = figure.axes[0]
    assert line(beta, "Containment")[0] == 0.018
    (doubling,) = beta.child_axes
    at_seven_days = doubling.transData.transform((0, 7))[1]
    assert at_seven_days == pytest.approx(beta.transData.transform((0, np.log(2) / 7))[1])


def test_a_whole_state_is_drawn_with_a_legend_that_fits():
    many = PLACES.iloc[[0] * 40].assign(county=[f"Place {index}" for index in range(40)], fips="")
    figure = jaxepi.plot(made_up(many.reset_index(drop=True)), "rates", place="North")
    figure.draw_without_rendering()
    assert len(figure.axes[1].lines) == 40
    assert figure.legends[0].get_texts()[-1].get_text() == "8 more"
    assert figure.legends[0].get_window_extent().height < figure.bbox.height


def test_places_are_picked_by_name_and_size():
    result = made_up()
    assert [place.position for place in some_places(result, None, most=2)] == [1, 0]
    assert [place.label for place in some_places(result, "North")] == ["Elm, North"]
    assert one_place(result, "elm, north").rows()["cases"].max() == 100 * DAYS


def test_one_series_needs_no_name():
    result = made_up(PLACES.iloc[:1, 3:], names=())
    assert len(one_place(result, None).rows()) == DAYS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "rate"}, "Did you mean 'rates'"),
        ({"places": "Elm"}, "Did you mean 'place'"),
        ({"place": "Elm"}, "matches 2 places"),
        ({"place": "Tinny"}, "Did you mean 'Tiny'"),
        ({"place": "Tiny"}, "no estimate to draw. Only 3 cases"),
        ({"place": []}, "at least one place"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests_get_a_clear_message(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxepi.plot(made_up(), **arguments)


def test_plot_asks_for_a_result():
    with pytest.raises(InputError, match=r"jaxepi\.load"):
        jaxepi.plot("results")
