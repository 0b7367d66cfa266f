"""The scales on which an INGARCH recursion can run."""

from enum import Enum
from typing import Any

import numpy as np
from scipy import special

from inarx.kernels import ingarch


class Link(Enum):
    """The values are the kernels' codes. A rate is a mean over its size, which is the exposure or the trials."""

    IDENTITY = ingarch.IDENTITY
    LOG = ingarch.LOG
    LOGIT = ingarch.LOGIT

    def __init__(self, code: int) -> None:
        self.code, self.is_curved = code, code != ingarch.IDENTITY

    def state(self, rate: Any) -> Any:
        return np.log(rate) if self is Link.LOG else special.logit(rate) if self is Link.LOGIT else rate

    def rate(self, state: Any) -> Any:
        return np.exp(state) if self is Link.LOG else special.expit(state) if self is Link.LOGIT else state

    def input(self, count: Any, size: Any) -> Any:
        """What a count feeds into the recursion. The padding keeps it finite at 0, and at the number of trials."""
        if self is Link.LOGIT:
            return np.log((count + 0.5) / (size - count + 0.5))
        return np.log((count + 1) / size) if self is Link.LOG else count / size
