"""Names for the models of a table."""

from collections.abc import Iterable, Mapping
from typing import Any

from inarx.base.model import Model
from inarx.base.results import Results


def describe_model(model: Model) -> str:
    details = ", ".join(value for _, value in model.family.details())
    right = (model.formula or "").partition("~")[2].strip()
    return f"{model.family.title} {details}".strip() + (f" ~ {right}" if right not in ("", "1") else "")


def name_all(items: Any, kinds: tuple[type, ...], what: str) -> dict[Any, Any]:
    """A dict as it is, and one item or a list of them under names made from the models."""
    items = [items] if isinstance(items, Model | Results) else items
    if not isinstance(items, Iterable) or isinstance(items, str):
        raise TypeError(f"Expected a list or dict of {what}, not {type(items).__name__}.")
    values = list(items.values() if isinstance(items, Mapping) else items)
    if not values:
        raise ValueError(f"There are no {what} to work on.")
    for value in values:
        if not isinstance(value, kinds):
            hint = " Call fit() on it first." if isinstance(value, Model) else ""
            raise TypeError(f"Expected {what}, but one is a {type(value).__name__}.{hint}")
    if isinstance(items, Mapping):
        return dict(items)
    names = [describe_model(value.model if isinstance(value, Results) else value) for value in values]
    numbered = [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name for i, name in enumerate(names)
    ]
    return dict(zip(numbered, values))
