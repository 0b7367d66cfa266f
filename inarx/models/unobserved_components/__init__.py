"""Counts whose level drifts."""

from inarx.models.unobserved_components.model import UnobservedComponents

__all__ = ["UnobservedComponents"]
