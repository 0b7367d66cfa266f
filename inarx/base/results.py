"""The results of every model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_params

from inarx._warnings import Note
from inarx.base.alarms import monitor_with_model
from inarx.base.effects.results import Effects
from inarx.base.forecasting import REPETITIONS, Forecasting
from inarx.base.habits import also_takes
from inarx.base.summary import rename, summarize
from inarx.base.tables import FrameSummary
from inarx.inputs.options import read_flag, read_lag_index
from inarx.inputs.tables.offsets import with_offset
from inarx.inputs.tables.reading import read_more
from inarx.inputs.tables.source import Source

__all__ = ["REPETITIONS", "Results"]


class Results(Forecasting, Effects):
    """A fitted model.

    Attributes
    ----------
    model : Model
    method, cov_type : str
    converged : bool
    nobs : int
        The number of terms in the fit's criterion. `fittedvalues` and the residuals have those rows.
    candidates : DataFrame or None
        The models that `auto` tried, if it made this fit.
    """

    candidates: pd.DataFrame | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"candidates": self.candidates}

    # In the sample.

    @cached_property
    def _notes(self) -> tuple[Note, ...]:
        return (*self.record.notes, *self.model.family.notes(self.valid_params))

    @property
    def notes(self) -> list[str]:
        """The things to beware of, as the summary lists them, with any gross misfit of the sample."""
        return [*self.model.source.table.remarks, *(note.text for note in (*self._notes, *self._misfits))]

    def acf(self, lags: Any = 10) -> Any:
        """The model's autocorrelations at the lags 0..`lags`, or at a list of lags."""
        index = read_lag_index(lags)
        return self.model.sample.label(self.model.family.acf(self.valid_params, max(index, default=0))[index], index)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        eform: bool = False,
    ) -> Summary:
        """Tables of the fit, the estimates, the residual checks and the regressors' long-run ratios, with notes.

        With `eform`, the regressors' coefficients are shown as exp(coef).
        """
        return rename(summarize(self, alpha, title, read_flag("eform", eform)), yname, xname, self.model.param_names)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """statsmodels' second form of summary, whose ``tables`` are DataFrames: the heading, and the estimates."""
        plain: Any = self.summary(alpha, title=title, yname=yname, xname=xname)
        estimates = summary_params(self, xname=None if xname is None else list(xname), alpha=alpha, use_t=self.use_t)
        return FrameSummary(plain, estimates, plain.notes, float_format)

    def _extra_tables(self) -> list[Any]:
        """A family's own tables, which follow the estimates in the summary."""
        return []

    def _parameter_groups(self) -> dict[str, list[int]]:
        """The places of the parameters in each of the summary's tables, by heading."""
        return {"": list(range(len(self.record.params)))}

    # On other data.

    @property
    def model_to_refit(self) -> Any:
        """The model with its law open if `fit` chose that, and otherwise named."""
        if self.record.law_chosen and self.record.ties is None:
            return self.model.with_law(None)
        return self.model.with_plain_law() if self.model.law_is_open else self.model

    def _on(self, source: Source, refit: bool = False) -> Self:
        model, fit = self.model.on(source, self.record.hold_back), replace(self.record, hold_back=None)
        if not read_flag("refit", refit):
            return type(self)(model, fit)
        if fit.cov_type == "cluster":
            raise ValueError(
                "A refit would need the groups of the new rows. Refit results with another covariance, and then call "
                'get_robustcov_results("cluster", groups=...).'
            )
        if fit.method == "fixed":
            return model.fit(use_t=fit.use_t)
        model = self.model_to_refit.on(source, self.record.hold_back)
        fixed = self.params[fit.fixed] if fit.fixed.any() else None
        return model.fit(
            fit.method, cov_type=fit.cov_type, cov_kwds=fit.cov_kwds, fixed=fixed, use_t=fit.use_t, _ties=fit.ties
        )

    @also_takes(endog="new")
    def append(
        self,
        new: Any,
        refit: bool = False,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Self:
        """Results on the sample followed by new rows: a frame for a formula model, and otherwise the values.

        Without `refit`, the estimates and their covariance stay as they are. As in statsmodels, the regressors may
        come second, as in ``append(y, x)``.
        """
        source, (refit, exog) = self.model.source, _refit_and_exog(refit, exog)
        exposure = source.recipe.rules.exposure_or_trials(with_offset(exposure, offset), trials)
        later = read_more(source, new, exog, exposure, following=True)
        return self._on(source.relearn(source.table.followed_by(later)) if refit else source.followed_by(later), refit)

    @also_takes(endog="new")
    def extend(
        self, new: Any, exog: Any = None, *, exposure: Any = None, offset: Any = None, trials: Any = None
    ) -> Self:
        """As `append` without a refit, but `nobs`, `llf`, the residuals and the checks cover the new rows alone.

        Those are still predicted from the whole past, which is held back.
        """
        source = self.append(new, exog=exog, exposure=exposure, offset=offset, trials=trials).model.source
        fit = replace(self.record, hold_back=self.fitted_model.hold_back)
        return type(self)(self.model.on(source, max(len(self.model.sample.y), self.model.hold_back)), fit)

    @also_takes(endog="other")
    def apply(
        self,
        other: Any,
        refit: bool = False,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Self:
        """Results on another series. Time terms keep their dates, so January's effect stays in January."""
        source, (refit, exog) = self.model.source, _refit_and_exog(refit, exog)
        exposure = source.recipe.rules.exposure_or_trials(with_offset(exposure, offset), trials)
        table = read_more(source, other, exog, exposure, following=False)
        return self._on(source.relearn(table) if refit else source.with_table(table), refit)

    def monitor(
        self,
        new: Any,
        alpha: float = 0.01,
        *,
        cusum: float | None = None,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Outbreak alarms for the rows that follow the sample, which come as in `append`.

        Each count is tested against this model's forecast from the counts before it, without those that raised an
        alarm. The estimates stay as they are. `alpha`, `cusum` and the frame are those of `inarx.monitor`.
        """
        source = self.append(new, exog=exog, exposure=exposure, offset=offset, trials=trials).model.source
        return monitor_with_model(
            source,
            len(self.model.sample.y),
            lambda past, horizon: self._on(past)._prediction(horizon).periods,
            alpha,
            cusum,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its data and the fit as JSON, which `inarx.load` reads."""
        from inarx.storage.results import save_results

        save_results(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, trust: bool = False) -> "Results":
        """The same as `inarx.load`."""
        from inarx.storage.loading import load

        return load(path, trust=trust)

    def __repr__(self) -> str:
        return f"<{self.model.family.title} results for {self.model.heading}, {self.nobs} observations>"


def _refit_and_exog(second: Any, exog: Any) -> tuple[Any, Any]:
    """The second argument is `refit`, unless it holds the regressors, which statsmodels takes in that place."""
    if exog is None and pd.api.types.is_list_like(second):
        return False, second
    return second, exog
