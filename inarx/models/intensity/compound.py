"""The Poisson process whose events come in batches."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import optimize, special

from inarx._limits import check_size
from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.estimation.estimate import Estimate
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import listed, read_flag, read_whole
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.intensity.binned import Binned
from inarx.models.intensity.results import IntensityResults
from inarx.predictive import compound

_MOST_SIZES, _LARGEST_SIZE, _HIGHEST_ORDER = 50, 10_000, 100
# An intensity that is spread over fewer periods than this may be fitting the noise in them.
_FEW_PERIODS = 10


class CompoundResults(IntensityResults):
    """The results of `CompoundPoisson`."""

    def cumulants(self, order: int = 4) -> pd.DataFrame:
        """κ_r = Σ_k k^r H_k for r = 1..order, a column each, in the periods of the fit."""
        return self._by_order(self._cumulants(order))

    def moments(self, order: int = 4, *, central: bool = False) -> pd.DataFrame:
        """E y^r, or E(y − Ey)^r if `central`, for r = 1..order, a column each, in the periods of the fit."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._by_order(compound.moments(self._cumulants(order), central=read_flag("central", central))[1:])

    def _cumulants(self, order: int) -> Array:
        order = read_whole("order", order, 1, _HIGHEST_ORDER)
        with np.errstate(over="ignore", invalid="ignore"):
            return compound.cumulants(self.model._valid_batches(self.valid_params), self.model._sizes, order)

    def _by_order(self, values: Array) -> pd.DataFrame:
        if not np.isfinite(values).all():
            raise ValueError("Values of that order are too large for floating-point numbers. Ask for a lower one.")
        return pd.DataFrame(values.T, index=self._fitted_index, columns=pd.RangeIndex(1, len(values) + 1, name="order"))

    def batch_distribution(self, t: Any = None) -> pd.DataFrame:
        """The probability that a batch has each size, a column a size.

        It is h_k(t)/Σ_j h_j(t) at the times `t`, and by default H_k/Σ_j H_j in each period of the fit. Where no
        batch can arrive, it is NaN.
        """
        if t is None:
            rates, index = self.model._valid_batches(self.valid_params), self._fitted_index
        else:
            elapsed, index = self._times(t)
            rates = self._rates(elapsed, index)[0]
        with np.errstate(invalid="ignore"):
            shares = rates / rates.sum(axis=0)
        return pd.DataFrame(shares.T, index=index, columns=pd.Index(self.model._sizes, name="size", copy=True))


class CompoundPoisson(Binned):
    """Counts of events that arrive in batches, with an intensity for each batch size.

    Batches of size k arrive as a Poisson process with the intensity h_k(s), so that::

        y_t = Σ_k k·N_kt,    N_kt ~ Poisson(H_kt),    H_kt = exposure_t · exp(x_t′β) · ∫ h_k(s) ds

    The methods of `fit` are "mle", by Panjer's recursion, and "cls", least squares on as many cumulants as there are
    sizes. The results have what those of `TimeVaryingPoisson` have, and ``cumulants``, ``moments`` and
    ``batch_distribution``.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. The regressors get no constant, since the intensities have it.
    sizes : list of int
        The sizes that a batch can have.
    intensity, period, harmonics, link, edges, future_edges, unit
        As for `TimeVaryingPoisson`. Each size has its own coefficients, such as ``lambda0[2]`` and ``lambda1[2]``.
    """

    results_class = CompoundResults
    _names_sizes = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        sizes: Any = (1, 2),
        intensity: Any = "linear",
        period: Any = None,
        harmonics: int | None = None,
        link: str = "identity",
        edges: Any = None,
        future_edges: Any = None,
        unit: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        options = {"sizes": _read_sizes(sizes)}
        self._sizes = np.array(options["sizes"], np.int64)
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, _options=options, **table_options
        )
        self._read_process(intensity, period, harmonics, link, edges, future_edges, unit)
        if self._sizes[0] > 1 and not (made := compound.can_make(np.nan_to_num(self._y), self._sizes)).all():
            row = int(made.argmin())
            raise ValueError(
                f"Column {self.endog_names!r} is {self._y[row]:.0f} at {self._source.table.calendar.label(row)}, which "
                f"batches of the sizes {listed(options['sizes'])} cannot make. Add a size, such as 1."
            )

    @property
    def _title(self) -> str:
        return "Compound Poisson"

    def _details(self) -> list[tuple[str, str]]:
        return [("Batch sizes", listed(self._sizes.tolist(), most=6)), *super()._details()]

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        sizes = [int(match[1]) for name in names if (match := re.fullmatch(r"(?:lambda|a)0\[(\d+)\]", name))]
        if not sizes:
            return {}
        return {"sizes": sizes, "intensity": "linear" if f"lambda1[{sizes[0]}]" in names else "constant"}

    def _check_size(self, method: str) -> None:
        super()._check_size(method)
        if method != "mle" or self._sizes.tolist() == [1]:
            return
        # Panjer's recursion takes a step for each unit of each count, unless all the rows have one law and share it.
        is_shared = self._forms == ("constant",) and not self._x.shape[1] and self._exposure is None
        is_shared = is_shared and not self._timeline.has_edges
        kinds, units = len(self._sizes), np.nanmax(self._y, initial=0) if is_shared else np.nansum(self._y)
        derivatives = self.nobs * (self._sizes[-1] / 2 + kinds**2 * len(self._layout) / 12)
        # The length of the search grows with the number of sizes.
        steps = kinds * (units * max(kinds / 4, 1) + derivatives)
        cure = 'Use method="cls", fewer rows, or fewer and smaller sizes.'
        check_size(f"The fit of {self._title}", steps, "the steps of its likelihood", 2_000_000_000, cure)

    def _fit_mle(self, search: Search) -> Estimate:
        return self._fit_without_spikes(super()._fit_mle, search)

    def _fit_cls(self, search: Search) -> Estimate:
        """Where the cumulants call for a negative number of batches, a log-linear intensity runs toward nothing."""
        estimate = self._fit_without_spikes(super()._fit_cls, search)
        if not self._is_log or len(self._sizes) == 1 or not self._counts.values.any():
            return estimate
        params, dead = self._without_absent(estimate.params, search.space)
        if not dead.any():
            return estimate
        living = self._sizes[~self._thetas(dead)[:, 0]]
        if not (len(living) and compound.can_make(self._counts.values, living).all()):
            raise ValueError(
                f"No positive intensities for batches of the sizes {listed(self._sizes.tolist())} match the cumulants "
                'of these counts, so least squares has no solution under the log link. Use method="mle", or other '
                "sizes: the variance over the mean must lie between the smallest size and the largest."
            )
        space = estimate.space.holding(dead, params)
        return replace(super()._fit_cls(search._replace(space=space, start=params)), notes=estimate.notes)

    def _fit_without_spikes(self, fit: Callable[[Search], Estimate], search: Search) -> Estimate:
        """The fit, with a constant intensity for each size whose own trend only fits the noise of a few periods.

        A rare size can gain a little by putting all its batches in the last periods, and its forecast then explodes.
        Such a fit stands only if its log-likelihood beats that of a constant intensity by log n.
        """
        estimate = fit(search)
        if not (spikes := self._spikes(estimate.params, search.space)).any():
            return estimate
        held = np.zeros(len(estimate.params), bool)
        self._thetas(held)[spikes, 1:] = True
        steady = fit(search._replace(space=search.space.holding(held, np.zeros(len(held))), start=None))
        with np.errstate(all="ignore"):
            gain = self._loglikeobs(estimate.params).sum() - self._loglikeobs(steady.params).sum()
        if estimate.converged and self._admits_sample(steady.params) and gain > np.log(self.nobs) * spikes.sum():
            return estimate
        text = (
            f"The data do not show how batches of size {listed(self._sizes[spikes].tolist())} change over time: left "
            "free, they all fall in a few periods. Their intensity is held constant."
        )
        return replace(steady, notes=(*steady.notes, Note(text, BoundaryWarning)))

    def _spikes(self, params: Array, space: Space) -> Array:
        """A mask of the sizes whose log-linear intensity is packed into a few periods, although the counts are not."""
        basis = self._intensity.basis
        if not (self._is_log and basis.has_constant and len(basis.names) > 1 and len(self._sizes) > 1):
            return np.zeros(len(self._sizes), bool)
        with np.errstate(all="ignore"):
            expected = self._expected(params)
            periods, overall = _effective_periods(expected), _effective_periods(self._sizes @ expected)
        is_spread = periods >= min(_FEW_PERIODS, overall / 2)
        return ~is_spread & ~self._thetas(space.fixed).any(axis=1)

    def _shares(self, counts: Array, means: Array) -> Iterator[Array]:
        """Shares that match the dispersion, and rivals where the counts favour the multiples of some size."""
        sizes = self._sizes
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


def _read_sizes(sizes: Any) -> tuple[int, ...]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise TypeError(f"sizes must be a list of batch sizes, such as (1, 2, 3), not {sizes!r}.")
    read = sorted(read_whole("Each of the sizes", size, 1, _LARGEST_SIZE) for size in sizes)
    if len(set(read)) < len(read):
        raise ValueError(f"sizes repeats a size: {read}.")
    read_whole("The number of sizes", len(read), 1, _MOST_SIZES)
    return tuple(read)
