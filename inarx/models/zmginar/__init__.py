"""The zero-modified geometric INAR(1) in a random environment."""

from inarx.models.zmginar.model import ZMGINAR

__all__ = ["ZMGINAR"]
