"""The largest sample that an INAR fit takes, which depends on its order and on the size of its counts."""

import math

import numpy as np

from inarx._limits import SMALLER_MODEL, check_rows, most_rows
from inarx._typing import Array
from inarx.laws.count_law import CountLaw
from inarx.models.inar.convolution import is_compiled

# The level of the counts is judged from about so many of them.
_GLIMPSE = 2_000
# The number of times that a search evaluates the likelihood.
_PASSES = 8


def check_fit_size(
    title: str, y: Array, order: int, law: CountLaw | None, parameters: int, method: str, *, is_plain: bool
) -> None:
    """`is_plain` says that there is no regressor or exposure, so that rows with the same counts share their work."""
    glimpse = np.nan_to_num(y[:: len(y) // _GLIMPSE + 1])
    distinct = (min(np.ptp(glimpse), 6 * glimpse.std()) + 2) ** (order + 1) if is_plain else np.inf
    row_bytes, row_microseconds, cure = 30.0 * parameters, 0.0, SMALLER_MODEL
    if method == "mle":
        # The survivors of one lag spread over a window, and each further lag is convolved with every derivative so far.
        window = 5 + float(np.minimum(glimpse, 10 * np.sqrt(glimpse)).mean()) * (order > 0)
        convolutions = max(math.comb(order + 3, 3) - 4, 0)
        a_term = 6 if law is None or is_compiled(law) else 400
        nanoseconds = 150 + a_term * window + convolutions * window * (1 + 0.25 * min(window, 60)) + parameters**2 / 10
        row_bytes, row_microseconds = row_bytes + 10 * (order + 2) ** 2, _PASSES * nanoseconds / 1000
        cure += ' method="cls" and INGARCH take less time.'
    # If the distinct rows alone are too many, the limit lies among them, where no row can count on sharing.
    share = distinct / len(y) if distinct < min(len(y), most_rows(40 + row_bytes, row_microseconds)) else 1.0
    # Each row also has its count and the number of its group.
    check_rows(f"The fit of {title}", len(y), 40 + share * row_bytes, share * row_microseconds, cure)
