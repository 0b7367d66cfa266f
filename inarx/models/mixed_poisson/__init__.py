"""Finite Poisson mixtures with weights that change."""

__all__: list[str] = []
