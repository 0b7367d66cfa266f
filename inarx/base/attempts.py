"""Fits within a larger job, which must go on when one of them fails."""

import threading
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from inarx._warnings import InarxWarning

Outcome = TypeVar("Outcome")
# The warning filters belong to the process, so its threads take turns.
_TURN = threading.RLock()


def attempt(work: Callable[[], Outcome], unless: type[Exception] | tuple[()] = ()) -> tuple[Outcome | None, str]:
    """The outcome and the text of its warnings, or None and the reason that it failed.

    A fit that does not converge has failed. An error of the class `unless` is left for the caller to handle.
    """
    with _TURN, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InarxWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            outcome = work()
        except unless:
            raise
        except (ValueError, np.linalg.LinAlgError, ConvergenceWarning) as error:
            return None, str(error)
    return outcome, " ".join(dict.fromkeys(str(warning.message) for warning in caught))
