"""The option that chooses a count law."""

from typing import Any

from inarx.inputs.options import read_choice
from inarx.laws.catalogue import LAWS
from inarx.laws.count_law import CountLaw


def read_law(option: str, given: Any, *, allow_bounded: bool = False) -> CountLaw:
    """The law with this name, or the user's own. Only a model that takes `trials` allows a bounded one."""
    if isinstance(given, type) and issubclass(given, CountLaw):
        raise TypeError(f"{option} takes an instance of a law, not its class: write {given.__name__}().")
    law = LAWS.get(given) if isinstance(given, str) else given
    if not isinstance(law, CountLaw):
        law = LAWS[read_choice(option, given, [name for name in LAWS if allow_bounded or not LAWS[name].bounded])]
    if law.bounded and not allow_bounded:
        raise ValueError(f"The {law.label} law needs trials, which this model does not take. Use INGARCH or GLARMA.")
    return law
