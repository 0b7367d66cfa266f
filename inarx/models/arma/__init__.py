"""Gaussian ARMA models."""

__all__: list[str] = []
