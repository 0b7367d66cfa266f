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
from inarx.distributions.zmgeom import zmgeom
from inarx.evaluation.correlogram import correlogram, plot_correlogram, plot_lags
from inarx.evaluation.description import describe
from inarx.models.arma import ARMA
from inarx.models.brcinar import BRCINAR
from inarx.models.inar import INAR
from inarx.models.ingarch import INGARCH
from inarx.models.intensity import CompoundPoisson, TimeVaryingPoisson
from inarx.models.zmginar import ZMGINAR

__all__ = [
    "ARMA",
    "BRCINAR",
    "INAR",
    "INGARCH",
    "ZMGINAR",
    "BoundaryWarning",
    "CompoundPoisson",
    "EstimationWarning",
    "Forecast",
    "ForecastWarning",
    "InarxWarning",
    "Model",
    "Results",
    "TimeVaryingPoisson",
    "__version__",
    "correlogram",
    "datasets",
    "describe",
    "load",
    "plot_correlogram",
    "plot_lags",
    "zmgeom",
]

from inarx import panel
from inarx.models import gamma_cox, mixed_poisson

for _part in (gamma_cox, mixed_poisson, panel):
    globals().update({name: getattr(_part, name) for name in _part.__all__})
    __all__ += _part.__all__
