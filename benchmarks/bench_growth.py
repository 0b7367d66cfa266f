"""How the cost of an INAR model grows: time at ten times the size over time before, and memory."""

from benchmarks.bench_inar import series
from benchmarks.harness import Row, peak_gigabytes, ratio
from inarx import INAR


def run(setup):
    def fitting(y, **options):
        return lambda: INAR(y, **options).fit().bse

    def forecasting(results, steps):
        return lambda: results.get_forecast(steps).conf_int()

    long = series(10_000_000)
    for nobs in (10_000, 100_000, 1_000_000):
        yield Row(
            f"fit, rows {nobs:,} to {10 * nobs:,}",
            ratio(fitting(long[: 10 * nobs]), fitting(long[:nobs])),
            12,
        )
    small, large = series(500, 5_000.0), series(500, 50_000.0)
    yield Row("fit, mean count 10,000 to 100,000", ratio(fitting(large), fitting(small)))
    yield Row("forecast, the same counts", ratio(*(forecasting(INAR(y).fit(), 12) for y in (large, small))))
    results = INAR(long[:500]).fit()
    yield Row("forecast, 1,000 steps to 10,000", ratio(forecasting(results, 10_000), forecasting(results, 1_000)))
    y = INAR.generate_sample([*[0.04] * 20, 0.8], 20_000, order=20, rng=0).to_numpy()
    yield Row("fit, order 2 to 20, n = 20,000", ratio(fitting(y, order=20), fitting(y, order=2)))
    code = "import inarx; inarx.INAR(inarx.INAR.generate_sample([0.5, 2], 10**7, rng=0)).fit().bse"
    yield Row("gigabytes to simulate and fit 10 million rows", peak_gigabytes(code), 1.5)
