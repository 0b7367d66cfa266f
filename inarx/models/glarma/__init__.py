"""Generalised linear models with an ARMA process of past residuals in their predictor."""

from inarx.models.glarma.model import GLARMA, GLARMAResults

__all__ = ["GLARMA", "GLARMAResults"]
