"""Effects and counterfactuals: time as a multiple of the fit of the same model."""

import warnings

import pandas as pd

import inarx
from benchmarks.effects_coverage import LAW, WAVE
from benchmarks.harness import Row, seconds

STUDIES = [
    ("INAR(1)", inarx.INAR, {}, {"alpha.L1": 0.5, "const": 1.2, "law": -0.25, "wave": 0.3}),
    ("INGARCH(1, 1)", inarx.INGARCH, {}, [2.5, 0.35, 0.3, -0.5, 0.6]),
    ("log INGARCH(1, 1)", inarx.INGARCH, {"link": "log"}, [0.6, 0.35, 0.3, -0.1, 0.2]),
    ("GLARMA(0, 1)", inarx.GLARMA, {}, [1.7, -0.25, 0.3, 0.2]),
]


def costs(name, build):
    """Each call gets new results, so that nothing is left over from the call before."""
    fitted = build().fit()

    def fresh():
        return type(fitted)(fitted.model, fitted.record, fitted.llf)

    fit, effects, counterfactual = seconds(
        lambda: build().fit(), lambda: fresh().effects(), lambda: fresh().counterfactual({"law": 0}).total()
    )
    yield Row(f"effects(), {name}", effects / fit, 5)
    yield Row(f"counterfactual, {name}", counterfactual / fit, 300)


def run(setup):
    exog, roads = pd.DataFrame({"law": LAW, "wave": WAVE}), inarx.datasets.load("road_deaths")
    formula = "drivers_killed ~ law + trend() + season(12)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inarx.InarxWarning)
        for name, model, options, params in STUDIES:
            y = model.generate_sample(params, len(exog), rng=0, exog=exog, **options)
            yield from costs(f"{name}, n = 500", lambda: model(y, exog, **options))  # noqa: B023
            yield from costs(f"{name}, road deaths", lambda: model.from_formula(formula, roads, **options))  # noqa: B023
