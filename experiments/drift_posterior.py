"""The posterior of the drift α, and the velocity's uncertainty once α's is counted.

The record is that of `drift`. With position only, a fitted α makes the velocity look certain,
though only their sum is. α enters linearly, so the references are its exact Gaussian posterior.
"""

import numpy as np

import jaxkf as kf
from experiments._data import table
from experiments._page import Check, Page, panels
from experiments.drift import REFERENCE, as_parameter


def run(page: Page) -> None:
    record = table("drift")
    t, u, both = record["t"], record["u"], np.stack([record["y_position"], record["y_velocity"]], 1)
    position, start = both * [1, np.nan], {"alpha": 0.0}
    checks = []
    for y, (name, reference) in zip((both, position), REFERENCE.items(), strict=True):
        found = kf.posterior(page.key, as_parameter, start, y, u, draws=500, warmup=100)
        page.text(f"{name}\n{found}")
        # Four times the error of the mean of that many effective draws.
        within = 4 * float(found.std["alpha"] / found.status.effective_size[0] ** 0.5)
        moments = found.mean["alpha"], found.std["alpha"]
        checks.append(Check(f"{name}: α and σ", moments, reference[2], within=within))
    page.compare("The posterior of α", *checks)

    figure, (left, right) = panels(1, 2)
    left.hist(np.ravel(found.draws["alpha"]), bins=40, density=True)
    left.set(xlabel="α (m/s), with position only", ylabel="density")
    averaged = kf.posterior_smooth(as_parameter, found, position, u, draws=200)
    kf.plot.estimate(averaged, 1, t=t, ax=right, label="over the posterior ± 2σ")
    plain = kf.smooth(as_parameter(found.mean), position, u)
    kf.plot.estimate(plain, 1, t=t, ax=right, label="at its mean ± 2σ")
    right.set(xlabel="time (s)", ylabel="smoothed velocity (m/s)")
    page.figure("velocity", figure, "The posterior of α, and what it adds to the velocity's band.")
