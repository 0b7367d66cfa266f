"""The test of whether the thinning coefficients vary at all."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from inarx._typing import Array
from inarx.estimation.chi_bar import chi_bar_sf
from inarx.estimation.covariance import pseudo_inverse
from inarx.models.brcinar.series import Series


class RandomnessTest(NamedTuple):
    """A statistic and its p-value."""

    statistic: float
    pvalue: float


def variance_contributions(series: Series, first: Array) -> Array:
    """What each term adds to an unbounded estimate of the v_j, weighted as is best if they are all zero.

    `first` has the least squares estimates of the mean. Their own error is allowed for, so the terms' outer
    products give the covariance of their sum.
    """
    lagged = series.terms.design
    fitted, slopes = series.mean(first)
    resid = series.terms.response - fitted
    alpha = first[series.alpha].clip(0, 1)
    thinning = lagged @ (alpha * (1 - alpha))
    target = resid**2 - thinning
    weights = 1 / (thinning + max(target.mean(), 0.1 * resid.var(), 1e-12))

    # An innovation whose variance follows its rate must not pass for a random coefficient.
    rates = series.rate.values(first[series.coefficients])
    powers = np.vander(rates / (rates.max() or 1.0), 1 if series.rate.is_constant else 3) * weights[:, None]
    columns = np.column_stack([target, lagged * (lagged - 1)]) * weights[:, None]
    left = columns - powers @ np.linalg.lstsq(powers, columns, rcond=1e-12)[0]
    errors = left[:, 0]
    design = left[:, 1:]
    target_slopes = 2 * resid[:, None] * slopes
    target_slopes[:, series.alpha] += lagged * (1 - 2 * alpha) * (alpha == first[series.alpha])
    through_mean = resid[:, None] * slopes @ pseudo_inverse(slopes.T @ slopes) @ (target_slopes.T * weights) @ design
    # A lag that the other columns explain, as in a series of zeros and ones, tells nothing.
    tells = np.linalg.norm(design, axis=0) > 1e-9 * np.linalg.norm(columns[:, 1:], axis=0)
    design = design * tells
    return (errors[:, None] * design - through_mean) @ pseudo_inverse(design.T @ design)


def one_sided_test(contributions: Array) -> RandomnessTest:
    """Test v = 0 against v ≥ 0, from the contributions (terms by parameters) to an estimate of v.

    The statistic is the squared length of the estimate's projection on v ≥ 0. Its null law is a mixture of
    χ² laws, each weighted by the chance that the projection has so many positive entries.
    """
    lengths = np.linalg.norm(contributions, axis=0)
    scaled = contributions[:, lengths > 0] / lengths[lengths > 0]
    correlation = scaled.T @ scaled
    size = scaled.shape[1]
    if not size:
        return RandomnessTest(0.0, 1.0)
    # The ridge lets through two series that are copies of each other.
    correlation = (correlation + 1e-9 * np.eye(size)) / (1 + 1e-9)
    root = np.linalg.cholesky(correlation)
    whitening = linalg.inv(root)
    projection = whitening @ optimize.nnls(whitening, whitening @ scaled.sum(axis=0))[0]
    statistic = float(projection @ projection)
    return RandomnessTest(statistic, chi_bar_sf(statistic, size, root))
