"""Integer-valued autoregression."""

from inarx.models.inar.model import INAR

__all__ = ["INAR"]
