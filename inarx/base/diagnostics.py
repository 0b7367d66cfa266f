"""The part of the results that asks whether the model suits the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_LAG, check_size
from inarx._typing import Array, Seed
from inarx._warnings import Note
from inarx.base.bootstrap import MAX_REPS
from inarx.base.checks import interventions, residual_tests, score_tests
from inarx.base.checks.calibration import marginal_table, pit_table
from inarx.base.checks.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from inarx.base.checks.misfit import misfit_notes
from inarx.base.checks.score_tests import ALTERNATIVES, Check, Outcomes
from inarx.base.checks.sensitivity import neighbours, residuals, small_steps
from inarx.base.forecast import Forecast
from inarx.base.inference import Inference
from inarx.estimation.space import Space
from inarx.inputs.options import read_choice, read_flag, read_real, read_rng, read_whole
from inarx.predictive.calibration import laws_for, log_probabilities, quantile_residuals
from inarx.predictive.laws import Laws
from inarx.predictive.scores import are_counts

_CHECK_A_PART = "Check a part of the series, with apply(). The estimates and forecasts need no check."


class Diagnostics(Inference):
    """Calibration and tests of the one-step predictions in the sample."""

    # `Forecasting` supplies this.
    get_prediction: Callable[..., Forecast]

    @cached_property
    def _fitted_index(self) -> pd.Index:
        return self.model.sample.in_rows(self.model.source.table.calendar.index)

    @cached_property
    def _fitted(self) -> Array:
        return self.model.family.moments(self.record.params)[0]

    @cached_property
    def _zero_probabilities(self) -> Array:
        """P(0) for each row of `_one_step`."""
        laws, zeros = self._one_step, np.zeros(np.count_nonzero(self.model.sample.used))
        return np.exp(log_probabilities(laws, zeros) if laws.discrete else laws.logpmf(zeros))

    @cached_property
    def _pearson(self) -> Array:
        mean, variance = self.model.family.moments(self.valid_params)
        resid = self.model.sample.in_rows(self.model.sample.y) - mean
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(resid == 0, 0.0, resid / np.sqrt(variance))

    @cached_property
    def _one_step(self) -> Laws:
        self._check_length()
        return self.model.family.one_step(self.valid_params)

    def _check_length(self) -> None:
        check_size("A summary or check of this fit", self.model.sample.y.size, "the counts", 15_000_000, _CHECK_A_PART)

    def _check_tables(self) -> None:
        """For the checks that tabulate the law of every count."""
        if (laws := self._one_step).discrete and len(self._observed) > 100:
            cells = (32 + 20 * np.sqrt(np.nan_to_num(np.abs(laws.variance), posinf=0.0))).sum()
            check_size("A check of every count's law", cells, "their probabilities", 1_200_000_000, _CHECK_A_PART)

    @cached_property
    def _observed(self) -> Array:
        """The value for each row of `_one_step`."""
        return self.model.sample.y.T[self.model.sample.used.T]

    def _on_calendar(self, values: Array) -> Array:
        """One value for each row of `_one_step`, put into the shape of the sample, with NaN elsewhere."""
        spread = np.full(self.model.sample.y.T.shape, np.nan)
        spread[self.model.sample.used.T] = values
        return spread.T

    def _require_terms(self, least: int = 1) -> int:
        """The number of terms of the series that has fewest."""
        if (terms := int(np.min(self.model.sample.used.sum(axis=0)))) < least:
            raise TooFewValuesError(f"Too few values: this check needs {least} terms, but the fit has {terms}.")
        return terms

    @cached_property
    def _misfits(self) -> list[Note]:
        """Where the fit contradicts its sample. These never warn, so `fit` leaves them until they are asked for."""
        self._check_length()
        return misfit_notes(self)

    def _with_notes(self, notes: Iterable[Note]) -> Self:
        """The same results with further notes, which are saved with the fit."""
        return type(self)(self.model, replace(self.record, notes=(*self.record.notes, *notes)))

    def _complete_misfit(self, findings: list[str]) -> list[str]:
        """The clauses of a note on a misfit, with any that a family finds beyond its one-step laws."""
        return findings

    # Calibration.

    def pit(self, bins: int = 10) -> Any:
        """The histogram of the non-randomised probability integral transform (Czado, Gneiting and Held 2009).

        Each count y is spread evenly from F(y − 1) to F(y), where F is its one-step cdf. A right model gives a flat
        histogram; a U shape means that its laws are too narrow, and a hump that they are too wide.

        Returns
        -------
        Series, or a DataFrame with a column a series
            The density in each bin. The heights average 1.
        """
        self._check_tables()
        prediction = self.get_prediction()
        return pit_table(self._one_step, self._observed, prediction.index, prediction._name, bins)

    def marginal_calibration(self) -> pd.DataFrame:
        """The share of each count in the sample, beside the mean of its one-step probabilities.

        Returns
        -------
        DataFrame
            By count: ``observed`` and ``expected``, and the shares up to that count, ``observed_cdf`` and
            ``expected_cdf``. Real values go into 20 bins, labelled by their upper ends.
        """
        self._check_tables()
        prediction = self.get_prediction()
        return marginal_table(self._one_step, self._observed, prediction.index, prediction._name)

    def quantile_residuals(self, rng: Seed = None) -> Any:
        """Φ⁻¹(u), with u drawn evenly from F(y − 1) to F(y). Under the model they are independent standard normals.

        Parameters
        ----------
        rng : int or Generator, optional
            By default the seed is fixed, so that the residuals repeat.
        """
        self._require_terms()
        self._check_tables()
        laws, generator = laws_for(self._one_step, self._observed), read_rng(0 if rng is None else rng)
        values = self._on_calendar(quantile_residuals(laws, self._observed, generator))
        return self.model.sample.label(self.model.sample.in_rows(values), self._fitted_index)

    # Tests.

    @cached_property
    def _free_space(self) -> Space:
        """The valid region, with every parameter held that was not estimated."""
        return self.record.restrict(self.model.family.space).holding(
            self.record.fixed | (self.method == "fixed"), self.valid_params
        )

    @cached_property
    def _steps(self) -> Array:
        return small_steps(self.model, self.valid_params, self._free_space)

    @cached_property
    def _neighbours(self) -> list[tuple[Array, Array]]:
        return neighbours(self.valid_params, self._free_space, self._steps)

    @cached_property
    def _outcomes(self) -> tuple[Outcomes, Outcomes]:
        return score_tests.outcomes(self.model.family.one_step, self._observed, self.valid_params, self._neighbours)

    def _series_masks(self) -> list[Array]:
        """Each series' rows of `_one_step`."""
        sizes = np.atleast_1d(self.model.sample.used.sum(axis=0))
        return list(np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1))

    def _check(self, name: str, each: Sequence[dict[str, float]]) -> Check:
        if not self.model.sample.rules.several:
            return Check(name, **{key: np.asarray(value).item() for key, value in each[0].items()})
        return Check(name, **dict(pd.DataFrame(each, list(self.model.source.recipe.series))))

    def test_serial_correlation(
        self, first: Any = None, /, lags: Any = None, *, method: str | None = "breusch-godfrey", df_adjust: bool = False
    ) -> Any:
        """Test whether the Pearson residuals are correlated with their own past.

        This is Breusch and Godfrey's test, from regressing the residuals on their lags and on the gradient of
        the conditional mean over σ_t. Unlike Ljung and Box's, its law is χ² on the number of lags whatever the
        model's dynamics and regressors.

        Parameters
        ----------
        first
            The lags or, as in statsmodels, the method.
        lags : int or list of int, optional
            The number of lags, or the lags themselves. By default 10, or a fifth of the terms if that is fewer.
        method : {"breusch-godfrey", "ljungbox", "boxpierce"}
            The last two, and None for "ljungbox", give statsmodels' array, indexed by series, by statistic or
            p-value, and by lag.
        df_adjust : bool
            Whether those two give up a degree of freedom for each parameter of the dynamics.

        Returns
        -------
        Check
            With ``statistic``, ``pvalue`` and ``df``.
        """
        if isinstance(first, str):
            method = first
        elif first is not None:
            if lags is not None:
                raise TypeError("The lags are given twice. The first argument is the lags or the method.")
            lags = first
        method = read_choice("method", method or "ljungbox", ("breusch-godfrey", *residual_tests.PORTMANTEAU))
        fitted = self._fitted_lags() if read_flag("df_adjust", df_adjust) else 0
        if method in residual_tests.PORTMANTEAU:
            return residual_tests.portmanteau(self._pearson_in_time(), method, lags, fitted)
        terms = self._require_terms(len(self._neighbours) + 3)
        lags = min(10, max(terms // 5, 1)) if lags is None else lags
        if isinstance(lags, str) or not isinstance(lags, Iterable):
            lags = range(1, read_whole("lags", lags, 1, MAX_LAG) + 1)
        lags = np.unique([read_whole("Each lag", lag, 1, MAX_LAG) for lag in lags])
        if not len(lags) or lags[-1] >= terms - len(self._neighbours):
            most = terms - len(self._neighbours) - 1
            raise ValueError(f"lags must be one or more lags from 1 to {most}, since the fit has {terms} terms.")
        each = residuals(self.model, self.valid_params, self._neighbours)
        return self._check("Serial correlation", [score_tests.serial_correlation(series, lags) for series in each])

    def _fitted_lags(self) -> int:
        """The degrees of freedom that the model's dynamics take from a portmanteau test."""
        return len(self.model.sample.lags)

    def _pearson_in_time(self) -> list[Array]:
        """Each series' Pearson residuals from its first on, with NaN in the periods that have none."""
        self._require_terms(3)
        pearson = self._on_calendar(self._pearson.T[self.model.sample.in_rows(self.model.sample.used).T])
        each = np.where(np.isfinite(pearson), pearson, np.nan).reshape(len(pearson), -1).T
        return [values[np.isnan(values).argmin() :] for values in each]

    def test_heteroskedasticity(
        self, method: str | None = "breakvar", alternative: str = "two-sided", use_f: bool = True
    ) -> Array:
        """Test whether the Pearson residuals vary as much in the last third of the sample as in the first.

        The statistic is the ratio of their sums of squares. For counts, the p-value allows for the residuals'
        kurtosis. `alternative` may be "increasing" or "decreasing". Returns (statistic, pvalue), a row a series.
        """
        read_choice("method", method or "breakvar", ("breakvar",))
        self._require_terms(6)
        return residual_tests.variance_break(
            self._pearson_in_time(), alternative, use_f, normal=not self.model.sample.rules.counts
        )

    def test_normality(self, method: str | None = "jarquebera") -> Array:
        """Jarque and Bera's test. Returns (statistic, pvalue, skewness, kurtosis), a row a series.

        Counts are never normal, so for those it tests the `quantile_residuals`, which are under the model.
        """
        read_choice("method", method or "jarquebera", ("jarquebera",))
        if not self.model.sample.rules.counts:
            return residual_tests.normality(self._pearson_in_time())
        return residual_tests.normality(list(self.quantile_residuals().to_numpy().reshape(self.nobs, -1).T))

    def test_dispersion(self, alternative: str = "two-sided") -> Check:
        """Test whether the counts vary about their conditional means as much as the model says.

        The statistic is Σ(e_t² − 1), for the Pearson residuals e_t, less its projection on the likelihood's scores
        and over its standard deviation. It is standard normal under the model, and positive for overdispersion.

        Parameters
        ----------
        alternative : {"two-sided", "larger", "smaller"}
            "larger" looks for overdispersion alone, and "smaller" for underdispersion.

        Returns
        -------
        Check
            With ``statistic``, ``pvalue``, and the mean of e_t² as ``observed``.
        """
        side = read_choice("alternative", alternative, ALTERNATIVES)
        self._require_terms(2)
        each = [score_tests.dispersion(self._one_step, *self._outcomes, rows, side) for rows in self._series_masks()]
        return self._check("Dispersion", each)

    def test_excess_zeros(self, alternative: str = "two-sided") -> Check:
        """Test whether there are as many zeros as the one-step laws expect.

        The statistic is Σ([y_t = 0] − P_t(0)), less its projection on the likelihood's scores and over its standard
        deviation. It is standard normal under the model, and positive for too many zeros. Where fewer than three
        are expected, the p-value is the mid-p of a Poisson law.

        Parameters
        ----------
        alternative : {"two-sided", "larger", "smaller"}
            "larger" looks for too many zeros alone, and "smaller" for too few.

        Returns
        -------
        Check
            With ``statistic``, ``pvalue``, and the numbers of zeros ``observed`` and ``expected``.
        """
        side = read_choice("alternative", alternative, ALTERNATIVES)
        self._require_terms(2)
        if not are_counts(self._observed):
            raise ValueError(f"A test of zeros needs counts, and {self.model.endog_names} has other values.")
        zero = np.exp(log_probabilities(laws_for(self._one_step, self._observed), np.zeros(len(self._observed))))
        return self._check(
            "Zeros", [score_tests.zeros(zero, *self._outcomes, rows, side) for rows in self._series_masks()]
        )

    def compare_lr_test(
        self, restricted: "Diagnostics", *, reps: int | None = None, rng: Seed = None, n_jobs: int | None = None
    ) -> LikelihoodRatio:
        """Test a restricted fit against this one by the likelihood ratio.

        The null law of 2(llf − restricted.llf) is χ² if the restricted model lies inside this one's valid region,
        and a mixture of χ² laws if it lies on the boundary, as ``alpha.L1 = 0`` or ``dispersion = 0`` does. Where
        the restriction leaves a parameter without effect, or the likelihood is composite, the law comes from 199
        bootstrap samples.

        Parameters
        ----------
        restricted : Results
            A maximum likelihood fit to the same rows, with `fixed` or of a smaller model; or results from `fix`.
        reps : int, optional
            Take the null law from this many bootstrap samples in any case. The models then need not be nested.
        rng : int or Generator, optional
            The bootstrap's seed, which is fixed by default. Like `n_jobs`, it matters only where there is a bootstrap.
        n_jobs : int, optional
            The number of workers, as in joblib.

        Returns
        -------
        statistic, pvalue, df
            A named tuple.
        """
        if not isinstance(restricted, Diagnostics):
            raise TypeError(
                f"restricted must be the results of an inarx model's fit(), not {type(restricted).__name__}."
            )
        reps = None if reps is None else read_whole("reps", reps, 1, MAX_REPS)
        return likelihood_ratio(self, restricted, reps, rng, n_jobs)

    def detect_interventions(
        self,
        kinds: Any = interventions.KINDS,
        *,
        decay: float = 0.8,
        reps: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Scan for an effect that starts at an unknown date.

        For every date τ, a score statistic tests adding size·δ^(t − τ) to the conditional mean from τ on. δ is 0
        for a spike, `decay` for a fading pulse and 1 for a step. The scan is then repeated on samples drawn from
        the fit, so the p-values allow for the search over dates, kinds and series.

        Parameters
        ----------
        kinds : str or list of {"spike", "pulse", "step"}
        decay : float
            The share of a pulse that is left after one period.
        reps : int
            The number of bootstrap samples.
        rng : int or Generator, optional
            Their seed, which is fixed by default.
        n_jobs : int, optional
            The number of workers, as in joblib.

        Returns
        -------
        DataFrame
            A row for each kind (and series), the strongest first: ``when`` it starts, its ``size`` per unit of
            exposure, the ``statistic``, the ``pvalue``, and the ``term`` that adds it to a formula.
        """
        every = dict(zip(interventions.KINDS, (0.0, read_real("decay", decay, 0, 1), 1.0)))
        kinds = [kinds] if isinstance(kinds, str) or not isinstance(kinds, Iterable) else list(kinds) or [None]
        decays = {kind: every[kind] for kind in (read_choice("Each kind", kind, every) for kind in kinds)}
        self._require_terms(3)
        return interventions.detect(self, decays, read_whole("reps", reps, 1, MAX_REPS), rng, n_jobs)
