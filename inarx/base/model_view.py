"""A model as statsmodels' tools see it: its likelihood with the derivatives, its arrays and its names."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from inarx._typing import Array
from inarx.base.checks.terms import restrictions_by_name
from inarx.base.specification import Specification
from inarx.estimation.likelihood import Likelihood
from inarx.inputs.options import read_params

# Parameters that were printed and typed back in may miss a boundary by this much.
_PRINTING_ERROR = 1e-7


class ModelView(Specification, LikelihoodModel):
    """What a model shows before it is fitted."""

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with every constant. It is −inf outside the valid region."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: Any) -> Array:
        """The `nobs` terms of the log-likelihood."""
        params = read_params("params", params, self._space.names)
        if not self.nobs or not self._space.contains(params, margin=-_PRINTING_ERROR):
            return np.full(self.nobs, -np.inf)
        with np.errstate(all="ignore"):
            return self._loglikeobs(self._space.nearest(params))

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self._expand(params).gradient

    def score_obs(self, params: Any) -> Array:
        """The gradient of each term of the log-likelihood, a row each."""
        likelihood = self._expand(params)
        return likelihood.by_term(likelihood.scores)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of the log-likelihood."""
        return self._expand(params).hessian

    def information(self, params: Any) -> Array:
        """The observed information, which is minus the Hessian."""
        return -self.hessian(params)

    @property
    def param_names(self) -> list[str]:
        return list(self._space.names)

    @property
    def endog(self) -> Array:
        return _read_only(self._y)

    @property
    def exog(self) -> Array | None:
        return _read_only(self._x) if self._x.shape[1] else None

    @property
    def endog_names(self) -> str:
        return ", ".join(self._source.recipe.series)

    @property
    def _heading(self) -> str:
        """The series' names for a heading, or their number if they are many."""
        count = len(self._source.recipe.series)
        return f"{count} series" if self._pools_series and count > 3 else self.endog_names

    @property
    def exog_names(self) -> list[str]:
        return list(self._source.designs["exog"].names)

    @property
    def formula(self) -> str | None:
        formula = self._source.recipe.formula
        return None if formula is None else formula.text

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tests and tables look for."""
        names = self.param_names
        return SimpleNamespace(param_names=names, cov_names=names, xnames=names, ynames=self.endog_names)

    def __repr__(self) -> str:
        return f"<{self._title} model of {self._heading}, {len(self._y)} periods>"

    def _term_restrictions(self) -> dict[str, Array]:
        """For each term, the matrix R such that Rθ = 0 leaves it without effect."""
        return restrictions_by_name(self)

    def _coefficient_prefix(self, role: str) -> str:
        """What the names of a role's coefficients begin with."""
        return "" if role == "exog" else f"{role}."

    def _label(self, values: Array, index: pd.Index) -> Any:
        """A Series named as the counts are, or a frame with a column a series."""
        names = self._source.recipe.series
        if self._rules.several:
            return pd.DataFrame(values, index=index, columns=list(names), copy=True)
        return pd.Series(values, index=index, name=names[0], copy=True)

    def _expand(self, params: Any) -> Likelihood:
        with np.errstate(all="ignore"):
            return self._likelihood(self._check_valid("params", read_params("params", params, self._space.names)))

    def _check_valid(self, what: str, params: Array) -> Array:
        if not self._space.contains(params, margin=-_PRINTING_ERROR):
            broken = "; ".join(self._space.broken(params, _PRINTING_ERROR))
            raise ValueError(f"{what} lie outside the valid region of {self._title}, which needs {broken}.")
        return self._space.nearest(params)


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
