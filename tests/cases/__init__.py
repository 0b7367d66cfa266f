"""The models on which the shared suite runs. A model joins with a `Case` in the CASES of a module here."""

import importlib
import pkgutil
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Case:
    """A model with true parameters well inside the valid region.

    With `regressor`, the model gets one column "x" of values in (0, 1), and with `exposure`, values near 1.
    With `trials`, the counts are out of 17 to 23 trials.
    `methods` are those that should recover the parameters, by default all. `stationary` says that the sample's
    autocorrelations estimate `acf` as they are, without taking out a mean that moves.
    """

    name: str
    model: type
    params: dict
    options: dict = field(default_factory=dict)
    regressor: bool = False
    exposure: bool = False
    trials: bool = False
    methods: tuple | None = None
    stationary: bool = True
    has_acf: bool = True
    nobs: int = 300
    long_nobs: int = 4000

    def extras(self, start, stop):
        """The regressor, exposure and trials of the rows start..stop − 1, as keywords."""
        t = np.arange(start, stop)
        extras = {}
        if self.regressor:
            extras["exog"] = pd.DataFrame({"x": 0.5 + 0.45 * np.sin(0.9 * t)})
        if self.exposure:
            extras["exposure"] = 1 + 0.4 * np.cos(0.37 * t)
        if self.trials:
            extras["trials"] = 17 + t % 7
        return extras

    def future(self, steps):
        return self.extras(self.nobs, self.nobs + steps)

    def draw(self, nobs, seed):
        return self.model.generate_sample(self.params, nobs, rng=seed, **self.options, **self.extras(0, nobs))

    def build(self, y, **options):
        return self.model(y, **self.options, **{**self.extras(0, len(y)), **options})

    def from_formula(self, left, frame, **options):
        exposure = "size" if self.exposure else None
        if self.trials:
            options["trials"] = "size"
        formula = f"{left} ~ {'x' if self.regressor else '1'}"
        return self.model.from_formula(formula, frame, exposure=exposure, **self.options, **options)

    def true_params(self, model):
        """The true value of each parameter of a model of some sample."""
        return pd.Series(self.params)

    @property
    def counts(self):
        return self.model.rules.counts

    @property
    def integrated(self):
        """Whether `llf` is an integral over the coefficients, and so no sum of `llf_obs`."""
        return self.truth.model.family.likelihood_kind == "integrated"

    @cached_property
    def _sample(self):
        return self.draw(self.nobs, seed=1).set_axis(pd.period_range("2000-01", periods=self.nobs, freq="M"))

    @property
    def sample(self):
        return self._sample.copy()

    @cached_property
    def truth(self):
        """Results at the true parameters."""
        return self.build(self.sample).fix(self.params)


def all_cases():
    modules = (importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__))
    return [case for module in modules for case in module.CASES]
