"""A note for a series that rises or falls throughout, which a model with one marginal law cannot follow."""

import numpy as np

from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.models.zmginar.process import ZMGINARProcess

# Rank correlations with time. The first shows a trend if the fit has run away too, and the second by itself.
_SOME_TREND, _PLAIN_TREND = 0.5, 0.85
_LEAST_COUNTS = 20


def trend_notes(y: Array, process: ZMGINARProcess) -> list[Note]:
    """A warning if the trend has driven the estimates away from the counts, and otherwise a plain note."""
    times = np.flatnonzero(~np.isnan(y))
    counts = y[times]
    ran_away = process.alpha.max() >= 1 or not 0 <= process.mean <= counts.max() or process.mu > 10 * counts.max()
    if counts.min() == counts.max() or (len(counts) < _LEAST_COUNTS and not ran_away):
        return []
    correlation = _rank_correlation(times, counts.astype(np.int64))
    if abs(correlation) < (_SOME_TREND if ran_away else _PLAIN_TREND):
        return []
    quarter = max(len(counts) // 4, 1)
    text = (
        f"ZMGINAR does not suit a trend, since it gives every period the same marginal law. The counts "
        f"{'rise' if correlation > 0 else 'fall'} from a mean of {counts[:quarter].mean():,.1f} in the first quarter "
        f"of the sample to {counts[-quarter:].mean():,.1f} in the last, and the fitted marginal mean is "
        f"{process.mean:,.1f}. Use INAR or INGARCH with trend() in the formula."
    )
    return [Note(text, EstimationWarning if ran_away else None)]


def _rank_correlation(times: Array, counts: Array) -> float:
    """The correlation of the times with the counts' ranks. Small counts can be ranked without sorting them."""
    places = counts if counts.max() < 4 * len(counts) else np.unique(counts, return_inverse=True)[1]
    ties = np.bincount(places)
    ranks, times = (ties.cumsum() - ties / 2 - len(counts) / 2)[places], times - times.mean()
    return float(ranks @ times / np.sqrt((ranks @ ranks) * (times @ times)))
