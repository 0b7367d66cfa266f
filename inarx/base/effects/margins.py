"""Marginal effects, with the options and the attributes of statsmodels' ``get_margeff``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from inarx._typing import Array
from inarx.base.effects.delta import Uncertain, two_sided_pvalues
from inarx.base.effects.ratios import groups_of, lack_errors, require_regressors
from inarx.base.effects.regressors import Move, Regressor, Shifts, within_reach
from inarx.base.reporting.tables import TextSummary, TextTable, number, pairs_table
from inarx.inputs.options import listed, read_choice, read_flag, read_real

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_POINTS = ("overall", "mean", "median", "zero", "all")
_CENTRES: dict[str, Callable[[Array], Any]] = {"mean": np.mean, "median": np.median, "zero": lambda _: 0.0}
# The step of a derivative, as a share of the regressor's standard deviation.
_STEP = 2e-4


def get_margeff(
    results: Results,
    at: str = "overall",
    method: str = "dydx",
    atexog: Any = None,
    dummy: bool = False,
    count: bool = False,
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

    Returns
    -------
    MarginalEffects
    """
    return MarginalEffects(results, at, method, atexog, dummy, count)


class MarginalEffects:
    """The effect of each regressor on the same period's mean, given the observed past.

    Attributes
    ----------
    names : list of str
    margeff, margeff_se, tvalues, pvalues : ndarray
        A value for each name. With at="all", `margeff` has a row for each period, and there are no errors.
    margeff_cov : ndarray
    margeff_options : dict
    """

    def __init__(self, results: Results, at: str, method: str, atexog: Any, dummy: bool, count: bool) -> None:
        at, method = read_choice("at", at, _POINTS), read_choice("method", method, _METHODS)
        if (read_flag("dummy", dummy) | read_flag("count", count)) and (method.endswith("ex") or at == "all"):
            raise ValueError('dummy and count need method="dydx" or "eydx", and do not go with at="all".')
        self._results, self.margeff_options = results, {"at": at, "method": method}
        regressors, groups = require_regressors(results, join_lags=False), groups_of(results.response)
        self.names = [regressor.name + suffix for regressor in regressors for suffix in groups]
        margins = _Margins(results, regressors, at, _read_held(atexog, results.model, regressors))
        weights = results.response.used[..., None] * np.array(list(groups.values())).T

        def added_up(step: _Step, over: int | tuple[int, int], params: Array) -> Array:
            with np.errstate(invalid="ignore"):
                cells = np.where(weights, margins.of(step, method, params)[..., None], 0.0)
                return cells.sum(axis=over) / weights.sum(axis=over)

        steps = (margins.step(regressor, dummy, count) for regressor in regressors)
        if at == "all":
            self.margeff, self._errors = np.hstack([added_up(step, 1, results.valid_params) for step in steps]), None
        else:
            each = [results.estimates.propagate(partial(added_up, step, (0, 1))) for step in steps]
            self.margeff, slopes = map(np.concatenate, zip(*each))
            self._errors = Uncertain(self.margeff, slopes), lack_errors(results, regressors).repeat(len(groups))

    @property
    def margeff_cov(self) -> Array:
        if self._errors is None:
            raise ValueError('With at="all" there is an effect for each period in `margeff`, and no standard error.')
        (_, slopes), unknown = self._errors
        return np.where(unknown | unknown[:, None], np.nan, slopes @ slopes.T)

    @property
    def margeff_se(self) -> Array:
        return np.sqrt(self.margeff_cov.diagonal())

    @property
    def tvalues(self) -> Array:
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.nan)

    @property
    def pvalues(self) -> Array:
        return two_sided_pvalues(self._results, self.margeff, self.margeff_se)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and the upper limits, in two columns.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        ndarray
        """
        return self.margeff[:, None] + self._results.critical_value(alpha) * np.outer(self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each regressor, with the columns of statsmodels' frame, spelt as they are there.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
        """
        table = np.column_stack([self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)])
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        frame = pd.DataFrame(table, self.names, columns)
        frame.insert(0, _METHODS[self.margeff_options["method"]], self.margeff)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of the effects, with a note on what they are effects on.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        Summary
        """
        model, options, frame = self._results.model, self.margeff_options, self.summary_frame(alpha)
        left = [("Dep. Variable", model.endog_names), ("Model", model.family.title)]
        head = pairs_table(left, [("Method", options["method"]), ("At", options["at"])], "Marginal Effects")
        rows = [
            [number(value), number(error), number(z, 3), f"{p:.3f}", number(low, 3), number(high, 3)]
            for value, error, z, p, low, high in frame.to_numpy()
        ]
        letter = "t" if self._results.use_t else "z"
        headers = [frame.columns[0], "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        per = "trial" if model.source.recipe.rules.bounded else "unit of exposure"
        subject = "mean" if model.sample.exposure is None else f"mean per {per}"
        note = f"These are effects on the same period's {subject}, given the past. effects() has the long run."
        return TextSummary([head, TextTable(rows, headers, self.names)], [note])


def _read_held(atexog: Any, model: Model, regressors: list[Regressor]) -> dict[str, float]:
    """The values at which to hold some regressors, which are given by name or by their place in the model's exog."""
    if atexog is None:
        return {}
    if not isinstance(atexog, Mapping):
        raise TypeError(f"atexog must be a dict of values by regressor, such as {{{regressors[0].name!r}: 0}}.")
    by_place, known = dict(enumerate(model.exog_names)), [regressor.name for regressor in regressors]
    held: dict[Any, float] = {
        by_place.get(key, key): read_real(f"atexog[{key!r}]", value) for key, value in atexog.items()
    }
    if unknown := [name for name in held if name not in known]:
        raise ValueError(f"atexog has {listed(unknown)}, but the regressors are {listed(known)}.")
    return held


class _Step(NamedTuple):
    """The shifts to a regressor's values below and above `x`, which are `length` apart."""

    shifts: Shifts
    x: Array
    length: Array


class _Margins:
    """The effects in each row and series, with the regressors moved to the point that was asked for."""

    def __init__(self, results: Results, regressors: list[Regressor], at: str, held: dict[str, float]) -> None:
        self._response, self._sample, self._held = results.response, results.model.sample, held
        self._centre = _CENTRES.get(at, lambda values: values)
        self._observed = self._response.matrices
        self._point = {role: matrix.copy() for role, matrix in self._observed.items()}
        for regressor in sorted(regressors, key=lambda one: one.is_variable):
            if regressor.is_variable and regressor.name in self._sample.source.table.columns:
                moved = self._move(regressor, self._values(regressor)[1]).lasting()
                for _, role, place, _ in regressor.columns:
                    self._point[role][:, place] = self._sample.in_rows(moved[role][:, place])
            else:
                for _, role, place, _ in regressor.columns:
                    self._point[role][..., place] = held.get(
                        regressor.name, self._centre(self._point[role][..., place])
                    )

    def _values(self, regressor: Regressor) -> tuple[Array, Array]:
        """A regressor's observed values, and those at the point. A variable has them for every row of the table."""
        if regressor.is_variable:
            observed = np.asarray(self._sample.source.table.columns[regressor.name], float)
            centre = self._centre(self._sample.in_rows(observed))
            return observed, 0 * observed + self._held.get(regressor.name, observed if np.ndim(centre) else centre)
        _, role, place, _ = regressor.columns[0]
        return self._observed[role][..., place], self._point[role][..., place]

    def _move(self, variable: Regressor, values: Array | None) -> Move:
        return within_reach(Move(self._sample.source, variable, values))

    def step(self, regressor: Regressor, dummy: bool, count: bool) -> _Step:
        shifts = {role: np.stack([point - self._observed[role]] * 2) for role, point in self._point.items()}
        if regressor.is_variable and regressor.name not in self._sample.source.table.columns:
            for role, rise in self._response.shifts_to(self._move(regressor, None).lasting()).items():
                shifts[role][1] += _STEP * rise[0]
            return _Step(shifts, np.flatnonzero(self._sample.rows), np.full(self._sample.nobs, _STEP))
        observed, x = self._values(regressor)
        observed = observed[~np.isnan(observed)]
        is_dummy = bool(np.isin(observed, (0, 1)).all())
        is_count = not is_dummy and bool(((observed >= 0) & (observed % 1 == 0)).all())
        step = 1.0 if count and is_count else _STEP * (observed.std() or 1.0)
        low, high = (0 * x, 0 * x + 1) if dummy and is_dummy else (x - step, x + step)
        if not regressor.is_variable:
            for column in regressor.columns:
                shifts[column.role][..., column.place] += [low - x, high - x]
            return _Step(shifts, x, high - low)
        moves = [self._move(regressor, values) for values in (low, x, high)]
        below, here, above = (self._response.shifts_to(move.passing()[0]) for move in moves)
        for role, shift in shifts.items():
            shift += np.concatenate([below[role], above[role]]) - here[role]
        return _Step(shifts, self._sample.in_rows(x), self._sample.in_rows(moves[2].values - moves[0].values))

    def of(self, step: _Step, method: str, params: Array) -> Array:
        sample = self._sample
        sizes = 1.0 if sample.exposure is None else sample.in_rows(sample.exposure).reshape(sample.nobs, -1)
        with np.errstate(all="ignore"):
            means = self._response.immediate(params, step.shifts) / sizes
            rise = np.log(means[1] / means[0]) if method.startswith("ey") else means[1] - means[0]
        return rise * ((step.x if method.endswith("ex") else 1.0) / step.length).reshape(sample.nobs, -1)
