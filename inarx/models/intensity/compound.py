"""The Poisson process whose events come in batches."""

from collections.abc import Iterator
from dataclasses import replace
from math import factorial

import numpy as np
from scipy import optimize, special

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.base.model import Estimator
from inarx.estimation.estimable import Squares
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import least_squares_along, solve
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import listed
from inarx.laws.derivatives import complex_step
from inarx.models.intensity.binned import BinnedFamily
from inarx.predictive import compound

# An intensity that is spread over fewer periods than this may be fitting the noise in them.
_FEW_PERIODS = 10
_ROUNDING = 1e-12
_MOST_SIZES = 8


class CompoundFamily(BinnedFamily):
    """Batches of several sizes, each with its own intensity."""

    title = "Compound Poisson"
    names_sizes = True

    def check_sample(self) -> None:
        super().check_sample()
        y = self.sample.y
        if self.sizes[0] > 1 and not (made := compound.can_make(np.nan_to_num(y), self.sizes)).all():
            row = int(made.argmin())
            raise ValueError(
                f"Column {self.sample.series[0]!r} is {y[row]:.0f} at {self.sample.calendar.label(row)}, which "
                f"batches of the sizes {listed(self.sizes.tolist())} cannot make. Add a size, such as 1."
            )

    def details(self) -> list[tuple[str, str]]:
        return [("Batch sizes", listed(self.sizes.tolist(), most=6)), *super().details()]

    def loglikeobs(self, params: Array) -> Array:
        """An intensity on its bound leaves a rounding error, which must not pass for a chance of such a batch."""
        batches = self.expected(params)
        if not self.is_log:
            batches = np.where(batches > _ROUNDING * batches.sum(axis=0), batches, 0.0)
        return compound.log_probabilities(self.sample.counts, batches, self.sizes)[0]

    def squares(self, space: Space, *, valid: bool) -> Squares:
        """The mean alone cannot tell the sizes apart, so the cumulants solve this."""
        mean = super().squares(space, valid=valid)
        solution = Cumulants(self, space).share_out(solve(mean, Search(space).maxiter).params, space)
        return replace(mean, starts=[solution], solved=True)

    def spikes(self, params: Array, space: Space) -> Array:
        """A mask of the sizes whose log-linear intensity is packed into a few periods, although the counts are not."""
        if not (self.is_log and self.basis.has_constant and len(self.basis.names) > 1 and len(self.sizes) > 1):
            return np.zeros(len(self.sizes), bool)
        with np.errstate(all="ignore"):
            expected = self.expected(params)
            periods = _effective_periods(expected)
            overall = _effective_periods(self.sizes @ expected)
        is_spread = periods >= min(_FEW_PERIODS, overall / 2)
        return ~is_spread & ~self.thetas(space.fixed).any(axis=1)

    def _shares(self, counts: Array, means: Array) -> Iterator[Array]:
        """Shares that match the dispersion, and further ones where the counts favour the multiples of some size."""
        sizes = self.sizes
        if len(sizes) == 1:
            yield np.ones(1)
            return
        # The variance over the mean is the mean of the sizes, weighted by these shares.
        places = (sizes - sizes[0]) / (sizes[-1] - sizes[0])
        # The differences of neighbours give the variance about a slowly moving mean.
        dispersion = np.sum(np.diff(counts - means) ** 2) / max(len(counts) - 1, 1) / 2 / means.mean()
        wanted = np.clip((dispersion - sizes[0]) / (sizes[-1] - sizes[0]), 0.02, 0.9)
        tilt = optimize.brentq(lambda tilt: special.softmax(tilt * places) @ places - wanted, -1e6, 1e6, xtol=1e-3)
        yield np.maximum(special.softmax(tilt * places), 1e-3)
        # Large counts show that they are nearly all multiples of k only when the other sizes are already rare.
        for size in sizes[sizes > np.gcd.reduce(sizes)] if means.mean() > sizes[0] else ():
            if abs(np.exp(2j * np.pi / size * (counts % size)).mean()) ** 2 > 4 / len(counts):
                own = sizes % size == 0
                yield np.where(own, 1 / own.sum(), 0.1 * sizes[0] / means.mean())


def _effective_periods(means: Array) -> Array:
    """(Σm)²/Σm² along the last axis, which is k if k periods have equal means and the others have none."""
    return means.sum(axis=-1) ** 2 / (means**2).sum(axis=-1)


class Cumulants:
    """Least squares on the first l cumulants, for l batch sizes. With one size it is least squares on the mean.

    With the residual u and the model's central moments μ_r, the equations are Σ_t Σ_r w_r (u^r − μ_r) ∂κ_r/∂θ = 0. They
    regress u² on κ_2, u³ on κ_3, u⁴ − 3κ_2² on κ_4, and so on.
    """

    def __init__(self, family: CompoundFamily, space: Space) -> None:
        self._family = family
        self._counts = counts = family.sample.counts
        sizes = family.sizes
        if len(sizes) > _MOST_SIZES:
            raise ValueError(
                f'Least squares needs a cumulant for each size, and takes at most {_MOST_SIZES}. Use method="mle".'
            )
        is_linear = not (family.is_log or family.sample.x.shape[1] or space.fixed.any())
        self._powers = compound.powers(sizes, len(sizes))
        # In the linear case each order has its own regression and the weights cancel, so they serve only to balance
        # the arithmetic. Otherwise each order is divided by about the standard deviation of u^r.
        spread = max(counts.std(), 1.0)
        units = np.array([factorial(r) ** 0.5 * spread**r for r in range(1, len(sizes) + 1)])
        units = self._powers[:, -1] if is_linear else units
        self._weights = (units[0] / units)[:, None]

    def _expand(self, params: Array) -> tuple[Array, Array]:
        """The cumulants, orders by bins, and their derivatives, orders by bins by parameters."""
        batches = self._family.batches(params)
        return self._powers @ batches.means, np.array([batches.slopes(row[:, None]).T for row in self._powers])

    def _curve(self, params: Array) -> tuple[Array, Array]:
        cumulants, slopes = self._expand(params)
        return (self._weights * cumulants).ravel(), (self._weights[..., None] * slopes).reshape(-1, len(params))

    def _errors(self, cumulants: Array) -> Array:
        """u^r − μ_r, with a row for each order from 1."""
        powers = np.vander(self._counts - cumulants[0], len(cumulants) + 1, increasing=True).T
        return (powers - compound.moments(cumulants, central=True))[1:]

    def _target(self, params: Array) -> Array:
        """What `_curve` is fitted to. That of order r depends on the cumulants up to order r − 2."""
        cumulants = self._expand(params)[0]
        return (self._weights * (cumulants + self._errors(cumulants))).ravel()

    def fit(self, starts: list[Array], space: Space, maxiter: int) -> Estimate:
        """The targets are renewed until the fit stops moving."""
        params = space.clip(starts[0])
        in_variance = np.zeros(len(params), bool)
        settled = False
        rounds = 0
        while not settled and rounds < maxiter:
            target = self._target(params)
            before = self._curve(params)[0]
            step = solve(Squares(target, self._curve, self._curve, in_variance, space, starts), maxiter)
            params = step.params
            starts = [params]
            rounds += 1
            moves, errors = np.reshape([self._curve(params)[0] - before, target - before], (2, len(self._powers), -1))
            settled = (np.abs(moves).max(axis=1) <= 1e-9 * np.maximum(errors.std(axis=1), 1e-3)).all()
            if not step.converged and step.iterations == maxiter:
                break
        return Estimate(params, self._equations(params), space, settled and step.converged, rounds)

    def share_out(self, params: Array, space: Space) -> Array:
        """The valid point with the same mean whose sizes fit the higher orders best."""
        family = self._family
        # The moves of the free parameters that trade one size for another and leave the mean alone.
        identity = np.eye(len(params))
        trades = np.concatenate(
            [
                np.diff((identity[places] / family.sizes[:, None])[~space.fixed[places]], axis=0)
                for places in family.thetas(np.arange(len(params))).T
            ]
        )
        # Each round settles two more orders.
        for _ in range(len(family.sizes) // 2 if trades.size else 0):
            params = least_squares_along(self._target(params), self._curve, params, trades.T, space)
        return params

    def _equations(self, params: Array) -> Equations:
        """V allows for the residual and the lower cumulants in each order's target."""
        cumulants, slopes = self._expand(params)
        instruments = self._weights[..., None] ** 2 * slopes
        errors, rises = complex_step(lambda move: self._errors(cumulants + slopes @ move), np.zeros(len(params)))
        V = np.tensordot(instruments, rises, ([0, 1], [0, 1])) / -len(self._counts)
        return Equations((instruments * errors[..., None]).sum(axis=0), V)


def compound_cls(family: CompoundFamily, search: Search) -> Estimate:
    """Where the cumulants call for a negative number of batches, a log-linear intensity runs toward nothing."""
    estimate = without_spikes(_match_cumulants, family, search)
    counts = family.sample.counts
    params, dead = family.without_absent(estimate.params, search.space)
    if not (family.is_log and len(family.sizes) > 1 and counts.any() and dead.any()):
        return estimate
    living = family.sizes[~family.thetas(dead)[:, 0]]
    if not (len(living) and compound.can_make(counts, living).all()):
        raise ValueError(
            f"No positive intensities for batches of the sizes {listed(family.sizes.tolist())} match the cumulants "
            'of these counts, so least squares has no solution under the log link. Use method="mle", or other '
            "sizes: the variance over the mean must lie between the smallest size and the largest."
        )
    search = search._replace(space=estimate.space.holding(dead, params), start=params)
    return replace(_match_cumulants(family, search), notes=estimate.notes)


def _match_cumulants(family: CompoundFamily, search: Search) -> Estimate:
    starts = family.starts(search.space) if search.start is None else [search.start]
    return Cumulants(family, search.space).fit(starts, search.space.unbounded(), search.maxiter)


def without_spikes(estimator: Estimator, family: CompoundFamily, search: Search) -> Estimate:
    """The fit, with a constant intensity for each size whose own trend only fits the noise of a few periods.

    A rare size can gain a little by putting all its batches in the last periods, and its forecast then explodes.
    Such a fit stands only if its log-likelihood beats that of a constant intensity by log n.
    """
    estimate = estimator(family, search)
    if not (spikes := family.spikes(estimate.params, search.space)).any():
        return estimate
    held = np.zeros(len(estimate.params), bool)
    family.thetas(held)[spikes, 1:] = True
    steady = estimator(family, search._replace(space=search.space.holding(held, np.zeros(len(held))), start=None))
    gain = family.loglikeobs(estimate.params).sum() - family.loglikeobs(steady.params).sum()
    if estimate.converged and np.log(family.sample.nobs) * spikes.sum() < gain < np.inf:
        return estimate
    text = (
        f"The data do not show how batches of size {listed(family.sizes[spikes].tolist())} change over time: left "
        "free, they all fall in a few periods. Their intensity is held constant."
    )
    return replace(steady, notes=(*steady.notes, Note(text, BoundaryWarning)))
