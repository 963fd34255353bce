"""`fit` and `score`."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np
import optax

from jaxkf.backend import (
    RUNS_IN_A_SEARCH,
    Host,
    current_driver,
    evolve,
    is_concrete,
    is_staging,
    is_transforming,
    to_jax,
)
from jaxkf.base._progress import progress_bar
from jaxkf.base._status import Cause, warn
from jaxkf.base._types import Inputs, PyTree, Readings, Scalar, Times
from jaxkf.fitting import _misuse as misuse
from jaxkf.fitting._result import Fit, History
from jaxkf.fitting._settings import Settings
from jaxkf.fitting._task import FitInputs, Task
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.objectives._objective import (
    Likelihood,
    Objective,
    checked_objective,
    loss_and_sums,
)
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.params._starts import starting_points
from jaxkf.fitting.population._models import fitted_model
from jaxkf.fitting.search._host import HostProblem, Monitor
from jaxkf.inference.records._models import Models
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._method import AnyMethod
from jaxkf.models._kinds import AnyModel
from jaxkf.sweeping._memory import takes_uneven_time
from jaxkf.sweeping._placement import outside_mesh, usual_devices


def fit(
    build: Callable[..., AnyModel],
    params: PyTree,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    method: AnyMethod | Callable[[PyTree], AnyMethod] | None = None,
    objective: Objective | Callable[..., Scalar] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    log_prior: Callable[[PyTree], Scalar] | None = None,
    starts: int | PyTree = 1,
    batch_size: int | None = None,
    key: jax.Array | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
    times: Times | None = None,
    stderr: str = "hessian",
    lags: int | None = None,
    diagnose: bool = True,
    max_probes: int | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Learn parameters by gradient descent:  minimise objective(build(p)) − log_prior(p).

    By default this is maximum likelihood by BFGS, with no learning rate to choose, and
    starting values may be orders of magnitude off. It works under `jit` and `vmap`.

    Args:
        build: Takes plain arrays in the structure of `params`, and returns a model. If `y` has
            covariates, it is called as build(params, c), with one record's row of them.
        params: Any pytree of starting values. A leaf is a number or array (free), `Positive`,
            `Bounded`, `Covariance`, `Probabilities`, `Stationary`, `Invertible` or `Stable`.
            For `Sequences`, `Pooled` or `PerRecord` around any of these gives each record its own.
        y: The readings, (T, m), as for `filter`, or `Sequences`.
        u: The inputs, (T, p), as for `filter`.
        method: As for `filter`, or a function of the parameters that returns a method.
        objective: `Likelihood()` by default, another objective, or (model, y, u) -> loss.
        optimizer: Any optax optimiser. It moves the unconstrained coordinates, which it sees in
            the structure of `params`.
        log_prior: A function of the parameters, for a MAP estimate.
        starts: How many starts to search from: `params`, and others scattered around it.
            Or the starts themselves, as a `grid` or stacked in the structure of `params`.
        batch_size: How many `Sequences` each step of `optimizer` draws.
        key: For scattered starts and minibatches. The default is a fixed one.
        max_steps: The most iterations: 500, or 2,000 with an `optimizer`.
        tolerance: The fit has converged when the loss can fall by no more than this: in nats
            for a likelihood, else as a fraction. It is 1e-6, or 1e-2 with an `optimizer`, or 0.5
            with minibatches. For other objectives the last two are 100 times smaller. The
            default search goes on to the minimum whatever the tolerance, while it has steps.
        progress: Show a bar. By default, a long fit shows one on a terminal, and anywhere else
            prints a line to stderr now and again.
        times: The time of each row, if `build` returns a `ContinuousModel` or an `ODEModel`.
        stderr: "hessian" gives the covariance H⁻¹, which assumes that the model is right.
            "sandwich" gives H⁻¹ J H⁻¹, which allows innovations that are neither white nor
            Gaussian. J is the covariance of the score: by Newey–West over the steps, or over the
            records if `y` holds 20 or more.
        lags: How many lags Newey–West sums. By default the scores' correlation decides.
        diagnose: Whether to test the minimum. If not, there are no error bars, and nothing tells
            of a flat direction.
        max_probes: The most evaluations of the loss for that diagnosis. By default, 20 for each of
            the search's, and 3,000 besides.
        time_limit: The seconds after which to stop and return the best point so far. It cannot cut
            a compilation short, and is not for use under a trace.

    Raises:
        KeyboardInterrupt: At Ctrl-C, with the `Fit` at the best point so far as its `fit`.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(p["level"], 0))
        >>> fit = kf.fit(build, {"level": 0.0, "r": kf.Positive(100.0)}, [1, 3, 1, 3])
        >>> print(f"{fit.params['level']:.3f} ± {fit.stderr['level']:.3f}, {fit.status.message}")
        2.000 ± 0.500, converged
    """
    began = time.monotonic()
    with outside_mesh() as mesh:
        inputs = FitInputs.of(
            UserFunctions(build, method, log_prior), params, y, u, objective, times
        )
        functions, space, objective, data, model, models, method = inputs
        covariates = data.covariates if isinstance(data, Sequences) else None
        is_exact = getattr(method, "gradient_window", None) is None
        options = optimizer, batch_size, max_steps, tolerance, stderr, lags, is_exact
        settings = Settings(*options, diagnose, max_probes, time_limit).checked(objective, data)
        settings.check_population(space, data)
        if isinstance(data, Sequences) and not data.devices:  # The trace will hide where they lie.
            data = evolve(data, devices=usual_devices(data, mesh))
        searches: float = starts if isinstance(starts, int) else 2
        searches *= current_driver().runs if is_transforming() else 1
        task = Task.of(inputs._replace(data=data), settings, key, RUNS_IN_A_SEARCH * searches)
        points = starting_points(space, task.problem.chart, starts, key)
        # A search tries points where the model fails, and marks a missing error bar with NaN.
        with jax.debug_nans(False), jax.debug_infs(False):
            result = _run(task, points, progress, began + (time_limit or math.inf))
        values, result = result.params, _in_the_users_terms(result, space)
        if is_concrete(result.status) and np.asarray(result.status.code) == Cause.INTERRUPTED:
            raise _interruption(evolve(result, model=fitted_model(build, result, covariates)))
        if not is_concrete(result.status) or np.asarray(result.status.code):
            misuse.warn_of_plain_covariances(space, functions.model)
        if is_concrete(result.status) and (code := int(result.status.code)):
            note = ""
            if code == Cause.BAD_START:
                note = misuse.note_on_a_bad_start(models, method, data)
            elif isinstance(objective, Likelihood) and log_prior is None:
                note = misuse.note_on_a_short_record(model, data, sum(space.sizes))
            warn(result.status.message + note)
    fitted = fitted_model(build, result, covariates)
    if not is_transforming():
        with outside_mesh():
            misuse.warn_of_vague_prior(fitted, functions, space, values, data)
    return evolve(result, model=fitted)


def score(
    model: Models,
    y: Readings | Sequences,
    u: Inputs | None = None,
    *,
    method: AnyMethod | None = None,
    objective: Objective | Callable[..., Scalar] | None = None,
    times: Times | None = None,
) -> jax.Array:
    """Return the loss that `fit` would minimise: lower is better, and inf if the model fails.

    To score the later part of a record as held-out data, pass the whole record, with the
    training part as the objective's `burn_in`. The arguments are those of `fit`.

    Example:
        >>> model = kf.LinearModel(F=1, H=1, Q=1, R=2, prior=kf.Gaussian(0, 2))
        >>> bool(kf.score(model, [4, 2]) == -kf.log_likelihood(model, [4, 2]))
        True
    """
    objective, data = checked_objective(objective, model, method, y, u, times)
    loss = loss_and_sums(objective, model, method, data)[0]
    if is_concrete(loss) and not np.isfinite(jax.block_until_ready(loss)):
        warn("the loss is not finite. Call filter on this model, and read its status.")
    return loss


def _run(task: Task, points: jax.Array, progress: bool | None, deadline: float) -> Fit:
    """Search and conclude: on the host, or under a trace as one program."""
    if is_staging() or not is_concrete((task, points)):
        return misuse.without_reverse_mode(_run_compiled(task, points))
    bar = progress_bar("fit", " iterations", None, progress, logs=True)
    with bar as show, np.errstate(all="ignore"):
        problem = HostProblem.like(task.problem, Monitor(show, deadline))
        ending = task.solver.solve_on_host(problem, np.asarray(jax.block_until_ready(points)))
        return to_jax(task.conclusion.of(evolve(problem, flow=Host()), ending))


@jax.jit
def _run_compiled(task: Task, points: jax.Array) -> Fit:
    with jax.default_matmul_precision("highest"):
        problem = task.problem.traced()
        return task.conclusion.of(problem, task.solver.solve(problem, takes_uneven_time(points)))


def _interruption(result: Fit) -> KeyboardInterrupt:
    error = KeyboardInterrupt()
    vars(error)["fit"] = result
    note = f"The best point so far is this exception's .fit, as in sys.last_value.fit:\n{result}"
    error.add_note(note)
    return error


def _in_the_users_terms(result: Fit, space: ParameterSpace) -> Fit:
    values, errors, path = list(result.params), list(result.stderr), result.history.params
    for i in space.per_record:
        values[i], errors[i] = result._varied().values[i], result._varied().errors[i]
    params, errors = space.rebuild(values), space.rebuild(errors)
    steps = History(result.history.loss, path and space.rebuild_shared(path))
    status = evolve(result.status, names=space.names if result.covariance.size else ())
    return evolve(result, params=params, stderr=errors, history=steps, status=status, _space=space)
