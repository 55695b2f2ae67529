"""Robust regressions with normal priors, one for each group of series. Arrays are [series, row, term].

The priors make a short history harmless, and a long one overrules them.
"""

import numpy as np

from jaxepi.arrays import Floats, Indices, by_group

_ITERATIONS = 6
_ROUNDED_CORNER = 0.3  # Of the mean absolute error, within which the loss is quadratic.
_WILDEST = 6.0  # An error counts as no more than this many times the usual.


def predicted(terms: Floats, coefficients: Floats) -> Floats:
    return (terms * coefficients[:, None, :]).sum(axis=2)


def _step(
    terms: Floats, weights: Floats, residuals: Floats, groups: Indices, from_prior: Floats, sd: Floats
) -> Floats:
    weighted = terms * weights[..., None]
    information = by_group(np.einsum("nri,nrj->nij", weighted, terms), groups) + np.diag(sd**-2.0)
    slope = by_group(np.einsum("nri,nr->ni", weighted, residuals), groups) - from_prior / sd**2
    return np.linalg.solve(information, slope[..., None])[..., 0]


def median_regression(
    terms: Floats, target: Floats, weights: Floats, groups: Indices, prior: Floats, sd: Floats
) -> Floats:
    """The coefficients of each series' group, for Laplace errors."""
    found = np.tile(prior, (groups.max() + 1, 1))
    for _ in range(_ITERATIONS):
        residuals = target - predicted(terms, found[groups])
        size, weight = (
            by_group(each.sum(axis=1), groups)[groups, None]
            for each in (weights * np.abs(residuals), weights)
        )
        usual = size / (weight + 1e-12) + 1e-4
        found += _step(
            terms,
            weights / np.maximum(np.abs(residuals), _ROUNDED_CORNER * usual) / usual,
            residuals,
            groups,
            found - prior,
            sd,
        )
    return found[groups]


def size_regression(
    terms: Floats, errors: Floats, weights: Floats, groups: Indices, prior: Floats, sd: Floats
) -> Floats:
    """The same, of the log of the mean absolute error."""
    found = np.tile(prior, (groups.max() + 1, 1))
    for _ in range(_ITERATIONS):
        excess = np.minimum(np.abs(errors) / np.exp(predicted(terms, found[groups])), _WILDEST) - 1
        found += _step(terms, weights, excess, groups, found - prior, sd).clip(-1, 1)
    return found[groups]
