"""What a backtest found."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.summary import Summary

from inarx.base.attempts import attempt
from inarx.base.reporting.tables import TextSummary, TextTable, number
from inarx.estimation.moments import autocovariances
from inarx.inputs.options import counted, listed, read_choice, read_whole
from inarx.predictive.scores import SCORES

if TYPE_CHECKING:
    from inarx.evaluation.backtests import History


class DieboldMariano(NamedTuple):
    """`difference` is the first model's mean score less the second's, so a negative one favours the first."""

    statistic: float
    pvalue: float
    difference: float


class Backtest:
    """Out-of-sample forecasts and their scores.

    Means are taken over the forecasts that every model made and whose actual value is known.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each model, origin and step (and series): the actual value, the mean, the interval, whether it
        `covered` the value, its `nominal` probability, the scores, `wis`, and the `scale` of MASE. The origin
        is the last period that the forecast knew.
    report : DataFrame
        The status of each model at each origin, with its warnings or the reason that it failed.
    """

    def __init__(self, forecasts: pd.DataFrame, report: pd.DataFrame, history: "History") -> None:
        self.forecasts = forecasts
        self.report = report
        self._history = history
        self._steps = history.plan.steps
        self._alpha = history.plan.alpha
        self._models = list(dict.fromkeys(report["model"]))

    @cached_property
    def _shared(self) -> pd.DataFrame:
        rows = self.forecasts.dropna(subset=["actual", "mean"])
        keys = [key for key in ("origin", "step", "series") if key in rows]
        rows = rows[rows.groupby(keys, sort=False, observed=True)["step"].transform("size") == len(self._models)]
        if rows.empty:
            raise ValueError("There is no known value that every model forecast. See `report` and `forecasts`.")
        return rows

    def _means(self, columns: list[str], by_step: bool, **more: pd.Series) -> pd.DataFrame:
        # A forecast that was certain, and wrong or right, has infinite scores.
        with np.errstate(invalid="ignore"):
            return (
                self._shared.assign(**more)
                .groupby(["model", "step"] if by_step else "model", sort=False)[columns]
                .mean()
            )

    def scores(self, *, by_step: bool = True) -> pd.DataFrame:
        """The mean of each score of `Forecast.scores`. Lower is better.

        Parameters
        ----------
        by_step : bool
            Whether the rows are (model, step), and not the models alone.

        Returns
        -------
        DataFrame
        """
        return self._means(list(SCORES), by_step)

    def coverage(self, *, by_step: bool = True) -> pd.DataFrame:
        """How often the intervals held the value, beside their `nominal` probability.

        Whole-number limits make that 1 − alpha or more.

        Parameters
        ----------
        by_step : bool
            As in `scores`.

        Returns
        -------
        DataFrame
        """
        return self._means(["covered", "nominal"], by_step)

    def accuracy(self, *, by_step: bool = False) -> pd.DataFrame:
        """The measures that planners and forecast hubs use. With the actual value y and the mean μ, they are::

            mase       the mean of |μ − y| / scale, where the scale is the series' mean absolute change up to the origin
            wape       Σ|μ − y| / Σy
            bias       Σ(μ − y) / Σy, which is positive if the forecasts are too high
            wis        the weighted interval score of the hubs' 23 quantiles
            service    how often y is at most the upper limit, which aims at 1 − alpha/2
            fill_rate  the share of Σy that a stock at the upper limit meets

        MASE leaves out a series that had not changed by the origin.

        Parameters
        ----------
        by_step : bool
            As in `scores`.

        Returns
        -------
        DataFrame
        """
        rows = self._shared
        errors = rows["mean"] - rows["actual"]
        means = self._means(
            ["mase", "wape", "bias", "wis", "service", "fill_rate", "actual"],
            by_step,
            mase=errors.abs() / rows["scale"],
            wape=errors.abs(),
            bias=errors,
            service=rows["actual"] <= rows["upper"],
            fill_rate=np.minimum(rows["actual"], rows["upper"]),
        )
        shares = ["wape", "bias", "fill_rate"]
        means[shares] = means[shares].div(means.pop("actual"), axis=0)
        return means

    def gain(self) -> pd.DataFrame:
        """The share of each baseline's RPS that each model saves on the same forecasts. Below 0 the baseline wins.

        Returns
        -------
        DataFrame
            A row a model and a column a baseline. "seasonal_naive" needs a season.
        """
        baselines = self._history.baseline_scores()
        names = baselines.columns.difference(self.forecasts.columns, sort=False)
        sums = self._shared.merge(baselines.dropna()).groupby("model", sort=False)[["rps", *names]].sum()
        return 1 - sums[names].rdiv(sums["rps"], axis=0)

    def diebold_mariano(
        self, first: Any = None, second: Any = None, *, score: str = "rps", step: int | None = None
    ) -> DieboldMariano:
        """Test whether two models forecast equally well, at one step or on average over the horizon.

        The variance allows for the overlap of the horizons, with Harvey, Leybourne and Newbold's correction
        for few origins. The names may be left out if there are just two models.

        Parameters
        ----------
        first, second : name, optional
        score : str
            A column of `scores`.
        step : int, optional

        Returns
        -------
        DieboldMariano
            The `statistic`, its `pvalue`, and the `difference` of the mean scores.
        """
        if first is None and second is None and len(self._models) == 2:
            first, second = self._models
        if first not in self._models or second not in self._models or first == second:
            raise ValueError(f"Name two different models among {listed(self._models)}.")
        rows = self._shared
        if step is not None:
            rows = rows[rows["step"] == read_whole("step", step, 1, self._steps)]
        losses = rows.groupby(["model", "origin"])[read_choice("score", score, SCORES)].mean()
        gaps = (losses[first] - losses[second]).reindex(self.report["origin"].unique()).to_numpy()
        n = int(np.count_nonzero(~np.isnan(gaps)))
        overlap = self._overlap(step)
        if n <= 2 * overlap:
            raise ValueError(f"The test needs more than {2 * overlap} origins, and there are {n}. Use more windows.")
        covariances = np.nan_to_num(autocovariances(gaps, np.arange(overlap)))
        variance = 2 * covariances.sum() - covariances[0]
        if variance <= 0:
            # Equal weights can give a negative sum. Bartlett's cannot.
            variance = 2 * covariances @ (1 - np.arange(overlap) / overlap) - covariances[0]
        difference = float(np.nanmean(gaps))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = difference * np.sqrt((n + 1 - 2 * overlap + overlap * (overlap - 1) / n) / variance)
        statistic = statistic if difference else 0.0
        return DieboldMariano(float(statistic), float(2 * stats.t.sf(abs(statistic), n - 1)), difference)

    def _overlap(self, step: int | None = None) -> int:
        """The most origins whose horizons cover one period."""
        ends = self._history.ends
        return int((ends.searchsorted(ends + (step or self._steps)) - np.arange(len(ends))).max())

    def summary(self) -> Summary:
        """Each model's scores, coverage and accuracy, its test against the best, and its gain over the baselines.

        Returns
        -------
        Summary
        """
        scores = self.scores(by_step=False).sort_values("rps")
        models = scores.index
        origins = self._shared["origin"].nunique()
        main = pd.DataFrame({"RPS": scores["rps"], "log": scores["log"], "RMSE": scores["sqerror"] ** 0.5}).map(number)
        main[["covered", "nominal"]] = self.coverage(by_step=False).map("{:.3f}".format)
        accuracy = self.accuracy().set_axis(["MASE", "WAPE", "bias", "WIS", "service", "fill rate"], axis=1)
        tables = {
            f"Backtest: {origins} origins, {counted(self._steps, 'step')}": main,
            "Accuracy": accuracy.map("{:.3f}".format).assign(WIS=accuracy["WIS"].map(number)),
        }
        notes = [
            f"Intervals are at {100 * (1 - self._alpha):g}%. 'nominal' is their probability under the forecast.",
            f"'service' and 'fill rate' are for a stock at the {100 * (1 - self._alpha / 2):g}% quantile.",
        ]
        gain, reason = attempt(self.gain)
        if gain is None:
            notes.append(f"No gain is shown. {reason}")
        else:
            tables["Gain in RPS over each baseline"] = gain.map("{:+.1%}".format)
        if self._steps > 1:
            by_step = self.scores()["rps"].unstack()
            shown = np.unique(np.linspace(0, by_step.shape[1] - 1, 6).round().astype(int))
            tables["RPS by step"] = by_step.iloc[:, shown].map(number)
        if len(models) > 1 and origins > 2 * self._overlap():
            main["P(DM)"] = ["", *(f"{self.diebold_mariano(name, models[0]).pvalue:.3f}" for name in models[1:])]
            notes.append("P(DM) is the Diebold-Mariano p-value for equal RPS with the best model.")
        elif len(models) > 1:
            notes.append("There are too few origins for a Diebold-Mariano test.")
        for status, text in (("failed", "failed, and those origins are left out"), ("warned", "came with a warning")):
            if count := (self.report["status"] == status).sum():
                notes.append(f"{count} of {len(self.report)} forecasts {text}: see `report`.")
        shown_tables = [
            TextTable(table.reindex(models).to_numpy().tolist(), list(map(str, table)), list(map(str, models)), title)
            for title, table in tables.items()
        ]
        return TextSummary(shown_tables, notes)

    def plot(self, *, score: str = "rps", fig: Any = None) -> Any:
        """Each model's score and coverage by step, and its running score by origin.

        Parameters
        ----------
        score : str
            A column of `scores`.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        from inarx.plotting.forecasts import plot_backtest

        score = read_choice("score", score, SCORES)
        by_origin = self._shared.groupby(["origin", "model"])[score].mean().unstack()[self._models]
        by_step = self.scores()[score].unstack(0)[self._models]
        covered = self.coverage()["covered"].unstack(0)[self._models]
        return plot_backtest(by_step, covered, by_origin, score, 1 - self._alpha, fig)

    def __repr__(self) -> str:
        return f"<Backtest of {listed(self._models)} at {self.report['origin'].nunique()} origins>"
