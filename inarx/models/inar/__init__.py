"""Integer-valued autoregression."""

from inarx.models.inar.model import INAR, INARResults

__all__ = ["INAR", "INARResults"]
