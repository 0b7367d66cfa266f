"""Counts in regions that infect themselves and each other."""

from inarx.models.endemic_epidemic.model import EndemicEpidemic

__all__ = ["EndemicEpidemic"]
