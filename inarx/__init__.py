"""Time series of counts, with exact forecast distributions and a statsmodels interface.

The names listed here are the public interface. The folders below are private, except for `datasets`.
"""

from inarx import datasets
from inarx._version import __version__
from inarx._warnings import BoundaryWarning, EstimationWarning, ForecastWarning, InarxWarning
from inarx.base.forecast import Forecast
from inarx.base.model import Model
from inarx.base.results import Results
from inarx.base.storage import load
from inarx.models.inar import INAR

__all__ = [
    "INAR",
    "BoundaryWarning",
    "EstimationWarning",
    "Forecast",
    "ForecastWarning",
    "InarxWarning",
    "Model",
    "Results",
    "__version__",
    "datasets",
    "load",
]

# ruff: noqa: E402, F403
from inarx import panel
from inarx.evaluation import identification
from inarx.models import arma, brcinar, gamma_cox, ingarch, intensity, mixed_poisson, zmginar

for _part in (arma, brcinar, gamma_cox, ingarch, intensity, mixed_poisson, zmginar, panel, identification):
    globals().update({name: getattr(_part, name) for name in _part.__all__})
    __all__ += _part.__all__
