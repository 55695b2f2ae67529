"""The page of a fit, used as a reader would use it."""

import pandas as pd
import pytest

import jaxepi

MARKUP = '</script><!--<img src=x onerror="alert(1)"><b>$title & co</b>'


def table(page):
    return [row.locator("td").all_text_contents() for row in page.locator("#places tbody tr").all()]


def names(page):
    return page.locator("#places tbody td:first-child").all_text_contents()


def fill(page, fips):
    return page.get_attribute(f'[data-fips="{fips}"]', "fill")


def coloured_pixels(page, chart):
    """How many pixels of a chart have the colours of the line, the band and the data."""
    return (
        page.locator("#charts canvas")
        .nth(chart)
        .evaluate(
            """(canvas) => {
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          const counts = { line: 0, band: 0, data: 0 };
          for (let i = 0; i < data.length; i += 4) {
            const blueness = data[i + 2] - data[i];
            if (blueness > 100) counts[data[i + 3] > 200 ? "line" : "band"]++;
            if (blueness < -100) counts.data++;
          }
          return counts;
        }"""
        )
    )


def test_table_and_charts_show_the_results_figures(open_report, simulated_fit):
    page = open_report(simulated_fit())
    # beta = 0.04, its interval is 0.04 exp(+-1.96 * 0.1), and log 2 / 0.04 = 17.3.
    assert table(page)[3] == [
        "Doña Ana, New Mexico",
        "0.0400",
        "0.0329 to 0.0487",
        "17.3",
        "5,029",
        "29",
        "converged",
    ]
    assert table(page)[7] == ["Loving, Texas", *["\N{EN DASH}"] * 3, "1,029", "29", "too little data"]
    assert page.text_content("#date-shown") == "30 Mar 2020"
    assert page.text_content("#place-name") == "Cook, Illinois"
    readouts = page.locator(".readout").all_text_contents()
    assert readouts[1] == "30 Mar 2020: 0.00050 (0.00034 to 0.00074)"
    assert readouts[2] == "30 Mar 2020: 8,029 reported, fitted 8,030 (7,280 to 8,860)"
    assert min(coloured_pixels(page, 2).values()) > 100
    assert page.text_content("#headline").endswith("above 0.018: 5; wholly below: 1.")
    about = page.text_content("#about")
    assert all(
        text in about for text in ("Simulated figures.", "published", "us-atlas", "Bostock", "Sorokin")
    )


def test_search_sort_filter_and_click(open_report, simulated_fit):
    page = open_report(simulated_fit())
    for query, expected in {
        "lake": ["Lake, Illinois", "Lake, Ohio"],
        "OHIO, lake": ["Lake, Ohio"],
        "dona": ["Doña Ana, New Mexico"],
        "17031": ["Cook, Illinois"],
        "(": [],
    }.items():
        page.fill("#search", query)
        assert names(page) == expected
    assert page.text_content("#count") == "No place matches."

    page.fill("#search", "")
    heading = page.get_by_role("button", name="β")
    heading.click()
    assert names(page)[::7] == ["Ponce, Puerto Rico", "Loving, Texas"]
    heading.click()
    assert names(page)[::7] == ["Cook, Illinois", "Loving, Texas"]
    page.select_option("#status", "boundary")
    assert names(page) == ["Lake, Illinois"]
    page.click("#places tbody td >> nth=2")
    assert page.text_content("#place-name") == "Lake, Illinois"
    assert "sigma_mu is held at its floor." in page.text_content("#place-status")


def test_map_follows_the_date_measure_and_state(open_report, simulated_fit):
    page = open_report(simulated_fit())
    assert page.locator("#shapes path").count() > 3200
    boroughs = {
        page.get_attribute(f'[data-fips="36{code}"]', "data-place")
        for code in ("005", "047", "061", "081", "085")
    }
    assert boroughs == {"4"}
    assert page.get_attribute('[data-fips="72113"]', "data-place") == "6"
    assert fill(page, "48301") == "url(#hatch)"
    assert "Joplin, Missouri" in page.text_content("#unmapped")

    page.fill("#date", "20")
    below_the_line = fill(page, "17031")
    page.press("#date", "Home")
    assert page.text_content("#date-shown") == "1 Mar 2020"
    assert table(page)[0][1] == "0.0200"
    assert (below_the_line, fill(page, "17031")) == ("#cfe2f0", "#fde3b4")

    page.select_option("#measure", index=1)
    assert fill(page, "39085") == "url(#hatch)" != fill(page, "17031")
    page.select_option("#state", label="Illinois")
    assert names(page) == ["Cook, Illinois", "Lake, Illinois"]
    page.hover('[data-fips="17097"]')
    assert page.text_content("#tooltip").startswith("Lake, Illinois\nμ: 0.00050")
    page.click('[data-fips="17097"]')
    assert page.text_content("#place-name") == "Lake, Illinois"


def test_places_without_deaths_or_estimates_show_what_they_have(open_report, simulated_fit):
    page = open_report(simulated_fit(), address="#place=Lake,+Ohio")
    assert page.locator("#charts h3").all_text_contents() == [
        "Growth of total cases, β per day",
        "Total cases",
    ]
    assert "Only 2 cases." in page.text_content("#attention")
    page.locator("#attention").get_by_role("button", name="Loving, Texas").click()
    assert page.locator("#charts h3").all_text_contents() == ["Total cases", "Total deaths"]
    pixels = coloured_pixels(page, 0)
    assert pixels["line"] == 0 < pixels["data"]
    assert page.url.endswith("#place=Loving%2C+Texas")


def test_keyboard_alone_in_a_narrow_window(open_report, simulated_fit):
    page = open_report(simulated_fit(), width=360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    for key in ("Tab", "Enter", *"ponce", "Enter"):
        page.keyboard.press(key)
    assert page.text_content("#place-name") == "Ponce, Puerto Rico"
    assert 0 <= page.locator("#place-name").bounding_box()["y"] < 450
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    assert page.evaluate("document.activeElement.textContent") == "Ponce, Puerto Rico"


@pytest.mark.parametrize("fips", ["17031", ""], ids=["map", "tiles"])
def test_markup_stays_text(open_report, simulated_fit, fips):
    rows = [(MARKUP, "<i>x", fips, "regularised", MARKUP), ("Plain", "<i>x", "", "converged", "")]
    run = {"credit": MARKUP, "notes": [MARKUP], "options": {MARKUP: [MARKUP], "form": MARKUP}}
    page = open_report(simulated_fit(rows, inputs=[{"name": MARKUP, "sha256": "0"}], **run))
    page.hover('[data-place="0"]')
    page.fill("#search", "<img")
    for part in ("#places", "#place-name", "#place-status", "#tooltip", "#attention", "#about", ".scope"):
        assert MARKUP in page.text_content(part)
    assert page.locator("img, b, i").count() == 0


def test_places_without_outlines_get_tiles_and_pages(open_report, simulated_fit):
    # French departments have codes that look like those of US states.
    page = open_report(simulated_fit([(f"{n:02}", "converged", "") for n in range(1, 21)], ["dep"]))
    assert page.locator("#map").count() == 0
    page.click('#tiles [data-place="17"]')
    assert page.text_content("#place-name") == "18"
    page.click("#next")
    assert names(page) == ["16", "17", "18", "19", "20"]
    assert page.is_disabled("#next")


def test_states_are_drawn_as_states(open_report, simulated_fit):
    rows = [("Ohio", "00039", "converged", ""), ("Alabama", "01", "converged", "")]
    page = open_report(simulated_fit(rows, ["state", "fips"]))
    assert page.locator("#shapes path").count() == 52
    assert [page.get_attribute(f'[data-fips="{code}"]', "data-place") for code in ("39", "01")] == ["0", "1"]


def test_a_single_series_has_charts_and_no_table(open_report, simulated_fit):
    page = open_report(simulated_fit([("converged", "")], []))
    assert page.locator("#charts canvas").count() == 4
    assert not page.is_visible("#places") and not page.is_visible("#map")
    page.press("#date", "Home")
    assert page.locator(".readout").first.text_content().startswith("1 Mar 2020: 0.0200")


def test_a_result_with_no_daily_rows(open_report, simulated_fit):
    result = simulated_fit([(name, "failed", "No luck.") for name in "AB"], ["place"])
    result.tables["daily"] = result.daily[:0]
    page = open_report(result)
    assert names(page) == ["A", "B"]
    assert "no curves" in page.text_content("#charts")
    assert "No luck." in page.text_content("#attention")


def test_a_browser_without_native_base64(open_report, simulated_fit):
    page = open_report(simulated_fit(), prelude="delete Uint8Array.fromBase64")
    assert table(page)[3][1] == "0.0400"


def test_a_forecast_shows_its_fan_its_nowcast_and_its_past(open_report):
    weeks = pd.date_range("2024-01-06", periods=12, freq="7D")
    rows = [
        (weeks[week], weeks[seen], 100 - 20 * (week == seen))
        for seen in range(12)
        for week in range(seen + 1)
    ]
    result = jaxepi.forecast(pd.DataFrame(rows, columns=["date", "as_of", "new_cases"]), backtest=2)
    text = open_report(result).locator("#charts").inner_text()
    assert f"80 so far, {result.nowcast['median'].iloc[-1]:.0f} (" in text and "80 reported, forecast" in text
    assert f"Week ending 30 Mar 2024: {result.places['median'][0]:.0f} (" in text


def test_the_map_can_show_the_probability_of_growth(open_report):
    result = jaxepi.rt("example", method="cori")
    page = open_report(result)
    page.select_option("#measure", label="Probability of growth")
    shown = float(page.locator("#places tbody tr").first.locator("td.number").first.inner_text())
    assert shown == pytest.approx(
        result.places.nlargest(1, "total")["probability_above_one"].item(), abs=0.003
    )


def test_newer_areas_are_on_the_map_only_where_they_have_a_place(open_report, simulated_fit):
    rows = [
        ("Capitol", "Connecticut", "09110", "converged", ""),
        ("Chugach", "Alaska", "02063", "converged", ""),
    ]
    page = open_report(simulated_fit(rows))
    assert [
        page.locator(f"#shapes [data-fips='{code}']").count() for code in ("09110", "02063", "09120")
    ] == [1, 1, 0]
