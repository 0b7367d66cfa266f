"""Gaussian ARMA models."""

from inarx.models.arma.model import ARMA
from inarx.models.arma.results import ARMAResults

__all__ = ["ARMA", "ARMAResults"]
