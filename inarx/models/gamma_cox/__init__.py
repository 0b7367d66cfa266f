"""Poisson counts with a rate that follows a gamma Markov chain."""

__all__: list[str] = []
