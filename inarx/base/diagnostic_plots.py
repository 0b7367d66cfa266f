"""The part of the results that draws the checks."""

from typing import Any

import numpy as np
import pandas as pd

from inarx.base.diagnostics import Diagnostics
from inarx.estimation.moments import autocovariances, count_pairs
from inarx.inputs.options import read_choice, read_whole
from inarx.predictive.calibration import in_pieces

_BAND = 0.9
# A plot of more series than this shows the largest, unless it is told which to show.
_MOST_SERIES = 4


class DiagnosticPlots(Diagnostics):
    """Plots of the one-step predictions in the sample.

    With several series, `series` names those to draw. By default they are all drawn, or the four with the most cases.
    """

    def _shown(self, series: Any) -> list[str]:
        """The names of the series that a plot draws."""
        names = self.model.source.recipe.series
        if series is None:
            totals = np.nansum(self.model.sample.y.reshape(-1, len(names)), axis=0)
            return [names[place] for place in np.sort(np.argsort(-totals, kind="stable")[:_MOST_SERIES])]
        chosen = series if pd.api.types.is_list_like(series) else [series]
        if not len(chosen):
            raise ValueError("series is empty. Name one or more, or leave it out.")
        return list(dict.fromkeys(read_choice("series", str(name), names) for name in chosen))

    def _draw(self, panels: list[Any], series: Any, ax: Any, fig: Any, size: Any = None) -> Any:
        from inarx.plotting import diagnostics

        shown = self._shown(series)
        chosen = [(draw, {name: data[name] for name in shown}) for draw, data in panels]
        return diagnostics.plot(chosen, ax, fig, size, titled=self.model.sample.rules.several)

    def _by_series(self, table: Any) -> dict[str, Any]:
        """A table with a column a series, or with (series, …) rows, taken apart."""
        names = self.model.source.recipe.series
        if not self.model.sample.rules.several:
            return {names[0]: table}
        return {name: table.loc[name] if isinstance(table.index, pd.MultiIndex) else table[name] for name in names}

    def _fit_frames(self) -> dict[str, pd.DataFrame]:
        self._require_terms()
        model, levels = self.model, np.array([1 - _BAND, 1 + _BAND]) / 2
        limits = np.concatenate([piece.quantile(levels) for _, piece in in_pieces(self._one_step)])
        columns = np.stack([model.sample.y, *map(self._on_calendar, (self._one_step.mean, *limits.T))], axis=-1)
        index, names = model.source.table.calendar.index, ["observed", "mean", "lower", "upper"]
        each = columns.reshape(len(index), -1, len(names)).swapaxes(0, 1)
        return {name: pd.DataFrame(values, index, names) for name, values in zip(model.source.recipe.series, each)}

    def _acf_frames(self, lags: int | None) -> dict[str, pd.DataFrame]:
        terms = self._require_terms(3)
        largest = min(24, max(terms // 4, 1)) if lags is None else read_whole("lags", lags, 1, terms - 1)
        wanted, frames = np.arange(largest + 1), {}
        for name, values in zip(self.model.source.recipe.series, self._pearson_in_time()):
            covariances = autocovariances(values, wanted)
            limit = 1.96 / np.sqrt(count_pairs(~np.isnan(values), wanted).clip(1))
            frame = pd.DataFrame({"acf": covariances / (covariances[0] or np.nan), "limit": limit})
            frames[name] = frame.iloc[1:]
        return frames

    def _frequency_frames(self) -> dict[str, pd.DataFrame]:
        sizes = np.atleast_1d(self.model.sample.used.sum(axis=0))
        frames = self._by_series(self.marginal_calibration())
        return {name: frame[["observed", "expected"]] * size for (name, frame), size in zip(frames.items(), sizes)}

    def plot_fit(self, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
        """The data, with the one-step means and 90% intervals. Returns the matplotlib figure."""
        from inarx.plotting import diagnostics

        return self._draw([(diagnostics.draw_fit, self._fit_frames())], series, ax, fig)

    def plot_residual_acf(self, lags: int | None = None, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
        """The Pearson residuals' autocorrelations, with the 95% limits of white noise. Returns the figure."""
        from inarx.plotting import diagnostics

        return self._draw([(diagnostics.draw_acf, self._acf_frames(lags))], series, ax, fig)

    def plot_pit(self, bins: int = 10, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
        """The histogram of `pit`, which is flat for a right model. Returns the figure."""
        from inarx.plotting import diagnostics

        return self._draw([(diagnostics.draw_pit, self._by_series(self.pit(bins)))], series, ax, fig)

    def plot_rootogram(self, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
        """Bars of √(observed frequency) hung from the curve of √(expected). They end near 0 for a right model."""
        from inarx.plotting import diagnostics

        return self._draw([(diagnostics.draw_rootogram, self._frequency_frames())], series, ax, fig)

    def plot_marginal_calibration(self, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
        """The mean one-step cdf less the sample's cdf, which is near 0 for a right model. Returns the figure."""
        from inarx.plotting import diagnostics

        return self._draw([(diagnostics.draw_marginal, self._by_series(self.marginal_calibration()))], series, ax, fig)

    def plot_diagnostics(
        self,
        lags: int | None = None,
        bins: int = 10,
        *,
        series: Any = None,
        ax: Any = None,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Any:
        """Four panels a series: `plot_fit`, `plot_residual_acf`, `plot_pit` and `plot_rootogram`.

        Parameters
        ----------
        lags, bins : int
            The number of autocorrelations, and of the PIT histogram's bins.
        series : str or list of str, optional
            The series to draw. By default, all of them, or the four with the most cases if there are more.
        ax : array of Axes, optional
            Four axes for each series.
        fig : Figure, optional
            An empty figure to draw in.
        figsize : (float, float), optional
            The size of a new figure, in inches. A figure that comes as `fig` or with `ax` keeps its size.

        Returns
        -------
        Figure
        """
        from inarx.plotting import diagnostics

        panels: list[diagnostics.Panel] = [
            (diagnostics.draw_fit, self._fit_frames()),
            (diagnostics.draw_acf, self._acf_frames(lags)),
            (diagnostics.draw_pit, self._by_series(self.pit(bins))),
            (diagnostics.draw_rootogram, self._frequency_frames()),
        ]
        return self._draw(panels, series, ax, fig, figsize)
