"""What `forecast` and `rt` share of a forecast: which counts can have one, and its table."""

import numpy as np
import pandas as pd

from jaxepi.arrays import Floats
from jaxepi.models.forecast.quantiles import QUANTILES
from jaxepi.tables.counts import Counts, Stream


def look_like_shares(stream: Stream, largest: float = 100.0) -> bool:
    """Mostly fractions, and none above `largest`. Sevenths, to two decimals, are weekly means of counts."""
    values = stream.new[stream.new > 0]
    is_fraction = (np.abs(7 * values - (7 * values).round()) > 0.036) | (values < 0.14)
    return bool(len(values) and is_fraction.mean() > 0.5 and values.max() <= largest)


def forecast_table(counts: Counts, quantiles: Floats) -> pd.DataFrame:
    place, week, quantile = np.nonzero(~np.isnan(quantiles))
    table = counts.places.iloc[place].reset_index(drop=True)
    return table.assign(
        week_ending=counts.dates[-1] + pd.to_timedelta(7 * (week + 1), unit="D"),
        weeks_ahead=week + 1,
        quantile=QUANTILES[quantile],
        value=quantiles[place, week, quantile],
    )
