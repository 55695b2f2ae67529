"""A real browser, and results with known, simulated figures."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.analyses.shared.result import result_of

BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
COUNTIES = [
    ("Cook", "Illinois", "17031", "converged", ""),
    ("Lake", "Illinois", "17097", "boundary", "sigma_mu is held at its floor."),
    ("Lake", "Ohio", "39085", "converged", ""),
    ("Doña Ana", "New Mexico", "35013", "converged", ""),
    ("New York City", "New York", "", "converged", ""),
    ("Joplin", "Missouri", "", "converged", ""),
    ("Ponce", "Puerto Rico", "72113", "converged", ""),
    ("Loving", "Texas", "48301", "too_little_data", "Only 2 cases."),
]


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        pytest.skip("needs chromium on PATH (on Debian: apt-get install chromium)")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=executable, args=BROWSER_FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture
def open_report(browser, tmp_path):
    """Opens a result's report. Any console message, script error, dialog or request fails the test."""
    faults, pages = [], []

    def open_page(result, *, width=1400, address="", prelude=""):
        url = jaxepi.report(result, tmp_path / f"report-{len(pages)}.html").as_uri()
        # Far west of UTC, where a date read as local time would slip by a day.
        page = browser.new_page(viewport={"width": width, "height": 900}, timezone_id="Pacific/Honolulu")
        pages.append(page)
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append("dialog"), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        if prelude:
            page.add_init_script(prelude)
        page.goto(url + address)
        page.wait_for_selector('main[aria-busy="false"], #failure:not([hidden])')
        assert faults == []
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


@pytest.fixture(scope="session")
def simulated_fit():
    """Makes a fit of 30 days from 2020-03-01 in which place i has beta = 0.02 (i + 1) 2^(-day / 29).

    Its cases are 1000 (8 - i) + day. Place 2 has no deaths, and places without an estimate have only data.
    """

    def make(rows=COUNTIES, columns=("county", "state", "fips"), **run):
        places = pd.DataFrame(rows, columns=[*columns, "status", "message"])
        place, day = np.divmod(np.arange(30 * len(places)), 30)
        fitted = np.where(places["status"].isin(["too_little_data", "failed"]), np.nan, 1.0)[place]
        with_deaths = np.where(place == 2, np.nan, 1.0)
        cases = 1000.0 * np.maximum(8 - place, 0) + day
        daily = places[list(columns)].take(place).reset_index(drop=True)
        daily = daily.assign(
            date=pd.Timestamp("2020-03-01") + pd.to_timedelta(day, "D"),
            log_beta=fitted * np.log(0.02 * (place + 1) * 2 ** (-day / 29)),
            log_beta_se=fitted * 0.1,
            log_mu=fitted * with_deaths * np.log(0.0005),
            log_mu_se=fitted * with_deaths * 0.2,
            fitted_cases=fitted * cases,
            fitted_deaths=fitted * with_deaths * (day + 1),
            log_fitted_cases_se=fitted * 0.05,
            log_fitted_deaths_se=fitted * with_deaths * 0.05,
            cases=cases,
            deaths=with_deaths * day,
        )
        result = result_of("fit", {"places": places, "daily": daily}, options={"form": "published"})
        result.run.update(place_columns=list(columns), credit="Simulated figures.", period_days=1)
        result.run.update(run)
        return result

    return make
