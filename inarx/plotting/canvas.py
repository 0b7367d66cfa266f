"""What all plots share: the axes, the time axis and colours that read in grey."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

try:
    import matplotlib.pyplot as plt
    from matplotlib import dates, ticker
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it with: pip install 'inarx[plot]'") from error

DATA, MODEL, GUIDE = "0.15", "#1f5fa8", "0.55"
# The options of a legend that stands above the right end of its axes, where it hides nothing.
LEGEND_ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}


def make_axes(
    given: Any = None,
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] | None = None,
    sharex: bool = False,
) -> tuple[Any, list[Any]]:
    """The figure and its rows × columns axes, from the user's axes or figure or else new."""
    if given is None:
        given = plt.figure(figsize=size or (9, 1.2 + 2.6 * rows), layout="constrained")
    if hasattr(given, "subplots"):
        axes = list(given.subplots(rows, columns, squeeze=False, sharex=sharex).ravel())
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
        return given, axes
    axes = list(np.ravel(given))
    if len(axes) != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, but ax has {len(axes)}.")
    return axes[0].figure, axes


def literal(text: Any) -> None:
    """Have a matplotlib Text that holds a user's name drawn as it is spelt, and not as mathematics or TeX."""
    if "$" in text.get_text():
        text.set_parse_math(False)
    if set(text.get_text()) & set("\\$&%#_{}^~<>|"):
        text.set_usetex(False)


def legend_of_names(owner: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """The legend of an axes or figure. The names go in afterwards, or one that starts with _ would be left out."""
    legend = owner.legend(handles, ["name"] * len(names), **options)
    for text, name in zip(legend.get_texts(), names):
        text.set_text(name)
        literal(text)


def times(index: pd.Index) -> Any:
    """An index as matplotlib can place it, in local time."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    return index.tz_localize(None).to_numpy() if isinstance(index, pd.DatetimeIndex) else index.to_numpy()


def label_time(ax: Any, index: pd.Index) -> None:
    literal(ax.set_xlabel(str(index.name or "period")))
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        whole_ticks(ax.xaxis)


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
