"""A population: phenobarbital in 59 newborns, with 155 readings among them.

The drug lies in one compartment. Its clearance and volume are in proportion to the weight, with a
random effect on each. The references are NONMEM's FOCE-I estimates, to half a standard error.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments import _data
from experiments._page import Check, Page, panels


def build(p: Any, c: Any) -> kf.NonlinearModel:
    volume = p["volume"] * c["weight"] * (1 + p["asphyxia"] * (c["apgar"] < 5))
    rate = p["clearance"] * c["weight"] / volume
    return kf.NonlinearModel(
        f=lambda x, u, *_: (x + u["dose"] / volume) * jnp.exp(-rate * u["hours"]),
        h=lambda x, *_: x,
        Q=0,
        R=lambda x, *_: p["noise"] * x**2,
        prior=kf.Gaussian(0, 0),
    )


def run(page: Page) -> None:
    rows = np.loadtxt(_data.locate(_data.PHENO, page.data), skiprows=1)
    infants = [rows[rows[:, 0] == i].T for i in np.unique(rows[:, 0])]
    y = [np.where(x[5] > 0, x[5], np.nan) for x in infants]  # A row with a dose has no reading.
    u = [{"dose": x[2], "hours": np.diff(x[1], append=x[1, -1])} for x in infants]
    covariates = [{"weight": x[3, 0], "apgar": x[4, 0]} for x in infants]
    records = kf.Sequences(y, u, covariates=covariates)
    pooled = {"clearance": kf.Pooled(kf.Positive(0.01)), "volume": kf.Pooled(kf.Positive(1.0))}
    fit = kf.fit(build, pooled | {"asphyxia": 0.0, "noise": kf.Positive(0.1)}, records)

    page.text(str(fit))
    p, variances = fit.params, [fit.spread[name] ** 2 for name in pooled]
    objective = -2 * fit.log_likelihood - fit.readings * np.log(2 * np.pi)
    page.compare(
        "Estimates",
        Check("clearance, l/h/kg", p["clearance"], "0.004696", within=0.00021 / 2),
        Check("volume, l/kg", p["volume"], "0.9843", within=0.027 / 2),
        Check("its rise with an Apgar score below 5", p["asphyxia"], "0.159", within=0.084 / 2),
        Check("variances of the two effects", variances, "0.02935, 0.02791", within=0.003),
        Check("variance of the relative error", p["noise"], "0.01324", within=0.001),
        Check("−2 log L, less its constant", objective, "586.28", within=0.5),
    )

    figure, (left, right) = panels(1, 2)
    kf.plot.records(fit, "clearance", against=records.covariates["weight"], ax=left)
    left.set(xlabel="weight, kg", ylabel="clearance, l/h/kg")
    predicted = np.concatenate([x.predicted_output[:, 0] for x in kf.filter(fit.model, records)])
    right.plot(predicted, np.concatenate(y), ".")
    right.axline((20, 20), slope=1, color="k", linewidth=1)
    right.set(xlabel="each infant's own model, mg/l", ylabel="reading, mg/l")
    page.figure("infants", figure, "Each infant's clearance, and its readings against its model.")
