"""Marginal effects, with the options and the attributes of statsmodels' ``get_margeff``."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from inarx._typing import Array
from inarx.base.effects.delta import Uncertain, two_sided_pvalues
from inarx.base.effects.ratios import groups_of, lack_errors
from inarx.base.effects.regressors import Regressor
from inarx.base.reporting.tables import TextSummary, TextTable, number, pairs_table
from inarx.inputs.options import listed, read_choice, read_flag, read_real

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_POINTS = ("overall", "mean", "median", "zero", "all")
_CENTRES: dict[str, Callable[[Array], Any]] = {"mean": np.mean, "median": np.median, "zero": lambda _: 0.0}
# The step of a derivative, as a share of the regressor's standard deviation.
_STEP = 2e-4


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

    def __init__(self, results: Any, at: str, method: str, atexog: Any, dummy: bool, count: bool) -> None:
        at, method = read_choice("at", at, _POINTS), read_choice("method", method, _METHODS)
        if (read_flag("dummy", dummy) | read_flag("count", count)) and (method.endswith("ex") or at == "all"):
            raise ValueError('dummy and count need method="dydx" or "eydx", and do not go with at="all".')
        self._results, self.margeff_options = results, {"at": at, "method": method}
        regressors, groups = results._response.regressors(join_lags=False), groups_of(results._response)
        self.names = [regressor.name + suffix for regressor in regressors for suffix in groups]
        margins = _Margins(results, at, method, _read_held(atexog, results.model, regressors), dummy, count)
        weights = results._response.used[..., None] * np.array(list(groups.values())).T

        def added_up(params: Array, over: Any) -> Array:
            cells = [margins.of(one, params)[..., None] for one in regressors]
            with np.errstate(invalid="ignore"):
                return np.hstack([np.where(weights, one, 0.0).sum(axis=over) / weights.sum(axis=over) for one in cells])

        if at == "all":
            self.margeff, self._errors = added_up(results.valid_params, 1), None
        else:
            self.margeff, slopes = results._estimates.propagate(lambda params: added_up(params, (0, 1)))
            unknown = lack_errors(results, regressors).repeat(len(groups))
            self._errors = Uncertain(self.margeff, slopes), unknown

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
        return two_sided_pvalues(self.margeff, self.margeff_se, self._results._degrees)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and the upper limits, in two columns."""
        return self.margeff[:, None] + self._results.critical_value(alpha) * np.outer(self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each regressor, with the columns of statsmodels' frame, spelt as they are there."""
        table = np.column_stack([self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)])
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        frame = pd.DataFrame(table, self.names, columns)
        frame.insert(0, _METHODS[self.margeff_options["method"]], self.margeff)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of the effects, with a note on what they are effects on."""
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


def _read_held(atexog: Any, model: Any, regressors: list[Regressor]) -> dict[str, float]:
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


class _Margins:
    """The effects in each row and series, with the regressors moved to the point that was asked for."""

    def __init__(self, results: Any, at: str, method: str, held: dict[str, float], dummy: bool, count: bool) -> None:
        model = results.model
        self._response, self._method, self._dummy, self._count = results._response, method, dummy, count
        self._sample = self._response.matrices
        self._sizes = (
            1.0
            if model.sample.exposure is None
            else model.sample.in_rows(model.sample.exposure).reshape(model.nobs, -1)
        )
        self._point = {role: matrix.copy() for role, matrix in self._sample.items()}
        centre = _CENTRES.get(at, lambda values: values)
        for regressor in self._response.regressors(join_lags=False):
            for _, role, place, _ in regressor.columns:
                self._point[role][..., place] = held.get(regressor.name, centre(self._sample[role][..., place]))

    def of(self, regressor: Regressor, params: Array) -> Array:
        _, role, place, _ = regressor.columns[0]
        observed, x = self._sample[role][..., place], self._point[role][..., place]
        is_dummy = bool(np.isin(observed, (0, 1)).all())
        is_count = not is_dummy and bool(((observed >= 0) & (observed % 1 == 0)).all())
        if self._dummy and is_dummy:
            low, high = np.zeros_like(x), np.ones_like(x)
        else:
            step = 1.0 if self._count and is_count else _STEP * (observed.std() or 1.0)
            low, high = x - step, x + step
        shifts = {role: np.stack([point - self._sample[role]] * 2) for role, point in self._point.items()}
        for column in regressor.columns:
            shifts[column.role][..., column.place] += [low - x, high - x]
        with np.errstate(all="ignore"):
            means = self._response.immediate(params, shifts) / self._sizes
            rise = np.log(means[1] / means[0]) if self._method.startswith("ey") else means[1] - means[0]
        return rise * ((x if self._method.endswith("ex") else 1.0) / (high - low)).reshape(len(x), -1)
