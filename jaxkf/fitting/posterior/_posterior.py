"""`posterior`."""

import importlib.util
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxkf.backend import Host, evolve, is_transforming, to_jax
from jaxkf.base._inputs import check_key, checked_count
from jaxkf.base._progress import progress_bar
from jaxkf.base._status import Cause, warn_if_failed
from jaxkf.base._types import Inputs, PyTree, Readings, Scalar, Times
from jaxkf.fitting._settings import Settings
from jaxkf.fitting._solve import Ending
from jaxkf.fitting._task import FitInputs, Task
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.objectives._objective import Likelihood
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.params._starts import starting_points
from jaxkf.fitting.posterior._chains import Sampler, Samples
from jaxkf.fitting.posterior._convergence import effective_size, r_hat
from jaxkf.fitting.posterior._result import Posterior, PosteriorStatus
from jaxkf.fitting.posterior._tails import heavy_tails, level_coordinates
from jaxkf.fitting.search._host import HostProblem, Monitor
from jaxkf.fitting.search._problem import MAX_CURVED
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._method import AnyMethod
from jaxkf.models._kinds import AnyModel
from jaxkf.sweeping._placement import outside_mesh

_GRADIENTS_IN_A_DRAW = 7  # Roughly. It only guides how the filter is compiled.
_FEWEST_DRAWS = 8  # R̂ splits each chain, and needs a few draws in both halves.
_GUESSED_ERROR = 0.1  # Of a coordinate's size, if the mode gives it no standard error.


def posterior(
    key: jax.Array,
    build: Callable[..., AnyModel],
    start: PyTree,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    log_prior: Callable[[PyTree], Scalar] | None = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    target_acceptance: float = 0.9,
    method: AnyMethod | Callable[[PyTree], AnyMethod] | None = None,
    objective: Likelihood | None = None,
    starts: int | PyTree = 1,
    times: Times | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw the parameters from  p(θ | y) ∝ p(y | θ) p(θ),  with BlackJAX's NUTS.

    It first searches for the mode, as `fit` does, and starts the chains there, in the scale of the
    Hessian. They run on all cores or devices. It needs the "posterior" extra, and takes no trace.

    Args:
        key: The same key gives the same draws.
        build: As for `fit`, like `y`, `u`, `method`, `starts`, `times` and `progress`.
        start: The starting values, with their constraints: the `params` of `fit`. A `Pooled` leaf's
            spread has a flat prior. A `PerRecord` is refused.
        log_prior: The log of the prior density, in natural units and up to a constant. The Jacobian
            of each constraint is added to it. By default the prior is flat in natural units.
        draws: How many each chain keeps.
        chains: How many chains.
        warmup: How many iterations each first spends on tuning.
        target_acceptance: Nearer 1, the steps are shorter, and fewer of them diverge.
        objective: A `Likelihood`, for its `burn_in`.

    Example:
        >>> def build(level):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=1, prior=kf.Gaussian(level, 0))
        >>> found = kf.posterior(jax.random.key(0), build, 0.0, [1, 3, 1, 3], chains=2)
        >>> print(found.draws.shape, f"{found.mean:.0f} ± {found.std:.1f}")
        (2, 1000) 2 ± 0.5
    """
    check_key(key)
    _check_options(draws, chains, warmup, target_acceptance, objective)
    functions = UserFunctions(build, method, log_prior, samples=True)
    devices = y.devices if isinstance(y, Sequences) else None
    if devices:  # The chains go there, in place of the records.
        y = evolve(y, devices=None)
    with outside_mesh(), jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        inputs = FitInputs.of(functions, start, y, u, objective, times)
        _check_inputs(inputs)
        settings = Settings().checked(inputs.objective, inputs.data)
        runs = _GRADIENTS_IN_A_DRAW * chains * (warmup + draws)
        task = Task.of(inputs, settings, key=None, runs=runs)
        points = np.asarray(starting_points(inputs.space, task.problem.chart, starts, None))
        with progress_bar("posterior", " iterations", warmup + draws, progress, logs=True) as show:
            problem = HostProblem.like(
                task.problem, Monitor(lambda *_: show(0, "finding the mode"))
            )
            ending = task.solver.solve(problem, points)
            problem, z = evolve(problem, flow=Host()), ending.iterates.kept.z
            basis, cause, level = (
                _basis(problem, ending),
                _cause(problem, ending),
                level_coordinates(ending),
            )
            improper = level | (
                not cause and heavy_tails(problem, z, np.linalg.norm(basis, axis=0))
            )
            if cause or level.any():
                blank = np.full((chains, draws, len(z)), np.nan, z.dtype)
                samples = Samples(blank, blank[..., 0], np.zeros((chains, draws), bool))
            else:
                sampler = Sampler(problem, z, basis, target_acceptance, devices, show)
                samples = sampler.run(key, chains, warmup, draws)
        result = _result(inputs.space, samples, cause, improper)
    warn_if_failed(result.status)
    return result


def _check_options(draws: int, chains: int, warmup: int, acceptance: float, objective: Any) -> None:
    if importlib.util.find_spec("blackjax") is None:
        raise ImportError(
            'posterior needs BlackJAX. Install the "posterior" extra: pip install ".[posterior]" '
            "in a clone."
        )
    if is_transforming():
        raise ValueError("posterior cannot run under jit, vmap or sweep. Call it in a plain loop.")
    checked_count("chains", chains)
    checked_count("warmup", warmup)
    if checked_count("draws", draws) < _FEWEST_DRAWS:
        raise ValueError(f"draws must be at least {_FEWEST_DRAWS}, but is {draws}.")
    if not isinstance(acceptance, numbers.Real) or not 0 < float(acceptance) < 1:
        raise ValueError(f"target_acceptance must be between 0 and 1, but is {acceptance!r}.")
    if not isinstance(objective, Likelihood | None):
        raise ValueError(f"a posterior's objective must be a kf.Likelihood, but is {objective!r}.")


def _check_inputs(inputs: FitInputs) -> None:
    space = inputs.space
    for i in space.per_record:
        raise ValueError(
            f"{space.labels[i]} is PerRecord, which fit maximises over, so it has no posterior. "
            "Make it Pooled. Or give it a row for each record, with a prior, and let build pick "
            "one by a covariate: Sequences(..., covariates=np.arange(N))."
        )
    if (size := sum(space.sizes)) > MAX_CURVED:
        raise ValueError(
            f"posterior starts from a Hessian, so it takes at most {MAX_CURVED} numbers, but start "
            f"has {size}. Use kf.log_likelihood in a sampler of your own."
        )
    if getattr(inputs.method, "gradient_window", None) is not None:
        raise ValueError("a gradient_window biases the gradient, which NUTS follows. Leave it out.")


def _cause(problem: HostProblem, ending: Ending) -> int:
    """Return why there is nothing to sample, or 0. A search that only stopped short will do."""
    if ending.code in (Cause.BAD_START, Cause.OUT_OF_RANGE):
        return int(Cause.UNBOUNDED if ending.code == Cause.OUT_OF_RANGE else ending.code)
    is_sound = problem.parts(ending.iterates.kept.z, False)[0] < np.inf
    return int(Cause.NONE if is_sound else Cause.FIT_LOST_DIGITS)


def _basis(problem: HostProblem, ending: Ending) -> np.ndarray:
    """Return rows of one standard error, with a guess for any that the diagnosis did not find."""
    assert ending.directions is not None
    z, rows = ending.iterates.kept.z, ending.directions.basis
    guess = np.diag(_GUESSED_ERROR * np.where(problem.has_ends | (z == 0), 1, abs(z)))
    is_known = np.isfinite(rows).all(1) & (np.diagonal(rows) != 0)
    return np.where(is_known[:, None], rows, guess).astype(z.dtype)


def _result(space: ParameterSpace, samples: Samples, cause: int, improper: np.ndarray) -> Posterior:
    values, entries = _decoded(space.bare(), samples.z)
    each = np.moveaxis(np.asarray(entries), -1, 0)
    mixing = (
        np.array([measure(x) for x in each], each.dtype) for measure in (r_hat, effective_size)
    )
    divergences = samples.diverged.sum(dtype=np.int32)
    status = PosteriorStatus._of(cause, *mixing, divergences, improper, space.names)
    spreads = {i: values[j] for i, j in zip(space.pooled, space.spreads, strict=True)}
    z, log_density, diverged = to_jax(samples)
    trees = space.rebuild(values), space.rebuild_only(spreads)
    return Posterior(*trees, log_density, diverged, status, space, z, entries)


@jax.jit
def _decoded(space: ParameterSpace, z: jax.Array) -> tuple[list[Any], jax.Array]:
    """Return the values and the entries of all draws."""
    values = jax.vmap(jax.vmap(space.decode))(z)
    return values, jax.vmap(jax.vmap(space.entries))(values)
