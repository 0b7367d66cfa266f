"""Poisson processes with an intensity that is a function of time."""

from inarx.models.intensity.compound import CompoundPoisson
from inarx.models.intensity.poisson import TimeVaryingPoisson

__all__ = ["CompoundPoisson", "TimeVaryingPoisson"]
