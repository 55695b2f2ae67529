"""A smooth positive curve through counts, quickly and without a model, for a model to be measured against."""

import numpy as np
from scipy.linalg import solveh_banded

from jaxepi.arrays import Floats
from jaxepi.models.series.gaps import centred_mean

# A Whittaker smoother of the log mean. Its half-width is 2 days at large counts, and 7 at one in ten days.
_BEND_PENALTY, _DISPERSION = 200.0, 0.1
_SLOPE_PENALTY = 0.5  # Past the data, a trend then fades over the root of the two penalties' ratio: 20 days.
_FLOOR = 0.02  # Added to every count, so that months of zeros have a logarithm.
_ITERATIONS = 5


def guide(daily: Floats) -> Floats:
    """For [place, day], NaN where unknown. All places are solved as one band, each apart from the rest."""
    is_known, counts = ~np.isnan(daily), np.nan_to_num(daily) + _FLOOR
    days = daily.shape[1]
    band = np.zeros((3, days))
    for penalty, stencil in (_BEND_PENALTY, (1, -2, 1)), (_SLOPE_PENALTY, (1, -1)):
        for j, first in enumerate(stencil):
            for offset, second in enumerate(stencil[j:]):
                band[offset, j : j + days - len(stencil) + 1] += penalty * first * second
    band = np.tile(band, len(daily))
    log_mean = np.log(np.nan_to_num(centred_mean(daily, 7)) + 5 * _FLOOR)
    for _ in range(_ITERATIONS):
        mean = np.exp(log_mean)
        weight = np.where(is_known, mean / (1 + _DISPERSION * mean), 1e-9)
        target = log_mean + np.where(is_known, np.clip(counts / mean - 1, None, 5), 0.0)
        weighted = band.copy()
        weighted[0] += weight.ravel()
        log_mean = solveh_banded(weighted, (weight * target).ravel(), lower=True, check_finite=False).reshape(
            daily.shape
        )
    return np.exp(log_mean.clip(np.log(_FLOOR / 10), 40))
