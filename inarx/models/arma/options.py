"""Readers for ARMA's `order` and `diff`."""

from collections.abc import Iterable
from typing import Any

from inarx.inputs.options import read_lags, read_whole

# The filter's state is as long as the longest lag, and its covariance has the square of that many entries.
MAX_STATE = 1_000
# More first differences than these are almost surely meant as one seasonal difference.
_MAX_DIFFERENCES = 3


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def read_arima_options(order: Any, diff: Any, trend: Any, constant: bool | None) -> tuple[Any, Any, bool]:
    """The pair (p, q), diff and constant, which may have come as statsmodels' order=(p, d, q) and trend."""
    is_triple = _is_list(order) and len(order := list(order)) == 3
    if is_triple:
        if read_diff(diff):
            raise ValueError("The differences are given twice, in order=(p, d, q) and as diff. Keep one.")
        order, diff = order[::2], read_whole("d in order=(p, d, q)", order[1])
    differences = len(read_diff(diff))
    if trend is None:
        # As in statsmodels, ARIMA(p, d, q) has no drift unless it is asked for.
        return order, diff, not (is_triple and differences) if constant is None else constant
    if constant is not None:
        raise ValueError("trend and constant say the same thing. Keep one.")
    if not isinstance(trend, str) or (trend != "n" and (trend, differences) not in (("c", 0), ("t", 1))):
        raise ValueError(
            f'trend={trend!r} does not go with {differences} differences here. It may be "n", "c" with none, or "t" '
            'with one. For any other, write the formula "y ~ trend()".'
        )
    return order, diff, trend != "n"


def read_order(order: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The AR lags and the MA lags."""
    if not _is_list(order):
        raise TypeError(f"order must be a pair (p, q), such as (1, 0) for AR(1), not {order!r}.")
    parts = list(order)
    if len(parts) != 2:
        raise ValueError(
            f"order must be a pair (p, q) or a triple (p, d, q), not {order!r}. p and q are numbers or lists of lags."
        )
    ar, ma = read_lags("the AR order", parts[0]), read_lags("the MA order", parts[1])
    read_whole("The longest lag in order", max((0, *ar, *ma)), 0, MAX_STATE)
    return ar, ma


def read_diff(diff: Any) -> tuple[int, ...]:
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
