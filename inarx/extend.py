"""What the author of a count law or of a model needs. The manual's page on extending inarx has an example of each."""

from inarx.base.conditional.family import Filtered
from inarx.base.conditional.model import ConditionalModel
from inarx.base.conditional.rows import Row
from inarx.estimation.layout import ParameterLayout, lag_parameters
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Curved, Linear
from inarx.laws.count_law import CountLaw
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter
from inarx.laws.zero_inflated import ZeroInflated

__all__ = [
    "ConditionalModel",
    "CountLaw",
    "Curved",
    "Derivatives",
    "Filtered",
    "Linear",
    "Parameter",
    "ParameterLayout",
    "Predictor",
    "Row",
    "ZeroInflated",
    "lag_parameters",
]
