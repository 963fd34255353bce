"""Time series, as components that add up to a `LinearModel`.

A component whose numbers are all given is a `LinearModel` with named states. One with a None among
them is a `Template`, and so is any sum with it. `fit` finds those numbers, from starting values
that it takes from the data.
"""

from jaxkf.series._arima import arima
from jaxkf.series._autoregressive import factors, var
from jaxkf.series._decomposition import Decomposition, decompose
from jaxkf.series._structural import cycle, drifting_regression, level, seasonal, trend
from jaxkf.series._template import Template, fit
from jaxkf.series._terms import constant, noise, regression

__all__ = [
    "Decomposition",
    "Template",
    "arima",
    "constant",
    "cycle",
    "decompose",
    "drifting_regression",
    "factors",
    "fit",
    "level",
    "noise",
    "regression",
    "seasonal",
    "trend",
    "var",
]
