"""A fitted intensity beside the data, and the plot of the time-rescaling test."""

from typing import Any

import numpy as np
import pandas as pd

from inarx.plotting.canvas import DATA, GUIDE, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times


def plot_intensity(band: pd.DataFrame, observed: pd.Series, level: float, title: str, cumulative: bool, ax: Any) -> Any:
    """The first column of `band` is the curve, and names the vertical axis."""
    figure, (ax,) = make_axes(ax)
    style: dict[str, Any] = (
        {"drawstyle": "steps-post", "linewidth": 1} if cumulative else {"linestyle": "", "marker": "."}
    )
    ax.plot(times(observed.index), observed.to_numpy(), color=DATA, markersize=4, label="observed", **style)
    when = times(band.index)
    ax.plot(when, band.iloc[:, 0].to_numpy(), color=MODEL, label="fitted")
    if band["lower"].notna().any():
        lower, upper = band[["lower", "upper"]].to_numpy().T
        ax.fill_between(when, lower, upper, color=MODEL, alpha=0.22, linewidth=0, label=f"{100 * level:g}%")
    literal(ax.set_ylabel(str(band.columns[0])))
    literal(ax.set_title(title, loc="left"))
    ax.legend(ncols=3, **LEGEND_ABOVE)
    if isinstance(band.index, pd.DatetimeIndex):
        label_time(ax, band.index)
    else:
        ax.set_xlabel("time")
    return figure


def plot_rescaled_gaps(uniforms: pd.Series, half_width: float, level: float, ax: Any) -> Any:
    """The empirical distribution function of values that should be uniform, with Kolmogorov and Smirnov's band."""
    figure, (ax,) = make_axes(ax, size=(4.8, 4.8))
    ends = np.array([0.0, 1.0])
    ax.fill_between(
        ends, ends - half_width, ends + half_width, color=MODEL, alpha=0.18, linewidth=0, label=f"{100 * level:g}% band"
    )
    ax.plot(ends, ends, color=GUIDE, linestyle="--", linewidth=1, label="model")
    shares = np.append(np.linspace(0, 1, len(uniforms) + 1), 1.0)
    ax.step(np.concatenate([[0.0], np.sort(uniforms), [1.0]]), shares, where="post", color=DATA, label="observed")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="1 − exp(−rescaled gap)", ylabel="share of the gaps at or below")
    ax.set_title("Time rescaling", loc="left")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return figure
