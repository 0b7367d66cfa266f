"""Poisson counts whose rate is a gamma Markov chain."""

from inarx.models.gamma_cox.model import GammaCox

__all__ = ["GammaCox"]
