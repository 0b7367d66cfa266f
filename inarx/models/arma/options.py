"""Readers for ARMA's `order`, `seasonal_order` and `diff`."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from inarx.estimation.layout import lags_in
from inarx.inputs.options import read_lags, read_whole, show_lags
from inarx.models.arma.filtering import Differencing

# The filter's state is as long as the longest lag, and its covariance has the square of that many entries.
MAX_STATE = 1_000
# More first differences than these are almost surely meant as one seasonal difference.
_MAX_DIFFERENCES = 3


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


class SeasonalOrder(NamedTuple):
    """(P, D, Q, s), with the AR and MA lags counted in cycles."""

    ar: tuple[int, ...] = ()
    differences: int = 0
    ma: tuple[int, ...] = ()
    period: int = 0

    @property
    def lags(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The AR lags and the MA lags, counted in periods."""
        return tuple(self.period * lag for lag in self.ar), tuple(self.period * lag for lag in self.ma)


class ArmaOptions(NamedTuple):
    """The AR and the MA lags, the seasonal ones, and all the differences."""

    order: tuple[tuple[int, ...], tuple[int, ...]]
    seasonal: SeasonalOrder
    differencing: Differencing

    @property
    def title(self) -> str:
        """Such as ARIMA(0, 1, 1)x(0, 1, 1, 12)."""
        p, q = map(show_lags, self.order)
        seasonal = self.seasonal
        diff = self.differencing.lags
        others = [lag for lag in diff if lag != seasonal.period]
        d = others if max(others, default=1) > 1 else len(others)
        if not seasonal.period:
            return f"ARIMA({p}, {d}, {q})" if diff else f"ARMA({p}, {q})"
        cycles = f"{show_lags(seasonal.ar)}, {len(diff) - len(others)}, {show_lags(seasonal.ma)}, {seasonal.period}"
        return f"ARIMA({p}, {d}, {q})x({cycles})"


def _read_seasonal_order(seasonal_order: Any) -> SeasonalOrder:
    if seasonal_order is None:
        return SeasonalOrder()
    if not _is_list(seasonal_order) or len(parts := list(seasonal_order)) != 4:
        raise ValueError(f"seasonal_order must be (P, D, Q, s), such as (0, 1, 1, 12), not {seasonal_order!r}.")
    ar = read_lags("P in seasonal_order", parts[0])
    ma = read_lags("Q in seasonal_order", parts[2])
    differences = read_whole("D in seasonal_order", parts[1], 0, _MAX_DIFFERENCES)
    if not (ar or differences or ma):
        return SeasonalOrder()
    return SeasonalOrder(ar, differences, ma, read_whole("The period s in seasonal_order", parts[3], 2, MAX_STATE))


def seasonal_order_in(names: list[str]) -> SeasonalOrder:
    """The seasonal order that parameters with these names imply."""
    ar = lags_in(names, "ar.S")
    ma = lags_in(names, "ma.S")
    period = math.gcd(*ar, *ma)
    return SeasonalOrder(tuple(lag // period for lag in ar), 0, tuple(lag // period for lag in ma), period)


def read_options(order: Any, seasonal_order: Any, diff: Any) -> tuple[ArmaOptions, bool]:
    """The options, and whether the differences came in statsmodels' way: in a triple, or in `seasonal_order`."""
    seasonal = _read_seasonal_order(seasonal_order)
    diff = _read_diff(diff)
    if not _is_list(order):
        raise TypeError(f"order must be a pair (p, q), such as (1, 0) for AR(1), not {order!r}.")
    parts = list(order)
    if len(parts) not in (2, 3):
        raise ValueError(
            f"order must be a pair (p, q) or a triple (p, d, q), not {order!r}. p and q are numbers or lists of lags."
        )
    if is_triple := len(parts) == 3:
        if diff:
            raise ValueError("The differences are given twice, in order=(p, d, q) and as diff. Keep one.")
        diff = _read_diff(read_whole("d in order=(p, d, q)", parts[1]))
    if seasonal.differences and seasonal.period in diff:
        raise ValueError("The seasonal difference is given twice, in seasonal_order and in diff. Keep one.")
    diff = _read_diff(diff + (seasonal.period,) * seasonal.differences)
    order = read_lags("the AR order", parts[0]), read_lags("the MA order", parts[-1])
    for side, lags, seasonal_lags in zip(("AR", "MA"), order, seasonal.lags):
        if shared := set(lags) & set(seasonal_lags):
            raise ValueError(f"The {side} lag {min(shared)} is in both order and seasonal_order. Keep it in one.")
        longest = max(lags, default=0) + max(seasonal_lags, default=0)
        read_whole(f"The longest {side} lag, with any seasonal one added,", longest, 0, MAX_STATE)
    return ArmaOptions(order, seasonal, Differencing(diff)), bool(diff and (is_triple or seasonal.differences))


def read_trend(trend: Any, constant: bool | None, differences: int) -> bool:
    """Whether statsmodels' `trend` asks for a constant."""
    if constant is not None:
        raise ValueError("trend and constant say the same thing. Keep one.")
    if not isinstance(trend, str) or (trend != "n" and (trend, differences) not in (("c", 0), ("t", 1))):
        raise ValueError(
            f'trend={trend!r} does not go with {differences} differences here. It may be "n", "c" with none, or "t" '
            'with one. For any other, write the formula "y ~ trend()".'
        )
    return trend != "n"


def _read_diff(diff: Any) -> tuple[int, ...]:
    """The lag of each difference."""
    if not _is_list(diff):
        count = read_whole("diff", diff)
        if count > _MAX_DIFFERENCES:
            raise ValueError(
                f"diff={count} means {count} first differences, beyond the limit of {_MAX_DIFFERENCES}. "
                f"For one difference at lag {count}, use diff=[{count}]."
            )
        return (1,) * count
    lags = tuple(sorted(read_whole("Each lag in diff", lag, 1) for lag in diff))
    read_whole("The number of lags in diff", len(lags), 0, 2 * _MAX_DIFFERENCES)
    read_whole("The sum of the lags in diff", sum(lags), 0, MAX_STATE)
    return lags
