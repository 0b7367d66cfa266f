"""Whether a fit grossly contradicts its own sample, in the level, the dispersion or the share of zeros.

A misfit must be both large enough to matter and far beyond chance. Size alone would flag short samples, and
significance alone would flag every long real series.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.fit import METHOD_NAMES
from inarx.inputs.options import listed
from inarx.predictive.scores import are_counts

if TYPE_CHECKING:
    from inarx.base.model import Model
    from inarx.base.results import Results

# The probability of each tail that counts as beyond chance. The tests are approximate, so it is far below 1%.
_CHANCE = 5e-5
_FEWEST_TERMS = 5
# The ratios of observed to fitted that are gross, as are their inverses. That of the zeros is a ratio of odds.
_LEVEL_RATIO = 1.25
_DISPERSION_RATIO = 1.5
_ZEROS_RATIO = 1.5
_LEAST_GAP_IN_ZEROS = 0.02
# The weighted squared residual that is a misfit by itself: seven standard deviations of a normal law.
_OUTLIER = 25.0
# A nonparametric law has a parameter for each count, so it suits only small ones.
_SMALL_COUNT = 20
_MORE_TERMS = "terms for what the fit misses, such as a season or the outbreaks that detect_interventions() finds"


@dataclass(frozen=True)
class Comparison:
    """One series' values beside their one-step means, variances and probabilities of a zero.

    `rows` are their places in the sample, and `squares` their squared Pearson residuals.
    """

    counts: bool
    rows: Array
    y: Array
    mean: Array
    variance: Array
    zero: Array
    squares: Array

    @cached_property
    def level_is_off(self) -> bool:
        resid = self.y - self.mean
        if self.counts:
            is_large = _is_gross(self.y.mean() / self.mean.mean(), _LEVEL_RATIO)
        else:
            # Real values have no natural zero, so the gap is measured in standard deviations.
            is_large = resid.mean() ** 2 > self.variance.mean() / 4
        # The residuals' own variance stands in where it is larger, so that overdispersion is not taken for a shift.
        error = np.sqrt(max(self.variance.mean(), resid.var()) / len(resid))
        return bool(is_large and special.ndtr(-abs(resid.mean()) / error) < _CHANCE)

    @cached_property
    def dispersion_side(self) -> int:
        """1 if the values vary grossly more than the fit says, −1 if grossly less, and otherwise 0."""
        # Var(e²) is 2 plus the excess kurtosis, for which that of a negative binomial with these moments stands in.
        # Weights of 1/Var(e²) keep a count in a period with a tiny mean from deciding the test.
        excess = np.maximum(self.variance - self.mean, 0)
        kurtosis = 6 * excess / self.mean**2 + 1 / self.variance if self.counts else np.zeros(len(self.y))
        informative = np.isfinite(kurtosis) & (self.variance > 0)
        weights = 1 / (2 + kurtosis[informative])
        # The weighted sum has equal mean and variance, as a gamma law of scale 1 has.
        terms = weights * self.squares[informative]
        shape = weights.sum()
        total = terms.sum()
        dispersion = self.squares.mean()
        if dispersion > _DISPERSION_RATIO and special.gammaincc(shape, total) < _CHANCE:
            # The excess must be more than one unlucky count, which a skewed law gives more often than a gamma says.
            without_worst = special.gammaincc(shape - weights[terms.argmax()], total - terms.max())
            return int(terms.max() > _OUTLIER or without_worst < 100 * _CHANCE)
        return -1 if dispersion < 1 / _DISPERSION_RATIO and special.gammainc(shape, total) < _CHANCE else 0

    @cached_property
    def zeros_side(self) -> int:
        """1 if there are grossly more zeros than the fit says, −1 if grossly fewer, and otherwise 0."""
        return _compare_zeros(self.y, self.zero.mean()) if are_counts(self.y) else 0

    def findings(self) -> Iterator[str]:
        if self.level_is_off:
            yield f"the observed mean is {self.y.mean():.4g} and the fitted one {self.mean.mean():.4g}"
        if self.dispersion_side:
            width = "narrow" if self.dispersion_side > 0 else "wide"
            yield (
                f"the observed Pearson dispersion is {self.squares.mean():.3g} and the fitted one 1, so intervals are "
                f"too {width}"
            )
        if self.zeros_side:
            yield f"the observed share of zeros is {np.mean(self.y == 0):.3f} and the fitted one {self.zero.mean():.3f}"


def _is_gross(ratio: float, limit: float) -> bool:
    return ratio > limit or ratio < 1 / limit


def _compare_zeros(y: Array, fitted: float) -> int:
    """1 if the share of zeros is grossly above the fitted share, −1 if grossly below, and otherwise 0.

    Unequal probabilities make a sum vary less than equal ones, so the binomial tails err on the safe side.
    """
    zeros = np.count_nonzero(y == 0)
    observed = zeros / len(y)
    fitted = min(fitted, 1.0)
    odds_ratio = np.divide(observed * (1 - fitted), fitted * (1 - observed))
    if abs(observed - fitted) < _LEAST_GAP_IN_ZEROS or not _is_gross(odds_ratio, _ZEROS_RATIO):
        return 0
    if observed > fitted:
        return int(special.bdtrc(zeros - 1, len(y), fitted) < _CHANCE)
    return -int(special.bdtr(zeros, len(y), fitted) < _CHANCE)


def misfit_notes(results: Results) -> list[Note]:
    """A note for each series that the fit grossly contradicts. None of them warns."""
    if results.nobs < _FEWEST_TERMS:
        return []
    several = results.model.sample.rules.several
    with np.errstate(all="ignore"):
        try:
            comparisons = _compare(results)
        except (ValueError, ArithmeticError, MemoryError) as error:
            return [Note(f"The fit could not be checked against its sample. {error}")]
        each = ((name, results.complete_misfit(list(one.findings()))) for name, one in comparisons.items())
        found = {name: "; ".join(findings) for name, findings in each if findings}
        notes = []
        for name, findings in found.items():
            if several and results.model.family.pools_series:
                # No model of one series alone could take the place of series that share their parameters.
                text = (
                    f"The fit contradicts {len(found)} of the {len(comparisons)} series: {listed(found)}. In {name!r}, "
                    f"{findings}. The series may differ more than the model allows, or need another distribution."
                )
                return [Note(text)]
            subject = f"the series {name!r}" if several else "its sample"
            notes.append(Note(f"The fit contradicts {subject}: {findings}. {_advice(results, comparisons[name])}"))
    return notes


def _compare(results: Results) -> dict[str, Comparison]:
    sample = results.model.sample
    arrays = results.in_sample
    rows = np.nonzero(sample.used.T)[-1]
    columns = np.array([rows, arrays.observed, *arrays.moments, arrays.zero_probabilities, arrays.pearson**2])
    return {
        name: Comparison(sample.rules.counts, *columns[:, own])
        for name, own in zip(sample.series, arrays.of_series)
        if len(own) >= _FEWEST_TERMS
    }


def _advice(results: Results, comparison: Comparison) -> str:
    """What to do about a misfit, from its likeliest cause."""
    model = results.model
    if results.method == "fixed" or not np.array_equal(model.sample.y, model.source.training.y, equal_nan=True):
        return "The parameters were not estimated on this sample, so fit the model to it."
    if results.record.fixed.any() or results.record.ties is not None:
        return f"Free the fixed parameters, or try {_better_model(model, comparison)}."
    better = _better_model(model, comparison) + (" for this series alone" if model.sample.rules.several else "")
    if _estimator_may_be_at_fault(results, comparison):
        return (
            f'The estimates by {METHOD_NAMES[results.method]} may be at fault, so fit with method="mle". If the misfit '
            f"remains, try {better}."
        )
    if (row := _lone_outlier(comparison)) is not None:
        return (
            f"One value, at {model.sample.calendar.label(row)}, accounts for it. Set it to NaN if it is an "
            "error, or give it a pulse() term: detect_interventions() finds such terms."
        )
    return f"Try {better}."


def _estimator_may_be_at_fault(results: Results, comparison: Comparison) -> bool:
    """Whether the likelihood could mend the misfit. It cannot give a Poisson law a variance above its mean."""
    model = results.model
    if results.method == "mle" or "mle" not in model.estimators:
        return False
    if comparison.level_is_off or not model.family.space.contains(results.record.params):
        return True
    if not comparison.counts:
        return bool(comparison.dispersion_side)
    return bool(model.family.is_shape.any() or (comparison.variance > 1.001 * comparison.mean).any())


def _lone_outlier(comparison: Comparison) -> int | None:
    """The row of the one value without which the series would not be overdispersed, if there is such a value."""
    if comparison.dispersion_side <= 0:
        return None
    place = int(comparison.squares.argmax())
    others = np.arange(len(comparison.y)) != place
    resid = (comparison.y - comparison.mean)[others]
    # The outlier has pulled the fitted level towards itself, which is no fault of the other values.
    dispersion = np.mean((resid - resid.mean()) ** 2 / comparison.variance[others])
    stands_out = comparison.squares[place] > 4 * comparison.squares[others].max()
    return int(comparison.rows[place]) if stands_out and dispersion < _DISPERSION_RATIO else None


def _better_model(model: Model, comparison: Comparison) -> str:
    """A model whose law can have the sample's dispersion and zeros, with dynamics if the sample needs them."""
    sample = model.sample
    y = comparison.y
    if not are_counts(y):
        return "other orders or a differenced series, which plot_correlogram helps to choose"
    if sample.rules.bounded:
        # Any other law would let the counts pass their trials.
        can_widen = max(comparison.dispersion_side, comparison.zeros_side) > 0 and "dispersion" not in model.param_names
        return 'distribution="betabinomial"' if can_widen else _MORE_TERMS
    centred = y - y.mean()
    is_dependent = centred[1:] @ centred[:-1] > 2 / np.sqrt(len(y)) * (centred @ centred)
    has_regressors = not sample.rules.labels and np.ptp(sample.in_rows(sample.x), axis=0).any()
    law = _better_law(comparison, is_plain=not has_regressors and sample.exposure is None)
    name, option = ("INGARCH", "distribution") if is_dependent and law == "negbin" else ("INAR", "innovation")
    is_same = type(model).__name__ == name and (model.options[option] or "poisson") == law
    # Survivors leave few zeros, so a zero-inflated law that still has too few must do without them.
    order = "" if is_dependent and not (is_same and law == "zinb") else "order=0, "
    if not is_same or (order and len(sample.lags)):
        choice = f'{name}({order}{option}="{law}")'
    elif law == "compoisson":
        choice = "ARMA (whose variance is not tied to its mean)"
    else:
        return _MORE_TERMS
    return choice + (" with the same regressors" if has_regressors else "")


def _better_law(comparison: Comparison, *, is_plain: bool) -> str:
    """A model `is_plain` if it has neither regressors nor an exposure."""
    y = comparison.y
    # The residuals' variance as a multiple of a Poisson law's. A wrong level would spoil them, so then the sample's.
    index = (y.var() if comparison.level_is_off else np.mean((y - comparison.mean) ** 2)) / y.mean()
    if comparison.zeros_side > 0 and _is_zero_inflated(comparison, index):
        return "zinb"
    if index < 1 / _DISPERSION_RATIO and comparison.dispersion_side <= 0:
        return "compoisson"
    if comparison.zeros_side < 0 and comparison.dispersion_side >= 0 and is_plain and y.max() <= _SMALL_COUNT:
        return "nonparametric"
    if index < _DISPERSION_RATIO and comparison.dispersion_side <= 0 and comparison.counts:
        return "poisson"
    return "negbin"


def _is_zero_inflated(comparison: Comparison, index: float) -> bool:
    """Whether there are too many zeros even for negative binomial laws with the residuals' dispersion."""
    mean = np.maximum(comparison.mean, 1e-12)
    dispersion = max((index - 1) * mean.mean() / np.mean(mean**2), 1e-9)
    return _compare_zeros(comparison.y, float(np.mean(np.exp(-np.log1p(dispersion * mean) / dispersion)))) > 0
