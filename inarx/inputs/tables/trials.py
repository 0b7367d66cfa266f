"""The trials of bounded counts.

The mean of a bounded count is trials × probability, so a table keeps the trials in the place of its exposure, and
`Rules.bounded` says that it does.
"""

from typing import Any

from inarx._typing import Array
from inarx.inputs.values import Labeller, explain_size, mark_non_counts, read_numbers


def read_trials(values: Any, label: Labeller) -> Array:
    numbers = read_numbers(values, "The number of trials", label)
    if (bad := mark_non_counts(numbers)).any():
        row = int(bad.argmax())
        raise ValueError(explain_size(numbers[row], label(row), bounded=True))
    return numbers


def refuse_counts_above(y: Array, trials: Array, label: Labeller) -> None:
    if (above := y > trials).any():
        row = int(above.argmax())
        raise ValueError(
            f"The count is {y[row]:.0f} at {label(row)}, which is more than its {trials[row]:.0f} trials. Correct one "
            "of the two, or set that count to NaN."
        )
