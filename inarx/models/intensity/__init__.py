"""Poisson processes with an intensity that is a function of time."""

__all__: list[str] = []
