"""What the author of a count law or of a model needs. The manual's page on extending inarx has an example of each."""

from inarx.base.conditional.family import Filtered
from inarx.base.conditional.model import ConditionalModel
from inarx.base.conditional.rows import Row
from inarx.base.family import Family
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.layout import ParameterLayout, lag_parameters
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Curved, Linear, Space
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules
from inarx.laws.count_law import CountLaw
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter
from inarx.laws.zero_inflated import ZeroInflated
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.laws import Prediction

__all__ = [
    "ConditionalModel",
    "CountLaw",
    "Curved",
    "Derivatives",
    "Family",
    "Filtered",
    "Horizon",
    "Likelihood",
    "Linear",
    "Parameter",
    "ParameterLayout",
    "PgfLaws",
    "Prediction",
    "Predictor",
    "Row",
    "Rules",
    "Sample",
    "Simulation",
    "Space",
    "ZeroInflated",
    "lag_parameters",
]
