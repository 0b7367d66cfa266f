"""The ways in which a user gives an environment: as labels, beside a formula, or as a chain to simulate."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.options import listed
from inarx.inputs.tables.reading import split_columns


def as_exog(labels: Any) -> dict[str, Any]:
    """The labels by their own name if they have one, and otherwise as "environment"."""
    if isinstance(labels, list) and any(isinstance(label, tuple) for label in labels[:1]):
        labels = pd.Series(labels, dtype=object).to_numpy()
    columns = split_columns(labels, "The environment", "environment")
    if list(columns) != ["environment1"]:
        return columns
    if pd.api.types.is_scalar(labels):
        raise TypeError(
            f"The environment must have a label for each count, but is the single value {labels!r}. To name a "
            "column, use from_formula; for a number of hidden states, use k_regimes."
        )
    return {"environment": columns["environment1"]}


def into_formula(formula: str, data: Any, environment: Any) -> tuple[str, Any]:
    """The formula and data with the environment, a column's name or labels, as the right side."""
    left, _, right = str(formula).partition("~")
    if right.strip() != "1":
        raise ValueError(f"Give the environment once: on the right side of {formula!r}, or as environment=.")
    if isinstance(environment, str):
        return f"{left}~ Q({environment!r})", data
    data = pd.DataFrame(data)
    (name, labels), *others = as_exog(environment).items()
    if others or len(labels) != len(data):
        raise ValueError(
            f"The environment must be one column of {len(data)} labels, aligned with the data row for row."
        )
    if isinstance(labels, pd.Series) and labels.index.equals(pd.RangeIndex(len(data))):
        labels = labels if set(data.index) == set(labels.index) else labels.array
    return f"{left}~ Q({name!r})", data.assign(**{name: labels})


def state_names(params: Any) -> list[str]:
    """The labels in the names alpha[label], if the parameters have names."""
    names = params.keys() if isinstance(params, Mapping | pd.Series) else ()
    return [match[1] for name in names if (match := re.fullmatch(r"alpha\[(.*)\]", str(name)))]


def read_chain(given: Any, names: list[str]) -> tuple[Array, list[Any]]:
    """A transition matrix and its states: a frame's labels, or else the parameters', or else 1, 2, …"""
    labelled = isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex)
    if labelled and set(given.index) != set(given.columns):
        raise ValueError("The rows and the columns of transition_matrix must have the same labels.")
    try:
        matrix = np.array(given.loc[:, given.index] if labelled else given, float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError("transition_matrix must be a square table of probabilities.") from None
    labels: list[Any] = list(given.index) if labelled else [*(names or range(1, len(matrix) + 1))]
    if matrix.shape != (len(labels), len(labels)) or (names and set(names) != set(map(str, labels))):
        raise ValueError(f"transition_matrix must have a row and a column for each of {listed(names or labels)}.")
    bad = ~((matrix >= 0).all(axis=1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-6))
    if bad.any():
        raise ValueError(
            f"Each row of transition_matrix must be probabilities that add up to 1, but that of "
            f"{labels[bad.argmax()]!r} is {matrix[bad.argmax()].tolist()}."
        )
    return matrix / matrix.sum(axis=1, keepdims=True), labels
