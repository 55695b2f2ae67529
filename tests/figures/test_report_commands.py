"""The pages of rt, mortality and growth, against the tables that they are made from."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.analyses.shared.result import result_of
from jaxepi.tables.counts import place_table


def figures(text):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,.]*", text)]


def readout(page, chart):
    return page.locator("#charts .readout").nth(chart).text_content()


@pytest.mark.parametrize("command", ["rt", "mortality"])
def test_ratios_and_their_counts_keep_their_own_dates(open_report, command):
    result = getattr(jaxepi, command)("example", method="cori", lag=3, level=0.9)
    page = open_report(result)
    county, state = page.text_content("#place-name").split(", ")
    daily = result.daily[(result.daily["county"] == county) & (result.daily["state"] == state)]
    day, estimate = readout(page, 0).split(": ")
    row = daily.set_index("date").loc[pd.Timestamp(day)]
    assert figures(estimate) == pytest.approx(row[["median", "lower", "upper"]].tolist(), rel=0.006, abs=6e-5)
    reported = daily.set_index("report_date")["observed"][pd.Timestamp(day)]
    assert readout(page, 1) == f"{day}: {reported:,.0f} reported"
    assert "90% interval" in page.text_content("#places thead")
    assert "Simulated" in page.text_content("#about")


def test_growth_shows_its_regression_and_groups(open_report):
    counts = jaxepi.read("example")
    covariates = place_table(counts, {"side": np.resize(["<b>left", "right"], len(counts.places))})
    result = jaxepi.growth(counts, method="spline", covariates=covariates, group="side")
    page = open_report(result)
    county, state = page.text_content("#place-name").split(", ")
    day, estimate = readout(page, 0).split(": ")
    row = (
        result.daily.set_index(["county", "state", "date"]).sort_index().loc[county, state, pd.Timestamp(day)]
    )
    expected = row["growth"] + 1.96 * row["growth_se"] * np.array([0, -1, 1])
    assert figures(estimate) == pytest.approx(expected, abs=1e-4)
    assert page.locator("#groups h3").all_text_contents() == ["<b>left", "right"]
    assert page.locator("#regression tbody tr").count() == len(result.regression)
    assert "<b>left" in page.text_content("#comparisons")


def weekly_result():
    """Simulated: Rt is 1.5, 10 cases a day are fitted, and week k reports 70 + k. B is mostly prior."""
    day = np.arange(28)
    one = pd.DataFrame(
        {
            "date": pd.date_range("2021-01-03", periods=28),
            "median": 1.5,
            "lower": 1.2,
            "upper": 2.0,
            "fitted": 10.0,
            "observed": np.where(day % 7 == 6, 71 + day // 7, np.nan),
        }
    )
    quantiles = {"quantile": [0.025, 0.25, 0.5, 0.75, 0.975], "value": [40, 60, 80, 100, 1500]}
    tables = {
        "places": pd.DataFrame({"place": ["A", "B"], "status": "converged", "message": "", "total": [2, 1]}),
        "daily": pd.concat([one.assign(place=name, mostly_prior=name == "B") for name in "AB"]),
        "forecast": pd.DataFrame(
            {"place": "A", "week_ending": pd.Timestamp("2021-02-06"), "weeks_ahead": 1, **quantiles}
        ),
    }
    result = result_of("rt", tables, options={})
    result.run.update(place_columns=["place"], period_days=7)
    return result


def test_weekly_counts_and_forecast(open_report):
    page = open_report(weekly_result())
    assert readout(page, 1) == "30 Jan 2021: 74 reported, fitted 70.0"
    assert readout(page, 2) == "Week ending 6 Feb 2021: 80 (40 to 1,500)"
    forecast = page.locator(".u-over").nth(2)
    forecast.hover(position={"x": 1, "y": 20})
    page.wait_for_selector("text=Week ending 9 Jan 2021: 71 reported")
    page.press("#date", "ArrowLeft")
    cells = page.locator("#places tbody tr").first.locator("td").all_text_contents()
    assert cells == ["A", "1.50", "1.20 to 2.00", "73", "converged"]


def test_an_estimate_that_is_mostly_prior_colours_nothing(open_report):
    page = open_report(weekly_result(), address="#place=B")
    assert page.locator("#tiles .hatched").all_text_contents() == ["B"]
    assert page.text_content("#headline").startswith("1 place with an estimate.")
    assert readout(page, 0) == "30 Jan 2021: 1.50 (1.20 to 2.00), mostly prior"
    assert page.locator("#charts canvas").count() == 2
