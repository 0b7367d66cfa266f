"""The part of the results that says what the regressors do."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from inarx._limits import MAX_STEPS
from inarx._typing import Array, Seed
from inarx._warnings import EstimationWarning, Note, warn
from inarx.base.effects import expressions
from inarx.base.effects.changes import Changes
from inarx.base.effects.counterfactual import Counterfactual
from inarx.base.effects.delta import Estimates, two_sided_pvalues
from inarx.base.effects.margins import MarginalEffects
from inarx.base.effects.ratios import LogRatios, log_ratios
from inarx.base.effects.regressors import Column, Regressor, raising
from inarx.base.effects.response import NoLongRunError, Response
from inarx.base.futures import Simulation
from inarx.base.ranges import position_of
from inarx.base.reporting.tables import TextTable, number
from inarx.inputs.options import listed, read_flag, read_real, read_rng, read_whole

# A summary shows the long-run ratios of at most so many regressors, apart from seasons and holidays.
_MOST_IN_SUMMARY = 12


class Effects:
    """Ratios, marginal effects, impulse responses and counterfactuals."""

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ratio by which each regressor moves the expected count when it rises by 1. Models can be compared by it.

        The "immediate" ratio is for a rise in one period alone, and the "long run" ratio for a rise in all periods,
        once the start is forgotten. Each divides the expected counts with the rise by those without, both added up
        over the sample. The columns of a ``lag()`` term count as one regressor. Intervals come from the delta method
        on the log scale.

        Returns
        -------
        DataFrame
            The rows are (regressor, horizon), and the columns ``ratio``, ``lower``, ``upper`` and ``pvalue``.
        """
        regressors = self._require_regressors()
        immediate = log_ratios(self, regressors, long_run=False)
        try:
            long_run = log_ratios(self, regressors, long_run=True)
        except NoLongRunError as error:
            warn([Note(str(error), EstimationWarning)])
            long_run = LogRatios(immediate.names, *np.full((2, len(immediate.names)), np.nan))
        else:
            if undefined := [
                name for name, a, b in zip(long_run.names, immediate.values, long_run.values) if np.isnan(a + b)
            ]:
                warn([Note(_no_ratio(undefined), EstimationWarning)])
        table = np.stack([self._ratio_columns(ratios, alpha) for ratios in (immediate, long_run)], axis=1)
        codes = np.divmod(np.arange(2 * len(table)), 2)
        index = pd.MultiIndex([immediate.names, ["immediate", "long run"]], codes, names=["regressor", "horizon"])
        return pd.DataFrame(table.reshape(-1, 4), index, ["ratio", "lower", "upper", "pvalue"])

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False, count: bool = False
    ) -> MarginalEffects:
        """The effects of the regressors on the same period's mean, given the observed past.

        As in statsmodels, the mean is taken per unit of exposure, or per trial, where the model has those.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effects at the observed regressors, or with all regressors at that value, or give each period's.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or one of the two semi-elasticities.
        atexog : dict, optional
            Values at which to hold some regressors, by name or by their place in `exog`.
        dummy, count : bool
            Take the change from 0 to 1 for a regressor with just those values, and a step of 1 for one of counts.
        """
        self._require_regressors()
        return MarginalEffects(self, at, method, atexog, dummy, count)

    def nlcom(self, expression: Any, alpha: float = 0.05, *, null: float = 0.0) -> pd.DataFrame:
        """Functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        expression : str, list of str, or dict of them by label
            Such as ``"law / (1 - alpha.L1)"``. It may hold the parameters' names, numbers, + - * / and **, and exp,
            log, sqrt, abs, sin, cos, arctan, expit and logit. It is never run as code.
        alpha : float
        null : float
            The value that ``z`` and ``pvalue`` test against. For a ratio, pass 1.

        Returns
        -------
        DataFrame
            A row for each expression: ``estimate``, ``std err``, ``z``, ``pvalue``, ``lower`` and ``upper``.
        """
        texts = list(expression.values() if isinstance(expression, Mapping) else np.ravel(np.array(expression, object)))
        if not texts:
            raise ValueError("nlcom needs an expression.")
        fit, names = self.record, self.model.param_names
        values, gradients = map(np.array, zip(*(expressions.evaluate(text, names, fit.params) for text in texts)))
        errors = np.linalg.norm(gradients @ self._estimates.directions, axis=1)
        # A parameter that is fixed or pinned to a boundary counts as known, unlike one that is not identified.
        is_pinned = (fit.cov.diagonal() == 0) & bool(fit.active)
        errors[(errors == 0) | gradients[:, fit.no_error & ~fit.fixed & ~is_pinned].any(axis=1)] = np.nan
        distance, half_width = values - read_real("null", null), self.critical_value(alpha) * errors
        columns = {
            "estimate": values,
            "std err": errors,
            "z": distance / errors,
            "pvalue": two_sided_pvalues(distance, errors, self._degrees),
            "lower": values - half_width,
            "upper": values + half_width,
        }
        return pd.DataFrame(columns, list(expression) if isinstance(expression, Mapping) else texts)

    def impulse_responses(self, steps: int = 1, impulse: Any = 0, *, cumulative: bool = False) -> Any:
        """What a passing shock adds to the expected values, in its own period and the next `steps`.

        A model that is not linear is followed along its means, from rest at the average regressors.

        Parameters
        ----------
        steps : int
        impulse : int or str
            By default the shock is one count more than was expected. With several series, give the number or the name
            of the one that has it. The name of a regressor raises that by 1 for one period instead.
        cumulative : bool
            Whether to add up the responses.

        Returns
        -------
        Series, or a DataFrame with a column a series
        """
        steps, source = read_whole("steps", steps, 0, MAX_STEPS), self.model.source
        series, regressors = list(source.recipe.series), {one.name: one for one in self._regressors}
        if isinstance(impulse, str) and impulse in regressors:
            longest = min(max(column.lag for column in regressors[impulse].columns), steps)
            shifts = raising(
                self._response.matrices, [[], *(regressors[impulse].at_lag(lag) for lag in range(longest + 1))]
            )
            responses = self._response.after_pulse(self.valid_params, steps, shifts)
        elif impulse in series or (isinstance(impulse, Integral) and 0 <= int(impulse) < len(series)):
            place = series.index(impulse) if isinstance(impulse, str) else int(impulse)
            responses = self._response.after_surprise(self.valid_params, steps, place)
        else:
            raise ValueError(
                f"impulse must be a series or a regressor: {listed([*series, *regressors])}; got {impulse!r}."
            )
        responses = responses.cumsum(axis=0) if read_flag("cumulative", cumulative) else responses
        responses = responses if self.model.sample.rules.several else responses[:, 0]
        return self.model.sample.label(responses, pd.RangeIndex(steps + 1, name="step"))

    def counterfactual(
        self, changes: Any, start: Any = None, end: Any = None, *, repetitions: int = 4000, rng: Seed = None
    ) -> Counterfactual:
        """The counts as they would have been under other regressors, and the cases that a policy averted.

        It is the forecast from just before `start`, at the estimates from the whole sample. It uses no later count.

        Parameters
        ----------
        changes : dict
            The values without the policy, such as ``{"law": 0}``. A key is a column of the data, which changes every
            term that reads it; the exposure; or a term such as ``step("1983-02")``, or the name of its coefficient. A
            value is a scalar, a Series by date, or a value for each period of the sample or from `start` on.
        start, end : int, str or date, optional
            Row numbers or labels, both included. By default, from the first changed value to the end of the sample.
        repetitions : int
            The number of simulated paths behind the intervals.
        rng : int or Generator, optional
            Their seed. By default it is fixed, so that a result repeats.
        """
        source, length = self.model.source, len(self.model.sample.y)
        changes, label = Changes.read(source, changes, self._response.lasting), source.table.calendar.label
        last = length - 1 if end is None else position_of(source.table.calendar, end, "end")
        first = (
            changes.first_change(source, length)
            if start is None
            else position_of(source.table.calendar, start, "start")
        )
        if not (earliest := max(self.model.hold_back, 1)) <= first < length:
            got = f"the changes begin at {label(first)}. Pass start=" if start is None else f"got {start!r}"
            raise ValueError(
                f"start must lie in the sample, from {label(earliest)} to {label(length - 1)}, since a counterfactual "
                f"is a forecast from the periods before it; {got}."
            )
        if not first <= last < length:
            raise ValueError(f"end must lie in the sample, from {label(first)} to {label(length - 1)}; got {end!r}.")
        simulation = Simulation(read_whole("repetitions", repetitions, 1), read_rng(0 if rng is None else rng))
        before = self._response.model_before(self.model, first, changes.lasting)
        return Counterfactual(self, before, changes.horizon(source, first, last + 1), simulation)

    # What the methods above share.

    @cached_property
    def _response(self) -> Response:
        if not self.nobs:
            raise ValueError("Too few values: effects are added up over the sample, and no count of it has a term.")
        return self.model.family.response()

    @cached_property
    def _regressors(self) -> list[Regressor]:
        return [] if self.model.sample.rules.labels else self._response.regressors()

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates.of(self.valid_params, self.record.cov, self.fitted_model.family.space)

    @property
    def _degrees(self) -> int | None:
        return self.df_resid if self.use_t else None

    def _require_regressors(self) -> list[Regressor]:
        if not self._regressors:
            cure = (
                "Its labels choose among regimes." if self.model.sample.rules.labels else 'Add some, as in "y ~ law".'
            )
            raise ValueError(f"This {self.model.family.title} model has no regressors, and so no effects. {cure}")
        return self._regressors

    def _ratio_columns(self, ratios: LogRatios, alpha: float) -> Array:
        """The ratio, its lower and upper limit, and its p-value."""
        _, values, errors = ratios
        half_width = self.critical_value(alpha) * errors
        with np.errstate(over="ignore"):
            ends = np.exp([values, values - half_width, values + half_width])
        return np.column_stack([*ends, two_sided_pvalues(values, errors, self._degrees)])

    # The summary.

    @cached_property
    def _long_run_in_summary(self) -> tuple[LogRatios | None, list[str]]:
        """The ratios to show, if any, and the notes on what the coefficients mean."""
        if not self.nobs or not self._regressors:
            return None, []
        meaning, shown = self._response.meaning, [one for one in self._regressors if not one.periodic]
        if not self.model.sample.rules.counts:
            return None, [meaning]
        if not 0 < len(shown) <= _MOST_IN_SUMMARY:
            return None, [f"{meaning} effects() has each regressor's immediate and long-run ratio."]
        try:
            ratios = log_ratios(self, shown, long_run=True)
        except (NoLongRunError, NotImplementedError) as error:
            return None, [f"{meaning} {error}"]
        note = f"{meaning} A long-run ratio is that of the expected counts after a lasting rise by 1; see effects()."
        undefined = [name for name, value in zip(ratios.names, ratios.values) if np.isnan(value)]
        return ratios, [note, _no_ratio(undefined)] if undefined else [note]

    def _effect_notes(self) -> list[str]:
        return self._long_run_in_summary[1]

    def _effect_tables(self, alpha: float) -> list[SimpleTable]:
        if (ratios := self._long_run_in_summary[0]) is None:
            return []
        rows = [
            [number(ratio), f"{p:.3f}", number(lower), number(upper)]
            for ratio, lower, upper, p in self._ratio_columns(ratios, alpha)
        ]
        headers = ["ratio", f"P>|{'t' if self.use_t else 'z'}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return [TextTable(rows, headers, ratios.names, "Long-run ratios")]

    def _exponentiated(self) -> Array:
        """Marks the coefficients that ``summary(eform=True)`` shows as ratios."""
        regressors, names = self._require_regressors(), self.model.param_names
        if not self._response.log_scale:
            raise ValueError(
                f"eform=True needs a log or logit link. {self._response.meaning} Use effects() for ratios."
            )
        constant = Regressor("", [Column(name, "exog", 0, 0) for name in ("const", "Intercept")], False)
        return np.any([regressor.coefficients(names) for regressor in (*regressors, constant)], axis=0)

    def _ratio_tables(self, alpha: float) -> list[SimpleTable]:
        """The regressors' coefficients as exp(coef), and the other parameters as they are."""
        chosen, names, letter = self._exponentiated(), np.array(self.model.param_names), "t" if self.use_t else "z"
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(chosen, np.exp(self.record.params), self.record.params)
            limits = np.where(chosen[:, None], np.exp(self.intervals(alpha)), self.intervals(alpha))
            errors = np.where(chosen, values, 1.0) * self.record.bse
        rows = np.array(
            [
                [number(value), number(error), number(z, 3), f"{p:.3f}", number(low, 3), number(high, 3)]
                for value, error, z, p, (low, high) in zip(
                    values, errors, self.tvalues.to_numpy(), self.pvalues.to_numpy(), limits
                )
            ]
        )
        headers = ["std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        widths = [max(map(len, names)), *(max(9, *map(len, column)) for column in rows.T)]
        return [
            TextTable(rows[part].tolist(), [first, *headers], names[part].tolist(), widths=widths)
            for first, part in (("exp(coef)", chosen), ("coef", ~chosen))
            if part.any()
        ]


def _no_ratio(names: list[str]) -> str:
    return f"There is no ratio for {listed(names)}: with a rise by 1, the means are not positive or do not settle."
