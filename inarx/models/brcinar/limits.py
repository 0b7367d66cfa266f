"""The largest samples that BRCINAR fits within about 6 GB and two minutes."""

import numpy as np

from inarx._limits import check_size
from inarx._typing import Array
from inarx.models.brcinar.sample import SeriesSample
from inarx.models.brcinar.transition import LONG_SUM


def check_sample(job: str, y: Array, parameters: int, has_constant_rates: bool) -> None:
    """What every method needs: a covariance matrix, a score for each row, and a check that phi can be attained."""
    (rows, series), cure = y.shape, "Fit fewer series together, or use forecast_many."
    check_size(job, parameters, "the parameters", 3_000, cure)
    check_size(job, rows * parameters, "the rows times the parameters", 100_000_000, "Use fewer rows, series or lags.")
    if series > 2:
        # Each pair is checked on the tables of its innovations, and with regressors in each period that is extreme.
        pairs, jump = series * (series - 1) // 2, np.fmax.reduce(np.abs(np.diff(y, axis=0)), initial=0).mean()
        periods = 1 if has_constant_rates else min(rows, 2 * (series + pairs))
        work = pairs * periods * (1_000 + 10 * jump)
        check_size(job, work, "the probabilities that tie the pairs of series", 600_000_000, cure)


def check_likelihood(job: str, samples: list[SeriesSample], lags: int) -> None:
    """A row's sum has a term for each number of survivors. With one lag, a rule keeps that below `LONG_SUM`."""
    longest, cost = (LONG_SUM, 1) if lags < 2 else (np.inf, 4 * lags**2)
    terms = cost * sum((10 + np.minimum(sample.rows.response, longest)).sum() for sample in samples)
    cure = f'Use method="cls", or {"fewer rows" if lags < 2 else "a single lag"}.'
    check_size(f'{job} by "mle"', terms, "the terms of its likelihood", 40_000_000, cure)
