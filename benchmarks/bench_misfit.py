"""Notes on a misfit: how often a true model gets one, over the cases of the shared suite."""

import warnings

from benchmarks.harness import Row
from inarx import InarxWarning
from tests.cases import all_cases

SAMPLES = {30: 100, 100: 100, 1000: 20}


def has_note(case, nobs, seed, method):
    """Whether the fit to a sample of the true model has a note on a misfit, or None if the fit is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InarxWarning)
        try:
            results = case.build(case.draw(nobs, seed)).fit(method)
        except ValueError:
            return None
    return any(note.startswith("The fit co") for note in results.notes)


def run(setup):
    for nobs, samples in SAMPLES.items():
        for method in ("mle", "cls"):
            cases = [case for case in all_cases() if method in (case.methods or tuple(case.model.estimators))]
            notes = [has_note(case, nobs, seed, method) for case in cases for seed in range(samples)]
            notes = [note for note in notes if note is not None]
            name = f"% of {len(notes):,} true models with a note, {method}, n = {nobs:,}"
            yield Row(name, 100 * sum(notes) / len(notes), at_most=1)
