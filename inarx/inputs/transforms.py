"""patsy's `center` and `standardize`, learnt from the rows that have a value. One NaN would spoil theirs."""

from typing import Any

import numpy as np
import patsy
from patsy.state import Center, Standardize


def _skipping_missing(transform: Any) -> Any:
    class Transform(transform):
        def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
            values = np.asarray(x, float)
            complete = ~np.isnan(values.reshape(len(values), -1)).any(axis=1)
            super().memorize_chunk(values[complete] if complete.any() else values, *args, **kwargs)

    return patsy.stateful_transform(Transform)


TRANSFORMS = {"center": _skipping_missing(Center)} | dict.fromkeys(
    ("standardize", "scale"), _skipping_missing(Standardize)
)
