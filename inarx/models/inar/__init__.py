"""Integer-valued autoregression."""

from inarx.models.inar.model import INAR
from inarx.models.inar.results import INARResults

__all__ = ["INAR", "INARResults"]
