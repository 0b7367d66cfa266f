"""The option that chooses a count law."""

from typing import Any

import numpy as np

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


def law_for_sample(distribution: Any, has_trials: bool) -> CountLaw:
    """The law that `distribution` names or, while that is open, the one without a dispersion."""
    if distribution is None:
        distribution = "binomial" if has_trials else "poisson"
    return read_law("distribution", distribution, allow_bounded=True)


def match_law_to_trials(law: CountLaw, has_trials: bool) -> None:
    """Refuse a bounded law without trials, and trials with a law that would ignore them."""
    if law.bounded and not has_trials:
        raise ValueError(f"The {law.label} law needs the number of trials in each period. Pass it as trials=.")
    if has_trials and not (_stops_at_trials(law) if law.bounded is None else law.bounded):
        raise ValueError(
            f'The {law.label} law has no upper bound, so it takes no trials. Use distribution="binomial" or '
            '"betabinomial", or pass the sizes as exposure=.'
        )


def _stops_at_trials(law: CountLaw) -> bool:
    """Whether the probabilities of 0 to 4 add up to 1 when there are 4 trials."""
    shape = np.array(law.start(2.0, 1.5, 4.0), float)
    with np.errstate(all="ignore"):
        return bool(abs(np.exp(law.logpmf(np.arange(5.0), np.full(5, 2.0), shape, np.full(5, 4.0))).sum() - 1) < 1e-8)
