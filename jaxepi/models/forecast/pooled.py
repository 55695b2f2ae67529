"""Weekly totals by regression on their own past, over all the places of a group at once.

Each place's totals are scaled by its high weeks and taken to a low power, so that places of all sizes can be
compared. What a group has in common, and each place's departure from it, have a regression each, for every
number of weeks ahead. A third regression learns the size of their errors. Arrays are [place or group, week].
"""

import numpy as np
from scipy.special import stdtrit

from jaxepi.arrays import Floats, Indices, by_group, previous_day
from jaxepi.models.forecast.quantiles import QUANTILES
from jaxepi.models.forecast.regression import median_regression, predicted, size_regression
from jaxepi.models.series.intervals import lag_matrix
from jaxepi.models.series.products import times

# The constants and priors were chosen on the data that docs/forecast.md names.
_POWER, _HIGH_WEEK = 0.15, 0.9
_NOISY_COUNT = 30.0  # At which the noise of counting is about as large as the rest.
_LASTING_TREND = 0.75  # A week.
_YEAR, _SEASON_WEEKS = 365.25 / 7, 1.5
_USUAL_CHANGE = 0.1  # A week, on the scale of the power, which is close to that of a logarithm.
_INDEPENDENT_PLACES = 4  # What the errors of all places in one week are worth, since they go together.
_TAIL_DF, _NEW_ERRORS = 5, 1.1  # Errors to come are larger than those that were fitted.
_PROBE = (np.arange(200) + 0.5) / 200
_ERRORS = _NEW_ERRORS * stdtrit(_TAIL_DF, QUANTILES) / np.abs(stdtrit(_TAIL_DF, _PROBE)).mean()


def quantiles(weekly: Floats, groups: Indices, weeks: int) -> Floats:
    """[place, week, quantile], from totals that are NaN where unknown. Every place needs one at least."""
    is_known, count = ~np.isnan(weekly), weekly.shape[1]
    high = np.nanquantile(weekly, _HIGH_WEEK, axis=1, keepdims=True) + 1
    scaled, trust = ((weekly + 0.5) / high) ** _POWER / _POWER, high / (high + _NOISY_COUNT)
    common = _in_common(scaled, trust, groups)
    own = _held(scaled - common[groups])
    scaled, totals = own + common[groups], _held(weekly)
    noise, common_noise = (
        1 / (1 + (each + _earlier(each, 1)) / 2 / _NOISY_COUNT) for each in (totals, by_group(totals, groups))
    )
    recency = 0.5 ** (np.arange(count)[::-1] / (3 * _YEAR)) * (np.arange(count) > 0)
    alone, own_terms = np.arange(len(common)), _own_terms(own, common[groups], noise)

    centres, errors, weights = [], [], []
    for ahead in range(1, weeks + 1):
        is_told = is_known & _later(is_known, ahead, False)
        weight = trust * recency * is_told
        # Rows that overlap tell the same thing `ahead` times.
        terms, prior, sd = _common_terms(common, common_noise, ahead)
        told = recency * by_group(trust * is_told, groups) / by_group(trust, groups) / ahead
        change = predicted(
            terms, median_regression(terms, _later(common, ahead) - common, told, alone, prior, sd)
        )[groups]
        prior, sd = np.zeros(own_terms.shape[2]), np.full(own_terms.shape[2], 0.3)
        change += predicted(
            own_terms,
            median_regression(own_terms, _later(own, ahead) - own, weight / ahead, groups, prior, sd),
        )
        centres.append(scaled[:, -1] + change[:, -1])
        errors.append(_later(scaled, ahead) - scaled - change)
        weights.append(
            weight * _INDEPENDENT_PLACES / np.maximum(by_group(trust, groups), _INDEPENDENT_PLACES)[groups]
        )

    size = _error_size(
        scaled, own, common[groups], noise, is_known, np.hstack(errors), np.hstack(weights), groups
    )
    found = (np.stack(centres, axis=1)[..., None] + size[..., None] * _ERRORS).clip(0)
    return (high[..., None] * (found * _POWER) ** (1 / _POWER) - 0.5).clip(0)


def _common_terms(common: Floats, noise: Floats, ahead: int) -> tuple[Floats, Floats, Floats]:
    """The terms, and the mean and SD of the prior of each."""
    trend = sum(_LASTING_TREND**week for week in range(ahead))
    last, before, level = (
        _change(common, 0) * (1 - noise),
        _change(common, 1) * (1 - noise),
        common - common.mean(axis=1, keepdims=True),
    )
    # The same weeks of other years, shrunk as if two more had shown nothing.
    week = np.arange(common.shape[1])
    apart = week[: max(len(week) - ahead, 0), None] - week
    season = np.zeros((len(week), len(week)))
    season[: len(apart)] = np.exp(-0.5 * (((apart + _YEAR / 2) % _YEAR - _YEAR / 2) / _SEASON_WEEKS) ** 2) * (
        np.abs(apart) > _YEAR / 2
    )
    season = np.where(season > 1e-3, season, 0) / (season.sum(axis=0) + 2)
    # A level says where a wave stands only once the history has had whole waves.
    trend_sd, level_sd = trend / 6, ahead / 1.5 * min(len(week) / (2 * _YEAR), 1) ** 2
    terms = [
        (last, 0.25 * trend, trend_sd),
        (before, 0.0, trend_sd),
        (last.clip(0), 0.0, trend_sd),  # Rises and falls may last differently.
        ((_smoothed(common, 2) - common) * noise, 0.8, 0.3),
        (times(_later(common, ahead) - common, season), 0.3, 0.3),
        (times((common - _earlier(common, 2)) / 2, season), -0.1 * trend, trend_sd),
        (_USUAL_CHANGE * (times(common, season) - common * season.sum(axis=0)), 0.0, level_sd),
        # The counts of recent months, which use up the susceptible.
        (_USUAL_CHANGE * (_smoothed(np.exp(level.clip(-3, 3)), 6) - 1) * common / 4, 0.0, level_sd),
    ]
    values, prior, sd = zip(*terms, strict=True)
    return np.stack(values, axis=2), np.array(prior), np.array(sd)


def _own_terms(own: Floats, common: Floats, noise: Floats) -> Floats:
    lately, trend = own - _smoothed(own, 8), _change(common, 0)
    changes = [_change(own, back) * factor for back in range(3) for factor in (1, noise)]
    return np.stack(
        [*changes, lately, own - own.mean(axis=1, keepdims=True), own * trend, lately * np.abs(trend)], axis=2
    )


def _error_size(
    scaled: Floats,
    own: Floats,
    common: Floats,
    noise: Floats,
    is_known: np.ndarray,
    errors: Floats,
    weights: Floats,
    groups: Indices,
) -> Floats:
    """[place, week ahead]: the mean absolute error to expect."""
    count = scaled.shape[1]
    rough, pace = (
        np.sqrt(_smoothed(_change(each, 0) ** 2, memory)) / _USUAL_CHANGE
        for each, memory in ((scaled, 6), (common, 2))
    )
    stale, blocks = np.arange(count) - previous_day(is_known), []
    for ahead in range(1, errors.shape[1] // count + 1):
        distance, log_rough = np.log(ahead + stale), np.log(rough + 0.3)
        terms = [
            (1.0, np.log(0.12), 0.5),
            (distance, 0.5, 0.15),
            (np.log(np.maximum(scaled * _POWER, 0.1)), 0.3, 0.3),
            (np.log(noise + 0.01), 0.05, 0.2),
            (log_rough, 0.6, 0.2),
            (np.log(pace + 0.3), 0.0, 0.2),
            (_change(common, 0).clip(-0.3, 0.3) * (1 - noise), 0.0, 1.0),
            (distance * np.log(noise + 0.01), 0.0, 0.1),
            (distance * log_rough, -0.1, 0.1),
        ]
        values, prior, sd = zip(*terms, strict=True)
        blocks.append(np.stack(np.broadcast_arrays(*values), axis=2))
    found = size_regression(np.hstack(blocks), errors, weights, groups, np.array(prior), np.array(sd))
    return np.exp(predicted(np.stack([block[:, -1] for block in blocks], axis=1), found))


def _in_common(scaled: Floats, trust: Floats, groups: Indices) -> Floats:
    """Chained from mean changes, so that places may come and go."""
    change = np.diff(_held(scaled), prepend=np.nan)
    is_known = ~np.isnan(scaled + change) & (previous_day(~np.isnan(scaled), before=True) >= 0)
    path = np.cumsum(
        by_group(trust * np.where(is_known, change, 0), groups)
        / (by_group(trust * is_known, groups) + 1e-12),
        axis=1,
    )
    return path + by_group(
        trust * np.nanmean(scaled - path[groups], axis=1, keepdims=True), groups
    ) / by_group(trust, groups)


def _held(values: Floats) -> Floats:
    is_known = ~np.isnan(values)
    return np.take_along_axis(
        values, np.maximum(previous_day(is_known), is_known.argmax(axis=1)[:, None]), axis=1
    )


def _earlier(values: Floats, weeks: int) -> Floats:
    return values[:, (np.arange(values.shape[1]) - weeks).clip(0)]


def _later(values: np.ndarray, weeks: int, beyond: float = 0.0) -> np.ndarray:
    return np.pad(values, ((0, 0), (0, weeks)), constant_values=beyond)[:, weeks:]


def _change(values: Floats, back: int) -> Floats:
    return _earlier(values, back) - _earlier(values, back + 1)


def _smoothed(values: Floats, half_life: float) -> Floats:
    weights = lag_matrix(0.5 ** (np.arange(round(10 * half_life)) / half_life), values.shape[1])
    return times(values, weights / weights.sum(axis=0))
