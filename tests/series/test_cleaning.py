import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxepi
from jaxepi.models.series.cleaning import clean_counts
from jaxepi.models.series.gaps import fill_missing, spread_reports

NAN = np.nan


def cleaned(values, **options):
    new = np.array([values], dtype=float)
    return clean_counts(new, (~np.isnan(new)).astype(int), **options)


reports = st.one_of(st.integers(-30, 30), st.sampled_from([0, 0, 0, NAN, 500, -200, 2.5]))
series = st.lists(st.lists(reports, min_size=1, max_size=3), min_size=1, max_size=6).flatmap(
    lambda blocks: st.integers(1, 9).map(lambda times: [v for block in blocks for v in block * times])
)


@given(series, st.booleans())
def test_the_final_total_is_conserved_and_nothing_is_negative(values, idle_days):
    found = cleaned(values, idle_days=idle_days)
    assert not (found.new < 0).any()
    assert np.nansum(found.new) + found.changes["opening"][0] == pytest.approx(max(np.nansum(values), 0))
    assert np.nansum(spread_reports(found.new, found.span)) == pytest.approx(np.nansum(found.new))


def test_ordinary_counts_are_untouched():
    counts = np.random.default_rng(0).poisson(np.geomspace(0.2, 300, 80), (50, 80)).astype(float)
    found = clean_counts(counts, np.ones(counts.shape, int))
    np.testing.assert_array_equal(found.new, counts)


def test_a_fall_cancels_the_spike_that_it_corrects():
    found = cleaned([10, 10, 110, 10, -100, 10])
    np.testing.assert_array_equal(found.new[0], [10, 10, 10, 10, NAN, 10])
    assert found.changes["retracted"] == 100


def test_a_large_fall_comes_off_all_earlier_days_in_proportion():
    np.testing.assert_array_equal(cleaned([10, 20, 30, 40, -50, 9]).new[0], [5, 10, 15, 20, NAN, 9])


def test_a_frozen_run_is_covered_by_the_report_that_catches_up():
    found = cleaned([10] * 14 + [0] * 9 + [100, 10])
    np.testing.assert_array_equal(spread_reports(found.new, found.span), 10)
    assert found.changes["frozen_days"] == 9


@pytest.mark.parametrize("after", [[], [10, 10]])
def test_a_frozen_run_that_nothing_catches_up_is_missing(after):
    found = cleaned([10] * 14 + [0] * 9 + after)
    daily = spread_reports(found.new, found.span)
    assert np.isnan(daily[0, 14:23]).all()
    np.testing.assert_allclose(fill_missing(daily), 10)


def test_quiet_after_a_burst_is_not_a_freeze():
    assert cleaned([0] * 14 + [5, 40, 30] + [0] * 20).changes["frozen_days"] == 0


def test_weekends_are_gaps_only_on_request():
    week = [30, 10, 10, 10, 10, 0, 0]
    assert cleaned(week * 4).changes["frozen_days"] == 0
    assert cleaned(week * 4, idle_days=True).span[0, 21] == 3


def test_a_backlog_goes_to_earlier_days_in_proportion():
    found = cleaned([10] * 30 + [310] + [10] * 7)
    np.testing.assert_array_equal(found.new[0], [20] * 30 + [10] * 8)
    assert found.changes["backlog"] == 300


def test_the_total_that_a_file_opens_with_is_no_days_count():
    found = cleaned([5000] + [50] * 20)
    assert np.isnan(found.new[0, 0]) and found.changes["opening"] == 5000


def test_turned_off_only_negative_reports_go():
    values = [10] * 14 + [0] * 9 + [900, -5, 10]
    found = cleaned(values, clean=False)
    np.testing.assert_array_equal(found.new[0], [*values[:-2], NAN, 10])
    assert not any(change.any() for change in found.changes.values())


def test_known_faults_of_real_counties_are_found(shared_data):
    counts = jaxepi.read(shared_data / "nyt/us-counties-2021-05-12.csv.gz")
    found = clean_counts(counts.cases.new, counts.cases.span)
    totals = np.nansum(found.new, axis=1) + found.changes["opening"]
    np.testing.assert_allclose(totals, np.nansum(counts.cases.new, axis=1))

    def cell(label, date):
        return counts.labels.index(label), counts.dates.get_loc(date)

    assert np.isnan(found.new[cell("Leon, Florida", "2020-04-18")])
    assert (
        found.new[cell("Bexar, Texas", "2020-09-20")]
        < counts.cases.new[cell("Bexar, Texas", "2020-09-20")] / 5
    )
    assert np.isnan(found.new[cell("Iron, Utah", "2021-03-20")])


def test_a_place_that_inherits_a_total_has_no_outbreak():
    new = np.r_[np.zeros(40), 9000, np.full(10, 100)][None]
    cleaned = clean_counts(new, np.ones(new.shape, int))
    assert cleaned.changes["opening"] == 9000 and np.nansum(cleaned.new) == 1000


def test_zeros_between_weekly_reports_are_no_reports():
    new = np.r_[np.tile([0, 0, 0, 0, 0, 0, 700.0], 4), 0, 0][None]
    cleaned = clean_counts(new, np.ones(new.shape, int))
    assert cleaned.span[0].tolist() == [0, 0, 0, 0, 0, 0, 7] * 4 + [0, 0]


def test_an_outbreak_that_fades_to_zeros_has_ended():
    new = np.r_[1, 2, 4, 7, 9, 10, 9, 8, 7, 6, 5, 3, 2, np.zeros(21)][None]
    assert (clean_counts(new, np.ones(new.shape, int), idle_days=True).new == new).all()
