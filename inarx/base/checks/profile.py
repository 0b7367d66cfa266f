"""Intervals from the profile likelihood, which follow its skew and never leave the valid region."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from inarx._typing import Array
from inarx._warnings import EstimationWarning, InarxWarning, Note, warn
from inarx.base.checks.likelihood_ratio import excess_variance
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.options import listed

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

# A likelihood that has not fallen far enough after so many doublings of the step is taken never to.
_DOUBLINGS = 20
# A fall in the log-likelihood of this size stands for a value that is invalid, or that rules out the sample.
_IMPOSSIBLE = 1e4


def profile_intervals(results: Results, alpha: float, chosen: Array, wald: Array) -> Array:
    """For the `chosen` parameters, the values that a likelihood ratio test at the level alpha accepts."""
    model = results.fitted_model
    params = results.record.params
    errors = results.record.bse
    if results.method != "mle" or model.family.likelihood_kind == "penalised":
        raise ValueError('Profile intervals need a fit by method="mle" that has no penalty. Use method="wald".')
    # A parameter that is estimated beside the likelihood, as BRCINAR's phi is, keeps its Wald interval.
    beside = ~model.hessian(params).any(axis=0) & np.isfinite(errors)
    space = results.free_space(model).holding(beside, params)
    intervals = wald.copy()
    surpassed = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The restricted fits lie on boundaries by design.
        warnings.simplefilter("ignore", InarxWarning)
        for place in np.flatnonzero(chosen & ~space.fixed).tolist():
            factor = excess_variance(results, np.arange(len(params)) == place)
            critical = -ndtri(alpha / 2) if factor == 1 else results.critical_value(alpha) * factor**0.5
            step = critical * errors[place] if errors[place] > 0 else 0.05 * (abs(params[place]) or 0.1)
            profile = _Profile(model, space, params, place)
            intervals[place] = profile.limit(-step, critical), profile.limit(step, critical)
            if profile.found_higher:
                surpassed.append(space.names[place])
    if surpassed:
        text = (
            f"The profile of {listed(surpassed)} rises above the fit, so the fit is not the highest peak and its "
            "intervals are too wide. Try start_params."
        )
        warn([Note(text, EstimationWarning)])
    return intervals


class _Profile:
    """The log-likelihood as a function of one parameter, with the others at their best."""

    def __init__(self, model: Model, space: Space, params: Array, place: int) -> None:
        self._model = model
        self._space = space
        self._place = place
        self._estimate = float(params[place])
        self._peak = model.family.loglike(params)
        # For each valid value tried: the best parameters there, and how far their log-likelihood is below the peak.
        self._tried = {self._estimate: (params, 0.0)}

    @property
    def found_higher(self) -> bool:
        return min(fall for _, fall in self._tried.values()) < -0.01

    def limit(self, step: float, critical: float) -> float:
        """The end of the interval on the side to which `step` points."""
        bound = (self._space.upper if step > 0 else self._space.lower)[self._place]
        inside = self._estimate
        for doubling in range(_DOUBLINGS):
            if inside == bound:
                return inside
            trial = self._estimate + step * 2**doubling
            trial = min(trial, bound) if step > 0 else max(trial, bound)
            if self._deviate(trial) > critical:
                break
            inside = trial
        else:
            return bound
        root = brentq(lambda value: self._deviate(value) - critical, inside, trial, xtol=1e-6 * abs(step))
        if abs(self._deviate(root) - critical) < 1e-3:
            return root
        # The valid region ends before the likelihood has fallen that far.
        within = [value for value, (_, fall) in self._tried.items() if 2 * fall <= critical**2]
        return max(within) if step > 0 else min(within)

    def _deviate(self, value: float) -> float:
        """The root of the likelihood ratio, which is nearly linear in the value."""
        return float(np.sqrt(2 * np.clip(self._fall(value), 0, _IMPOSSIBLE)))

    def _fall(self, value: float) -> float:
        if value in self._tried:
            return self._tried[value][1]
        held = np.arange(len(self._space.names)) == self._place
        space = self._space.holding(held, np.full(len(held), value))
        # Starting from the inner side keeps the search on the ridge that leads down from the peak.
        inner = [one for one in self._tried if min(value, self._estimate) <= one <= max(value, self._estimate)]
        start = space.nearest(self._tried[min(inner, key=lambda one: abs(one - value))][0])
        if not space.contains(start):
            return _IMPOSSIBLE
        # That start may rule out the sample, and then the model's own starts are tried.
        for chosen in (start, None):
            with suppress(ValueError):
                best = start if space.fixed.all() else self._model.estimate("mle", Search(space, chosen)).params
                if np.isfinite(fall := self._peak - self._model.family.loglike(best)):
                    self._tried[value] = best, fall
                    return fall
        return _IMPOSSIBLE
