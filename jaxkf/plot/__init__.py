"""Figures, by matplotlib. Each function draws on `ax`, or on a new axis, and returns it.

Further keyword arguments go to matplotlib. Labels with units are the caller's to set.
"""

from jaxkf.plot._diagnostics import consistency, diagnostics
from jaxkf.plot._fits import fit_history, posterior, records
from jaxkf.plot._runs import components, ellipses, estimate, gains
from jaxkf.plot._sweeps import heat_map, sweep_curve

__all__ = [
    "components",
    "consistency",
    "diagnostics",
    "ellipses",
    "estimate",
    "fit_history",
    "gains",
    "heat_map",
    "posterior",
    "records",
    "sweep_curve",
]
