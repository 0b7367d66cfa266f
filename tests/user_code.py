"""Laws and models as a user would write them, with nothing optional. Built-in ones give the right answers."""

import numpy as np
from scipy import stats

from inarx.extend import ConditionalModel, CountLaw, Parameter, ParameterLayout


class BareNegativeBinomial(CountLaw):
    parameters = (("dispersion", 1e-4, None),)

    def logpmf(self, y, mean, shape, trials=None):
        return stats.nbinom.logpmf(y, 1 / shape[0], 1 / (1 + shape[0] * mean))

    def variance(self, mean, shape, trials=None):
        return mean + shape[0] * mean**2

    def sample(self, mean, shape, rng, trials=None):
        return rng.negative_binomial(1 / shape[0], 1 / (1 + shape[0] * mean))


class BareBinomial(CountLaw):
    def logpmf(self, y, mean, shape, trials=None):
        return stats.binom.logpmf(y, trials, mean / trials)

    def variance(self, mean, shape, trials=None):
        return mean * (1 - mean / trials)

    def sample(self, mean, shape, rng, trials=None):
        return rng.binomial(trials.astype(int), mean / trials)


class BareINGARCH(ConditionalModel):
    """INGARCH(1, 1) with the identity link. The state is the last rate and the last count per unit."""

    def layout(self):
        return ParameterLayout(
            omega=Parameter("omega", 0),
            alpha=Parameter("alpha.L1", 0, 1),
            beta=Parameter("beta.L1", 0, 1),
            gamma=self.coefficients(),
        )

    def initial_state(self, p):
        return (p.omega / (1 - p.alpha - p.beta),) * 2

    def mean(self, p, state, row):
        return (row.trials or row.exposure) * (p.omega + p.alpha * state[1] + p.beta * state[0] + row.x @ p.gamma)

    def update(self, p, state, y, row):
        return np.array([self.mean(p, state, row), y]) / (row.trials or row.exposure)
