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
from inarx.kernels.gamma_scores import carry_back, carry_forward
from inarx.kernels.lanes import WIDTH
from inarx.models.gamma_cox.lattices import Lattices, Stretch

_D = -2
_RHO = -1


class Derivatives:
    """Those of one run. `slopes` has the rates' gradients in the coefficients, a row a period.

    Call `follow` after each stretch of the run, and then ask for the scores and the Hessian.
    """

    def __init__(self, run: Lattices, slopes: Array) -> None:
        self._run = run
        self._of_rate = np.ascontiguousarray(slopes.T)
        e = run.rates
        r = run.scales
        d = run.d
        rho = run.rho
        self._fall = fall = 1 / (1 + d * e * r)
        # r′ = 1 − ρ + ρ·r·fall. Its gradient is a linear recursion, which LAPACK solves as a bidiagonal system.
        self._recursion = np.ones((len(r), 2)).T
        self._recursion[1] = -rho * fall * fall
        carried = (r * fall)[:-1]
        direct = np.zeros((len(self._of_rate) + 2, len(r)))
        direct[:_D, 1:] = -rho * d * carried**2 * self._of_rate[:, :-1]
        direct[_D, 1:] = -rho * carried**2 * e[:-1]
        direct[_RHO, 1:] = carried - 1
        self._of_scale = lapack.dtbtrs(self._recursion, direct.T, uplo="L", diag="U", overwrite_b=True)[0].T

        # The gradients of w and of G.
        self._of_unit = self._of_scale * e
        self._of_unit[:_D] += self._of_rate * r
        self._of_growth = self._of_unit * (d * fall)
        self._of_growth[_D] += e * r * fall
        # The gradients of the factors of m before the count, and of m + y in the thinning after it.
        before = -self._of_growth
        after = np.zeros(direct.shape)
        of_log_scale = self._of_scale / r
        before[:, 1:] += before[:, :-1] + of_log_scale[:, :-1]
        before[_RHO, 1:] += 1 / (rho * (1 - rho))
        after[:, :-1] = -of_log_scale[:, 1:]
        after[_RHO, :-1] -= 1 / (1 - rho)
        self._steps: tuple[Array, Array, Array] = (
            _for_kernel(before),
            _for_kernel(after),
            _for_kernel(np.eye(len(direct))[:, [_D]]),
        )
        self._scores: Array = np.zeros_like(self._steps[0])
        self._with_m: Array = np.zeros_like(self._scores)
        self._sums: Array = np.zeros((2, 1, self._scores.shape[1]))

    def follow(self, stretch: Stretch) -> None:
        run = self._run
        first, last, _ = stretch
        if (more := run.rows["size"][first : last + 1].max() - self._sums.shape[1]) > 0:
            self._sums = np.concatenate([self._sums, np.zeros((2, more, self._sums.shape[2]))], axis=1)
        carry_forward(*self._arguments(stretch), self._scores, self._with_m)

    def scores(self) -> Array:
        """The gradient of each count's log-probability given those before it, a row each."""
        run = self._run
        unit = self._run.expected
        scores = self._of_unit * (self._fall * (_over(run.counts, unit) - 1))
        scores += self._scores.T[: len(scores)]
        scores[_D] += run.rows["zero_slope"] - run.counts * unit * self._fall
        return scores.T

    def mean_curve(self) -> tuple[Array, Array]:
        """Each count's mean w·(1 + d·E m) given those before it, and its gradient.

        The gradient of E m is the covariance of m with the gradient of a path, up to the row's own count.
        """
        run = self._run
        size = len(self._of_unit)
        of_m = self._with_m.T[:size] + run.rows["variance"] * (self._steps[0].T[:size] + self._of_growth)
        level = 1 + run.d * run.rows["mean"]
        gradient = self._of_unit * level + run.expected * run.d * of_m
        gradient[_D] += run.expected * run.rows["mean"]
        return run.expected * level, gradient.T

    def hessian(self, x: Array) -> Array:
        """The Hessian of the whole sample. The rates' second derivatives are slopes ⊗ x."""
        run = self._run
        end = len(self._run.counts) - 1
        k = len(self._of_scale)
        before, after, of_d = self._steps
        means = np.zeros(end + 1)
        with_m = np.zeros(before.shape)
        with_slope = np.zeros(of_d.shape)
        curve = 0.0
        self._sums[:] = 0.0
        self._sums[end % 2, : run.rows["size"][end], -1] = run.points_of(end, end)["weight"]
        for stretch in run.backward():
            curve += carry_back(*self._arguments(stretch), means, with_m, with_slope)
        # The Hessian is this plus its transpose.
        half = ((before + after).T @ with_m + of_d.T @ with_slope)[:k, :k]
        half += self._half_at_means(means, x)
        half[_D, _D] += (curve + run.points["rising_curve"][0]) / 2
        return half + half.T

    def _arguments(self, stretch: Stretch) -> tuple[Array, Array, Array, int, int, Array, Array, Array, Array]:
        """What both kernels take first."""
        run = self._run
        sums = self._sums.reshape(-1, self._sums.shape[2])
        return *self._steps, stretch.first, stretch.last, run.rows, run.points, run.shares, sums

    def _half_at_means(self, means: Array, x: Array) -> Array:
        """Half the mean of a path's Hessian, without log_rising. The rest is linear in m, so the means of m give it.

        Each row's term is a function of (e, r, d, ρ). The recursion for r enters with Lagrange multipliers, chosen so
        that the second derivatives of r drop out.
        """
        run = self._run
        fall = self._fall
        y = run.counts
        e = run.rates
        r = run.scales
        d = run.d
        rho = run.rho
        # The last row is the period after the sample, which has no count and is not thinned.
        thinned = np.append((means + y)[:-1], 0.0)
        kept = np.append(means[1:], 0.0)
        of_log_r = y + kept - np.append(0.0, thinned[:-1])
        # A row's term holds −of_growth·G − G/d, whose slope in w is −pressure·fall.
        of_growth = thinned + kept
        pressure = of_growth * d + 1
        in_r = of_log_r / r - pressure * fall * e
        multipliers = lapack.dtbtrs(self._recursion, in_r[:, None], uplo="L", trans="T", diag="U")[0][:, 0]
        # The Lagrangian adds the next row's multiplier times 1 − ρ + ρ·r·fall.
        squared = fall * fall
        pull = np.append(multipliers[1:], 0.0) * squared
        bend = 2 * rho * pull * fall * r
        w = e * r
        y_over_e = _over(y, e)
        in_ww = pressure * d * squared
        in_wd = (w - of_growth) * squared

        # The second derivatives of the Lagrangian, by the letters of their two variables.
        ee = r * r * (in_ww + bend * d * d) - _over(y_over_e, e)
        er = -pressure * squared - bend * d
        rr = e * e * in_ww - (of_log_r / r + bend * e * d) / r
        ed = r * (in_wd + bend * (d * w - 1) / 2)
        rd = e * (in_wd - bend)
        of_e = self._of_rate
        of_r = self._of_scale
        half = (of_r * (rr / 2)) @ of_r.T
        half[:_D] += (of_e * er) @ of_r.T
        half[:_D, :_D] += (of_e * (ee / 2)) @ of_e.T
        if x.shape[1]:
            in_e = y_over_e - r * (pressure * fall + rho * pull * d * r)
            half[:_D, :_D] += (of_e * (in_e / 2)) @ x
        half[_D] += of_r @ rd
        half[_D, :_D] += of_e @ ed
        half[_D, _D] += ((of_growth * squared + bend) @ (w * w) + run.rows["zero_curve"].sum()) / 2
        half[_RHO] += of_r @ pull
        half[_RHO, :_D] -= of_e @ (pull * d * r * r)
        half[_RHO, _D] -= pull @ (w * r)
        half[_RHO, _RHO] -= (kept.sum() / rho**2 + (thinned - kept).sum() / (1 - rho) ** 2) / 2
        return half


def _for_kernel(gradient: Array) -> Array:
    """With a row for each period, and at least one column of zeros, up to a whole number of vector registers."""
    padded = np.zeros((gradient.shape[1], len(gradient) // WIDTH * WIDTH + WIDTH))
    padded[:, : len(gradient)] = gradient.T
    return padded


def _over(values: Array, rates: Array) -> Array:
    """values/rates, with 0/0 = 0."""
    return values / np.where(values == 0, 1.0, rates)
