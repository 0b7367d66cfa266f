"""ZMGINAR: time as a multiple of statsmodels' Poisson GLM on the same rows."""

import warnings

import numpy as np

from benchmarks.harness import Row, glm, once, ratio, seconds
from inarx import ZMGINAR


def run(setup):
    params, chain = {"alpha[1]": 0.15, "alpha[2]": 0.6, "pi": 0.1, "mu": 3.0}, [[0.9, 0.1], [0.15, 0.85]]
    frame = ZMGINAR.generate_sample(params, 5_000, rng=0, transition_matrix=chain, return_environment=True)
    y, states = frame["y"].to_numpy(), frame["environment"].to_numpy(int)
    yield Row("observed environment, n = 5,000", ratio(lambda: ZMGINAR(y, environment=states).fit().bse, glm(y)), 1)
    yield Row("two hidden states, n = 5,000", ratio(lambda: ZMGINAR(y, k_regimes=2).fit().bse, glm(y)), 30)
    large = ZMGINAR.generate_sample([0.5, -0.000499, 2_000], 500, rng=0).to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield Row("mean count 2,000, n = 500", ratio(lambda: ZMGINAR(large).fit().bse, glm(large)))
        model = ZMGINAR((50_000 * np.exp(np.random.default_rng(0).normal(0.035, 0.06, 69).cumsum())).round())
        (scores,) = seconds(lambda: model.fit().scores())
        yield Row("seconds for a fit and its scores, 69 counts near 200,000", scores, 2)
        yield Row("seconds for six hidden states, n = 500", once(ZMGINAR(y[:500], k_regimes=6).fit), 5)
