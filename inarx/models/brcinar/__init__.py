"""Random-coefficient INAR(p) for series that move together."""

from inarx.models.brcinar.model import BRCINAR

__all__ = ["BRCINAR"]
