"""Poisson processes with an intensity that is a function of time."""

from inarx.models.intensity.model import CompoundPoisson, TimeVaryingPoisson

__all__ = ["CompoundPoisson", "TimeVaryingPoisson"]
