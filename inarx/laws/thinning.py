"""Thinning operators: α ∘ x is the sum of x independent counts, each with mean α."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from inarx._typing import Array


@dataclass(frozen=True)
class Thinning:
    """One unit leaves a Bernoulli count (sign −1) or a geometric count (sign +1)."""

    name: str
    sign: float

    def variance(self, alpha: Array) -> Array:
        """The variance of what one unit leaves."""
        return alpha * (1 + self.sign * alpha)

    def variance_slope(self, alpha: Array) -> Array:
        """The derivative of `variance` in α."""
        return 1 + 2 * self.sign * alpha

    def pgf_minus_one(self, alpha: Array | float, u: Array) -> Array:
        """g(1 + u) − 1 for one unit, and NaN beyond the geometric law's pole."""
        scaled = alpha * u
        if self.sign < 0:
            return scaled
        return np.where(scaled.real < 1, scaled / (1 - scaled), np.nan)


THINNINGS = {"binomial": Thinning("binomial", -1.0), "negbin": Thinning("negbin", 1.0)}


def log_power(units: Array, u: Array) -> Array:
    """log (1 + u)^units, accurate for small complex u, and 0 for no units whatever u is."""
    log_base = special.log1p(u)
    # Scaled part by part, since a complex product would turn log 0 = −inf into NaN.
    power = units * log_base.real + (1j * (units * log_base.imag) if np.iscomplexobj(u) else 0.0)
    return np.where(units > 0, power, 0.0)
