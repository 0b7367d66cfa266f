"""The scores and the Hessian of the filter's likelihood, in (coefficients, d, ρ).

The likelihood is a sum over the paths of m. With w = e·r, G = log(1 + d·w), and primes for the next row, a row adds
this to the log-probability of a path, apart from constants:

    y·(log w − G) − G/d − m·G + log_rising(m, y, d) + m′·(log ρ + log r − G) + (m + y − m′)·log(1 − ρ) − (m + y)·log r′

The score is the mean of a path's gradient given the counts. The Hessian is the mean of a path's Hessian plus the
covariance of its gradient (Louis's identity), so that a point of a lattice carries k numbers and not k².
Gradients have a row for each parameter and a column for each period.
"""

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.kernels.gamma_filter import carry_gradients
from inarx.models.gamma_cox.filtering import GammaFilter

# The places of nu, or of d = 1/nu, and of rho. The coefficients of the rate come before them.
NU = _D = -2
RHO = -1


def differentiate(run: GammaFilter, slopes: Array, x: Array) -> tuple[Array, Array, Array]:
    """Each count's score given those before it, the Hessian of their sum, and the gradient of each count's mean.

    `slopes` has the rates' gradients in the coefficients, a row a period. Their second derivatives are slopes ⊗ x.
    """
    rows = run.rows
    e = run.rates
    r = run.scales
    w = run.expected
    d = run.d
    rho = run.rho
    fall = 1 / (1 + d * w)
    of_e = np.zeros((slopes.shape[1], len(r)))
    of_e[:, :-1] = slopes.T
    # r′ = 1 − ρ + ρ·r·fall. Its gradient is a linear recursion, which LAPACK solves as a bidiagonal system.
    recursion = np.array([np.ones(len(r)), -rho * fall * fall])
    carried = r * fall
    direct = np.roll(np.vstack([-rho * d * carried**2 * of_e, -rho * carried**2 * e, carried - 1]), 1, axis=1)
    direct[:, 0] = 0.0
    of_r = lapack.dtbtrs(recursion, direct.T, uplo="L", diag="U")[0].T

    # The gradients of w and of G.
    of_w = of_r * e
    of_w[:_D] += of_e * r
    of_growth = of_w * (d * fall)
    of_growth[_D] += w * fall
    # The gradients of the factors of m before the count, and of m + y in the thinning after it.
    of_log_r = of_r / r
    before = -of_growth
    before[:, 1:] += (of_log_r - of_growth)[:, :-1]
    before[RHO] += 1 / (rho * (1 - rho))
    after = np.zeros(before.shape)
    after[:, :-1] = -of_log_r[:, 1:]
    after[RHO, :-1] -= 1 / (1 - rho)

    moments = np.zeros((4, *before.shape))
    sums = np.zeros((len(before), rows["size"].max()))
    for (first, last, _), smoothed in run.smoothed_stretches():
        carry_gradients(before, after, first, last, rows, run.points, run.shares, smoothed, sums, moments)
    scores, predicted, with_m, with_slope = moments

    scores += of_w * (fall * (_over(run.counts, w) - 1))
    scores[_D] += rows["zero_slope"] - run.counts * w * fall
    # The Hessian is this plus its transpose.
    half = (before + after) @ with_m.T + _half_at_means(run, recursion, of_e, of_r, x)
    half[_D] += with_slope.sum(axis=1)
    # A count's mean is w·(1 + d·E m). The gradient of E m is the covariance of m with the gradient of its path so far.
    of_m = predicted + rows["variance"] * (before + of_growth)
    of_mean = of_w * (1 + d * rows["mean"]) + w * d * of_m
    of_mean[_D] += w * rows["mean"]
    return scores.T[:-1], half + half.T, of_mean.T[:-1]


def _half_at_means(run: GammaFilter, recursion: Array, of_e: Array, of_r: Array, x: Array) -> Array:
    """Half the mean of a path's Hessian. Apart from log_rising it is linear in m, so the means of m give it.

    Each row's term is a function of (e, r, d, ρ). The recursion for r enters with Lagrange multipliers, chosen so
    that the second derivatives of r drop out.
    """
    y = run.counts
    e = run.rates
    r = run.scales
    w = run.expected
    d = run.d
    rho = run.rho
    fall = 1 / (1 + d * w)
    means = run.rows["smoothed_m"]
    # The last row is the period after the sample, which has no count and is not thinned.
    thinned = np.append((means + y)[:-1], 0.0)
    kept = np.append(means[1:], 0.0)
    of_log_r = y + kept - np.append(0.0, thinned[:-1])
    # A row's term holds −of_growth·G − G/d, whose slope in w is −pressure·fall.
    of_growth = thinned + kept
    pressure = of_growth * d + 1
    in_r = of_log_r / r - pressure * fall * e
    multipliers = lapack.dtbtrs(recursion, in_r[:, None], uplo="L", trans="T", diag="U")[0][:, 0]
    # The Lagrangian adds the next row's multiplier times 1 − ρ + ρ·r·fall.
    squared = fall * fall
    pull = np.append(multipliers[1:], 0.0) * squared
    bend = 2 * rho * pull * fall * r
    y_over_e = _over(y, e)
    in_ww = pressure * d * squared
    in_wd = (w - of_growth) * squared

    # The second derivatives of the Lagrangian, by the letters of their two variables.
    ee = r * r * (in_ww + bend * d * d) - _over(y_over_e, e)
    er = -pressure * squared - bend * d
    rr = e * e * in_ww - (of_log_r / r + bend * e * d) / r
    ed = r * (in_wd + bend * (d * w - 1) / 2)
    rd = e * (in_wd - bend)
    half = (of_r * (rr / 2)) @ of_r.T
    half[:_D] += (of_e * er) @ of_r.T
    half[:_D, :_D] += (of_e * (ee / 2)) @ of_e.T
    if x.shape[1]:
        in_e = y_over_e - r * (pressure * fall + rho * pull * d * r)
        half[:_D, :_D] += (of_e * (in_e / 2))[:, :-1] @ x
    half[_D] += of_r @ rd
    half[_D, :_D] += of_e @ ed
    half[_D, _D] += (
        (of_growth * squared + bend) * w * w + run.rows["zero_curve"] + run.rows["smoothed_curve"]
    ).sum() / 2
    half[RHO] += of_r @ pull
    half[RHO, :_D] -= of_e @ (pull * d * r * r)
    half[RHO, _D] -= pull @ (w * r)
    half[RHO, RHO] -= (kept.sum() / rho**2 + (thinned - kept).sum() / (1 - rho) ** 2) / 2
    return half


def _over(values: Array, rates: Array) -> Array:
    """values/rates, with 0/0 = 0."""
    return values / np.where(values == 0, 1.0, rates)
