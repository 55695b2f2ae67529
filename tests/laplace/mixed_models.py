"""Simulated small mixed models that are hard to judge: zero variances, singular correlations, separation
and wild scales. tests/reference/make_mixed_models.py has glmmTMB and lme4 fit the same data.
"""

from typing import NamedTuple

import numpy as np

GROUPS, ROWS = 12, 96
KINDS = ("gaussian", "slopes", "poisson", "binary", "negative_binomial")
SEEDS = range(80)


class Case(NamedTuple):
    """The peers get `y`, `x` and `treated`. jaxepi gets y * y_unit and x_origin + x * x_unit."""

    y: np.ndarray
    x: np.ndarray
    treated: np.ndarray
    group: np.ndarray
    y_unit: float
    x_origin: float
    x_unit: float

    def data(self):
        design = np.c_[np.ones(ROWS), self.x_origin + self.x * self.x_unit, self.treated]
        return {"y": self.y * self.y_unit, "X": design, "x": self.x, "group": self.group}


def simulate(kind, seed):
    random = np.random.default_rng([KINDS.index(kind), seed])
    group = np.sort(np.r_[:GROUPS, random.integers(GROUPS, size=ROWS - GROUPS)])
    x, treated = random.normal(size=ROWS), 1.0 * (random.random(ROWS) < random.choice([0.1, 0.5]))
    treated[:2] = 1, 0
    sd, slope_sd = random.choice([0, 0.1, 0.5, 1.2]), random.choice([0, 0, 0.2, 0.8])
    level = random.normal(size=GROUPS)
    predictor = random.normal(0.5, 0.7) + 0.5 * x + random.normal(0, 0.7) * treated + sd * level[group]
    y_unit = 1.0
    if kind == "slopes":
        correlation = random.choice([0, 0.7, 1, -1])
        slope = correlation * level + np.sqrt(1 - correlation**2) * random.normal(size=GROUPS)
        predictor += slope_sd * slope[group] * x
    if kind in ("gaussian", "slopes"):
        y, y_unit = predictor + random.normal(size=ROWS), random.choice([1, 1, 1, 1e-4, 1e3, 1e6])
    elif kind == "binary":
        y = 1.0 * (predictor * random.choice([1, 1, 1, 4, 1000]) > random.logistic(size=ROWS))
    else:
        size = 1e9 if kind == "poisson" else random.choice([0.7, 5, 1e9])
        y = 1.0 * random.poisson(np.exp(predictor) * random.gamma(size, 1 / size, ROWS))
    x_origin, x_unit = [(0, 1), (0, 1), (2005, 9), (0, 1e-5), (5e6, 1e6)][random.integers(5)]
    return Case(y, x, treated, group, y_unit, x_origin, x_unit)
