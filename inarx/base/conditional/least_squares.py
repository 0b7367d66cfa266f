"""The second step of least squares in a conditional model, which fits the law's shape to the squared residuals."""

import numpy as np

from inarx._typing import Array
from inarx.estimation.least_squares import Curve
from inarx.estimation.space import Space
from inarx.laws.count_law import CountLaw


def variance_curve(law: CountLaw, means: Array, slopes: Array, trials: Array | None, is_shape: Array) -> Curve:
    """The conditional variances and their Jacobian as a function of the parameters, given the means and theirs."""
    # With a row for each parameter, the products below run along the periods, which is several times faster.
    slopes = np.ascontiguousarray(slopes.T)

    def variance(params: Array) -> tuple[Array, Array]:
        values, gradient = law.variance_gradient(means, params[is_shape], trials)
        jacobian = slopes * gradient[:, 0]
        jacobian[is_shape] = gradient[:, 1:].T
        return values, jacobian.T

    return variance


def require_one_free_shape(law: CountLaw, space: Space, is_shape: Array) -> None:
    if np.count_nonzero(is_shape & ~space.fixed) > 1:
        raise ValueError(
            f"Least squares sees only the mean and the variance, which cannot tell the shape parameters of the "
            f'{law.label} law apart. Use method="mle", or hold all but one of them with fixed=.'
        )
