"""Finite Poisson mixtures with weights that change."""

from inarx.models.mixed_poisson.model import MixedPoisson

__all__ = ["MixedPoisson"]
