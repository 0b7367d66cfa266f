"""Models in which, given the past, a count follows a `CountLaw` with a mean that a state determines."""

from inarx.base.conditional.model import ConditionalModel
from inarx.base.conditional.rows import Row
from inarx.base.conditional.stepping import Filtered

__all__ = ["ConditionalModel", "Filtered", "Row"]
