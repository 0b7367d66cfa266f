"""The Poisson process whose events come in batches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, special

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.base.model import Estimator
from inarx.estimation.estimable import Squares
from inarx.estimation.estimate import Estimate
from inarx.estimation.mle import mle
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import listed
from inarx.models.intensity.binned import BinnedFamily, binned_cls
from inarx.models.intensity.least_squares import Cumulants
from inarx.predictive import compound

# An intensity that is spread over fewer periods than this may be fitting the noise in them.
_FEW_PERIODS = 10
_ROUNDING = 1e-12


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
        return self._counts.log_probabilities(batches)[0]

    def cumulants(self, space: Space) -> Cumulants:
        """The criterion of least squares."""
        linear = not (self.is_log or self.sample.x.shape[1] or space.fixed.any())
        return Cumulants(self.sample.counts, self.sizes, self.batches, linear=linear)

    def squares(self, space: Space, *, valid: bool) -> Squares:
        """The mean alone cannot tell the sizes apart, so the cumulants solve this."""
        width = len(self.intensity.basis.names)
        solution = self.cumulants(space).best_valid(next(self.starts(space)), space, width)
        return replace(super().squares(space, valid=valid), starts=[solution], solved=True)

    def spikes(self, params: Array, space: Space) -> Array:
        """A mask of the sizes whose log-linear intensity is packed into a few periods, although the counts are not."""
        basis = self.intensity.basis
        if not (self.is_log and basis.has_constant and len(basis.names) > 1 and len(self.sizes) > 1):
            return np.zeros(len(self.sizes), bool)
        with np.errstate(all="ignore"):
            expected = self.expected(params)
            periods, overall = _effective_periods(expected), _effective_periods(self.sizes @ expected)
        is_spread = periods >= min(_FEW_PERIODS, overall / 2)
        return ~is_spread & ~self.thetas(space.fixed).any(axis=1)

    def _shares(self, counts: Array, means: Array) -> Iterator[Array]:
        """Shares that match the dispersion, and rivals where the counts favour the multiples of some size."""
        sizes = self.sizes
        if len(sizes) == 1:
            yield np.ones(1)
            return
        # The variance over the mean is the mean of the sizes, weighted by these shares.
        places = (sizes - sizes[0]) / (sizes[-1] - sizes[0])
        dispersion = _local_variance(counts - means) / means.mean()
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


def _local_variance(resid: Array) -> float:
    """The variance about a slowly moving mean, from the differences of neighbours."""
    return float(np.mean(np.diff(resid) ** 2) / 2) if len(resid) > 1 else 0.0


def compound_mle(family: CompoundFamily, search: Search) -> Estimate:
    return _without_spikes(mle, family, search)


def compound_cls(family: CompoundFamily, search: Search) -> Estimate:
    """Where the cumulants call for a negative number of batches, a log-linear intensity runs toward nothing."""
    estimator = partial(binned_cls, estimator=_match_cumulants)
    estimate = _without_spikes(estimator, family, search)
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
    return replace(estimator(family, search), notes=estimate.notes)


def _match_cumulants(family: CompoundFamily, search: Search) -> Estimate:
    start = next(family.starts(search.space)) if search.start is None else search.start
    return family.cumulants(search.space).fit(start, search.space.unbounded(), search.maxiter)


def _without_spikes(estimator: Estimator, family: CompoundFamily, search: Search) -> Estimate:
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
