"""Forecast distributions, with labels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.checks.calibration import marginal_table, pit_table
from inarx.inputs.actual import SampleReading, read_actual
from inarx.inputs.calendar import Calendar
from inarx.inputs.options import read_real
from inarx.predictive.laws import Laws
from inarx.predictive.scores import score


def _read_points(values: Any, name: str) -> Array:
    try:
        points = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if points.ndim > 1 or np.isnan(points).any():
        raise TypeError(f"{name} must be a number or a list of numbers, not {values!r}.")
    return points


class Distributions:
    """Laws with a label each. A number gives a Series by label, and a list gives a column for each entry."""

    def __init__(self, laws: Laws, index: pd.Index, name: str | None = None) -> None:
        self._laws, self.index, self._name = laws, index, name

    @property
    def exact(self) -> bool:
        """False if simulation stood in for the exact distribution."""
        return bool(self._laws.exact)

    def _column(self, values: Array) -> Any:
        return pd.Series(values, index=self.index, name=self._name, copy=True)

    def _columns(self, values: Array, points: Any) -> Any:
        return pd.DataFrame(values, index=self.index, columns=list(points))

    def _answer(self, values: Array, points: Any) -> Any:
        return self._column(values[:, 0]) if np.ndim(points) == 0 else self._columns(values, points)

    def _at(self, function: Callable[[Array], Array], k: Any) -> Any:
        return self._answer(function(_read_points(k, "k")[None]), k)

    def pmf(self, k: Any) -> Any:
        """P(Y = k)."""
        return self._at(self._laws.pmf, k)

    def cdf(self, k: Any) -> Any:
        """P(Y ≤ k)."""
        return self._at(self._laws.cdf, k)

    def sf(self, k: Any) -> Any:
        """P(Y > k)."""
        return self._at(self._laws.sf, k)

    def quantile(self, q: Any) -> Any:
        """The smallest value whose cdf reaches q, for 0 < q < 1."""
        levels = _read_points(q, "q")
        for level in levels:
            read_real("q", level, 0, 1)
        return self._answer(self._laws.quantile(levels), q)

    def _limits(self, alpha: float, *between: float) -> Array:
        alpha = read_real("alpha", alpha, 0, 1)
        return self._laws.quantile(np.array([alpha / 2, *between, 1 - alpha / 2]))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The alpha/2 and 1 − alpha/2 quantiles. For counts they cover 1 − alpha or more."""
        return self._columns(self._limits(alpha), ["lower", "upper"])


class Total(Distributions):
    """The distribution of the sum over a forecast's periods, dependence included.

    For one series its methods give plain numbers, and for several a Series with one total each.
    """

    def __init__(self, laws: Laws, series: pd.Index | None) -> None:
        super().__init__(laws, pd.RangeIndex(1) if series is None else series, "total")
        self._single = series is None

    def _column(self, values: Array) -> Any:
        return values.item() if self._single else super()._column(values)

    def _columns(self, values: Array, points: Any) -> Any:
        return (
            pd.Series(values[0], index=list(points), name="total") if self._single else super()._columns(values, points)
        )

    def mean(self) -> Any:
        """The mean of the total."""
        return self._column(self._laws.mean)

    def var(self) -> Any:
        """The variance of the total."""
        return self._column(self._laws.variance)

    def __repr__(self) -> str:
        return f"<Total with mean {self.mean():.6g}>" if self._single else f"<Totals of {len(self.index)} series>"


class Forecast(Distributions):
    """Predictive distributions, a row a period. With several series the rows are (series, period).

    Attributes
    ----------
    index : Index
    notes : list of str
        Where the forecast departs from the fitted model.
    """

    def __init__(
        self,
        laws: Laws,
        index: pd.Index,
        totals: Laws | None = None,
        *,
        name: str | None = None,
        notes: tuple[str, ...] = (),
        calendar: Calendar | None = None,
        reading: SampleReading | None = None,
    ) -> None:
        super().__init__(laws, index, name)
        self._totals, self.notes, self._calendar = totals, list(notes), calendar
        self._reading = reading

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of each period."""
        return self._column(self._laws.mean)

    @property
    def variance(self) -> pd.Series:
        """The variance of each period."""
        return self._column(self._laws.variance)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, the median and the limits of `conf_int`."""
        lower, median, upper = self._limits(alpha, 0.5).T
        return pd.DataFrame(
            {"mean": self._laws.mean, "median": median, "lower": lower, "upper": upper}, index=self.index
        )

    def scores(self, actual: Any) -> pd.DataFrame:
        """How well each period's distribution foretold its actual value y. Lower is better.

        With the probabilities p, the cdf F, the mean μ and the variance σ², the columns are::

            log        −log p(y)
            rps        Σ_k (F(k) − [y ≤ k])²
            quadratic  Σ_k p(k)² − 2p(y)
            spherical  −p(y) / √Σ_k p(k)²
            dss        (y − μ)²/σ² + log σ²
            normsq     (y − μ)²/σ², whose mean should be near 1
            sqerror    (y − μ)²

        A normal forecast is rounded to counts if the actual values are counts, and otherwise scored by its
        density. In a simulated forecast, a count that no path reached gets its probability under the negative
        binomial law with the same mean and variance, up to that of the rarest count that was reached.

        Parameters
        ----------
        actual : Series, DataFrame or array_like
            Matched by date, or in order if it has no dates. Other dates are ignored, and a period without a
            value scores NaN. For several series: a column each, or (series, period) rows.
        """
        return pd.DataFrame(score(self._laws, self._match(actual)), index=self.index)

    def pit(self, actual: Any, bins: int = 10) -> Any:
        """The PIT histogram of the actual values, which are matched as in `scores`. See `Results.pit`."""
        return pit_table(self._laws, self._match(actual), self.index, self._name, bins)

    def marginal_calibration(self, actual: Any) -> pd.DataFrame:
        """The shares of the actual values beside their mean probabilities. See `Results.marginal_calibration`."""
        return marginal_table(self._laws, self._match(actual), self.index, self._name)

    def _match(self, actual: Any) -> Array:
        """The actual value of each row, or NaN."""
        return read_actual(
            actual, self.index, self._calendar, self._name, counts=self._laws.discrete, reading=self._reading
        )

    def discretize(self) -> "Forecast":
        """The forecast of counts whose probabilities `pmf` gives. A forecast of counts is that already.

        Each normal value is rounded to the nearest count, and so is the normal total.
        """
        if self._laws.discrete:
            return self
        normal: Any = self._laws, self._totals
        laws, totals = (None if one is None else one.discretize() for one in normal)
        assert laws is not None
        return Forecast(
            laws,
            self.index,
            totals,
            name=self._name,
            notes=(*self.notes,),
            calendar=self._calendar,
            reading=self._reading,
        )

    def total(self) -> Total:
        """The distribution of the sum over the periods."""
        if self._totals is None:
            raise ValueError(
                "Each one-step prediction is given the values before it, so together they have no total. "
                "Use get_forecast(steps).total()."
            )
        return Total(self._totals, self.index.droplevel(-1).unique() if isinstance(self.index, pd.MultiIndex) else None)

    def __repr__(self) -> str:
        return f"<Forecast of {len(self.index)} rows, {'exact' if self.exact else 'simulated'}>"


def fan_bands(forecast: Forecast, levels: Any) -> dict[float, pd.DataFrame]:
    """The intervals of a fan chart, by the share of the values that each is meant to cover."""
    shares = [read_real("Each of the levels", level, 0, 1) for level in _read_points(levels, "levels").tolist()]
    return {share: forecast.conf_int(1 - share) for share in shares}
