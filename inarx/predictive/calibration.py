"""Whether values look as if they came from their predictive laws (Czado, Gneiting and Held 2009)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.predictive.laws import Laws
from inarx.predictive.scores import are_counts

# A table gives a smaller tail than this to few digits, or not at all.
_FAR = 1e-10
_REAL_BINS = 20


def laws_for(laws: Any, values: Array) -> Any:
    """Continuous laws are rounded if the values are counts, as they are for the scores."""
    return laws.discretize() if not laws.discrete and are_counts(values) else laws


def in_pieces(laws: Any) -> Any:
    return laws.pieces() if laws.discrete else [(slice(None), laws)]


def log_probabilities(laws: Any, y: Array) -> Array:
    """The log-probability, or for continuous laws the log-density, of one value a row."""
    if not laws.discrete:
        return laws.logpdf(y)
    return np.concatenate([piece.logpmf(y[rows]) for rows, piece in laws.pieces()])


def tails(laws: Laws, y: Array) -> tuple[Array, Array]:
    """P(Y < y) and P(Y > y)."""
    below, above = np.empty((2, len(y)))
    for rows, piece in in_pieces(laws):
        values = y[rows, None]
        below[rows], above[rows] = piece.cdf(values - laws.discrete)[:, 0], piece.sf(values)[:, 0]
    return below, above


def pit_density(below: Array, above: Array, bins: int) -> Array:
    """The histogram of the probability integral transform, with each value spread evenly over its jump of the cdf."""
    width = np.maximum(1 - above - below, 1e-300)
    inner = [np.mean(np.clip(edge - below, 0, width) / width) for edge in np.arange(1, bins) / bins]
    return bins * np.diff([0.0, *inner, 1.0])


def quantile_residuals(laws: Laws, y: Array, rng: np.random.Generator) -> Array:
    """Φ⁻¹(u), for u drawn evenly from P(Y < y) to P(Y ≤ y) (Dunn and Smyth 1996)."""
    if not laws.discrete:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(y == laws.mean, 0.0, (y - laws.mean) / np.sqrt(laws.variance))
    below, above = tails(laws, y)
    share, upper = rng.random(len(y)), above < below
    log_mass = log_probabilities(laws, y)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The work is done in logarithms and in the smaller tail, so that an outlier's residual stays finite.
        log_tail = np.log(np.minimum(below, above))
        if (far := log_tail < np.log(_FAR)).any():
            log_next = log_probabilities(laws, np.where(far, y + np.where(upper, 1, -1), y))
            geometric = log_next - np.log(-np.expm1(log_next - log_mass))
            log_tail = np.where(far & np.isfinite(geometric), geometric, log_tail)
        log_level = np.logaddexp(log_tail, np.log(np.where(upper, 1 - share, share)) + log_mass)
    return np.where(upper, -1, 1) * special.ndtri_exp(np.minimum(log_level, 0.0))


class Marginal(NamedTuple):
    """The observed and the mean predictive shares of values up to each point, from the one before the first."""

    points: Array
    observed: Array
    expected: Array


def marginal(laws: Any, y: Array, chosen: Array) -> Marginal:
    """For the chosen rows (a mask). Counts run from the first that is seen or at all likely, to the last seen."""
    seen = np.sort(y[chosen])
    if laws.discrete:
        last = int(seen[-1])
        check_cells(last, "The marginal calibration", "Leave out the largest actual values.")
        totals = sum((piece.summed_pmf(chosen[rows], last) for rows, piece in laws.pieces()), np.zeros(last + 1))
        cdf = np.concatenate([[0.0], totals.cumsum() / len(seen)])
        first = min(int(seen[0]), int(np.searchsorted(cdf[1:], 1e-6)))
        points, expected = np.arange(first - 1, last + 1), cdf[first : last + 2]
    else:
        width = (seen[-1] - seen[0]) / (_REAL_BINS - 1) or 1.0
        points = seen[0] + width * (np.arange(_REAL_BINS + 1) - 0.5)
        expected = np.array([laws.cdf(np.full((1, 1), point))[chosen].mean() for point in points])
    return Marginal(points, np.searchsorted(seen, points, side="right") / len(seen), expected)
