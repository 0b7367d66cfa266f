"""Known closures: periods with an exposure of 0, in which nothing can be counted.

A model takes such a period as one whose count is missing, so its process goes on unseen. Its forecast is 0.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from inarx._typing import Array

# An exposure so many times the usual one adds nothing to a sum, and can still be divided by.
VANISHING = 1e-30


def without_closed_counts(y: Array, closed: Array, label: Callable[[int], str]) -> Array:
    """The counts with NaN in the closed periods, where none may be positive."""
    counted = closed & (y.reshape(len(y), -1) > 0).any(axis=1)
    if counted.any():
        raise ValueError(explain_closed_count(label(int(counted.argmax()))))
    y = y.astype(float)
    y[closed] = np.nan
    return y


def explain_closed_count(when: str) -> str:
    return (
        f"The exposure is 0 at {when}, which marks a closure, but the count there is positive. Correct one of "
        "them, or set the count to NaN. The same holds for a count out of no trials."
    )


def open_exposure(exposure: Array | None, before: Array | None = None) -> Array | None:
    """The exposure under which the process runs: in a closure, that of the last open period, or else of the next.

    `before` is the exposure of the periods that precede these.
    """
    if exposure is None or exposure.all():
        return exposure
    whole = pd.DataFrame(exposure if before is None else np.concatenate([before, exposure]))
    filled = whole.where(whole > 0).ffill().bfill().fillna(1.0).to_numpy()
    return np.where(exposure == 0, filled[-len(exposure) :].reshape(exposure.shape), exposure)
