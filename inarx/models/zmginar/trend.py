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
    _, places, ties = np.unique(counts, return_inverse=True, return_counts=True)
    correlation = np.corrcoef(times, (ties.cumsum() - ties / 2)[places])[0, 1]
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
