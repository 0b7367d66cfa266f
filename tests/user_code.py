"""Laws and models as a user would write them, with nothing optional. Built-in ones give the right answers."""

from scipy import stats

from inarx.laws.count_law import CountLaw


class BareNegativeBinomial(CountLaw):
    parameters = (("dispersion", 1e-4, None),)

    def logpmf(self, y, mean, shape, trials=None):
        return stats.nbinom.logpmf(y, 1 / shape[0], 1 / (1 + shape[0] * mean))

    def variance(self, mean, shape, trials=None):
        return mean + shape[0] * mean**2

    def sample(self, mean, shape, rng, trials=None):
        return rng.negative_binomial(1 / shape[0], 1 / (1 + shape[0] * mean))
