"""GLARMA: time as a multiple of statsmodels' Poisson GLM on the same regressors."""

import pandas as pd
import statsmodels.api as sm

from benchmarks.harness import Row, glm, ratio
from inarx import GLARMA


def run(setup):
    for distribution, shape in (("poisson", []), ("compoisson", [2.0])):
        y = GLARMA.generate_sample([1.2, 0.2, *shape], 5_000, rng=0, distribution=distribution).to_numpy()
        figure = ratio(lambda y=y, distribution=distribution: GLARMA(y, distribution=distribution).fit().bse, glm(y))
        yield Row(f"{distribution} GLARMA(0, 1), n = 5,000", figure)
    y = GLARMA.generate_sample([6.0, 0.01, 0.3], 5_000, rng=0, distribution="compoisson").to_numpy()
    figure = ratio(lambda: GLARMA(y, distribution="compoisson").fit().bse, glm(y))
    yield Row("compoisson GLARMA(0, 1) with a standard deviation of 37, n = 5,000", figure)
    if setup.data is None:
        yield Row("negbin GLARMA on the asthma counts (needs --data)", None)
        return
    asthma = pd.read_csv(setup.data / "asthma.csv")
    y, x = asthma.pop("count").to_numpy(), asthma.to_numpy()
    design = sm.add_constant(x)
    figure = ratio(
        lambda: GLARMA(y, x, order=(0, [7]), distribution="negbin").fit().bse,
        lambda: sm.GLM(y, design, family=sm.families.Poisson()).fit().bse,
    )
    yield Row("negbin GLARMA on the asthma counts, 14 regressors", figure, 4)
