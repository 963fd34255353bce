"""Effective draws a second, beside NumPyro's NUTS over dynamax: python -m benchmarks.posterior.

Each library runs in a new process, so its time includes all compilation.
"""

import dataclasses
import json
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.cases import CASES, lorenz

MODELS = {case.name: case for case in (CASES["ekf"], lorenz(8, "EKF"))}
_STEPS, _CHAINS, _WARMUP, _DRAWS = 200, 4, 500, 1000
_MEDIANS, _SPREAD = (
    np.array([0.01, 1.0]),
    2.0,
)  # Of the log-normal priors on q and on a factor on R.


def by_jaxkf(case: Any, y: np.ndarray) -> Any:
    def build(p: jax.Array) -> Any:
        model = case.build(p[0])
        return dataclasses.replace(model, R=jax.tree.map(lambda x: p[1] * x, model.R))

    def log_prior(p: jax.Array) -> jax.Array:
        return -(jnp.log(p / _MEDIANS) ** 2 / (2 * _SPREAD**2) + jnp.log(p)).sum()

    sizes: Any = {"chains": _CHAINS, "warmup": _WARMUP, "draws": _DRAWS}
    start = kf.Positive(_MEDIANS)
    return kf.posterior(jax.random.key(0), build, start, y, log_prior=log_prior, **sizes).draws


def by_numpyro(case: Any, y: np.ndarray) -> Any:
    import numpyro
    from dynamax import nonlinear_gaussian_ssm as ssm

    plain, (f, h) = case.plain(np.float32), case.functions()
    mean, cov, Q, R = (jnp.asarray(plain[name]) for name in ("mean", "cov", "Q", "R"))

    def model() -> None:
        p = numpyro.sample("p", numpyro.distributions.LogNormal(np.log(_MEDIANS), _SPREAD))
        params = ssm.ParamsNLGSSM(mean, cov, f, p[0] * Q, h, p[1] * R)
        run = ssm.extended_kalman_filter(params, jnp.asarray(y), output_fields=[])
        numpyro.factor("y", jnp.ravel(run.marginal_loglik)[-1])

    sizes = {"num_chains": _CHAINS, "num_warmup": _WARMUP, "num_samples": _DRAWS}
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    sampler = numpyro.infer.MCMC(kernel, **sizes, progress_bar=False)
    sampler.run(jax.random.key(0))
    return sampler.get_samples(group_by_chain=True)["p"]


def time_here(name: str, library: str) -> dict[str, Any]:
    if library == "numpyro":  # It runs chains side by side only on devices of their own.
        jax.config.update("jax_num_cpu_devices", _CHAINS)
    y = MODELS[name].record(_STEPS)[0]
    began = time.perf_counter()
    draws = np.log({"jaxkf": by_jaxkf, "numpyro": by_numpyro}[library](MODELS[name], y))
    seconds = time.perf_counter() - began

    from blackjax.diagnostics import ess_bulk

    effective = float(ess_bulk(draws).min())
    return {"seconds": seconds, "effective": effective, "means": draws.mean((0, 1)).tolist()}


def main() -> None:
    if sys.argv[1:]:
        print(json.dumps(time_here(*sys.argv[1:])))
        return
    for name in MODELS:
        rates = []
        for library in ("jaxkf", "numpyro"):
            command = [sys.executable, "-m", "benchmarks.posterior", name, library]
            found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            rates.append(found["effective"] / found["seconds"])
            line = "{seconds:6.1f} s, {effective:5.0f} effective draws".format(**found)
            logs = np.round(found["means"], 2)
            print(f"{name:5} {library:8} {line}, {rates[-1]:6.1f} a second; mean logs {logs}")
        print(f"{name:5} jaxkf gives {rates[0] / rates[1]:.1f} times as many a second", flush=True)


if __name__ == "__main__":
    main()
