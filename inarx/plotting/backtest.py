"""The plot of a backtest."""

from itertools import cycle
from typing import Any

import pandas as pd

from inarx.plotting.canvas import GUIDE, label_time, legend_of_names, make_axes, times, whole_ticks


def plot_backtest(
    by_step: pd.DataFrame, covered: pd.DataFrame, by_origin: pd.DataFrame, score: str, level: float, fig: Any
) -> Any:
    """Each frame has a column a model."""
    figure, (scores, coverage, running) = make_axes(fig, 1, 3, size=(11, 3.8))
    several = by_origin.shape[1] > 1
    history = by_origin.sub(by_origin.mean(axis=1), axis=0).cumsum() if several else by_origin
    for name, marker, line in zip(by_step, cycle("os^Dv"), cycle(["-", "--", ":", "-."])):
        style = {"linestyle": line, "marker": marker, "markersize": 4}
        scores.plot(by_step.index, by_step[name], label=str(name), **style)
        coverage.plot(covered.index, covered[name], **style)
        running.plot(times(history.index), history[name], linestyle=line)
    coverage.axhline(level, color=GUIDE, linewidth=1)
    scores.set(xlabel="step", ylabel=f"mean {score} score")
    coverage.set(xlabel="step", ylabel=f"coverage of the {100 * level:g}% interval")
    running.set_ylabel(f"running {score}, less the models' mean" if several else f"{score} score")
    for ax in (scores, coverage):
        whole_ticks(ax.xaxis)
    label_time(running, history.index)
    names = [str(name) for name in by_step]
    legend_of_names(
        figure, scores.get_lines(), names, loc="outside upper center", ncols=min(3, by_step.shape[1]), frameon=False
    )
    return figure
