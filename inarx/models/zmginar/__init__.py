"""The zero-modified geometric INAR(1) in a random environment."""

from inarx.laws.zmgeom import zmgeom
from inarx.models.zmginar.model import ZMGINAR
from inarx.models.zmginar.results import ZMGINARResults

__all__ = ["ZMGINAR", "ZMGINARResults", "zmgeom"]
