"""Count models whose conditional mean follows its own past and that of the counts."""

from inarx.models.ingarch.model import INGARCH, INGARCHResults

__all__ = ["INGARCH", "INGARCHResults"]
