"""`adapt` and `adapt_step`."""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp

from jaxkf.backend import cast, check_signature, evolve, to_jax
from jaxkf.base._inputs import working_dtype
from jaxkf.base._types import Inputs, Named, Numbers, PyTree, Readings, Scalar, Times
from jaxkf.data._empty_rows import without_empty_rows
from jaxkf.data._labels import checked_labels, step_labels
from jaxkf.data._record import Record
from jaxkf.data._stamps import one_stamp, several
from jaxkf.engine.gaussian import GAUSSIAN
from jaxkf.engine.gaussian._outliers import Gate, warn_of_lockout
from jaxkf.fitting._user_functions import UserFunctions
from jaxkf.fitting.online import _refusals as refusals
from jaxkf.fitting.online._loop import first_carry, run_adapt
from jaxkf.fitting.online._results import AdaptResult, AdaptState
from jaxkf.fitting.online._steps import RowFunctions
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.inference._estimates import finished
from jaxkf.inference._online import _input, _reading
from jaxkf.inference._state import Time, floats_of
from jaxkf.inference.calls._continuation import check_continuation, digests_of
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._timing import check_clock, timed_record
from jaxkf.methods._method import AnyMethod
from jaxkf.models._kinds import AnyModel, check_kind, per_step_lengths


def adapt(
    build: Callable[[PyTree], AnyModel],
    start: PyTree | AdaptState,
    y: Readings,
    u: Inputs | None = None,
    memory: Scalar = 500,
    *,
    method: AnyMethod | Callable[[PyTree], AnyMethod] | None = None,
    times: Times | None = None,
) -> AdaptResult:
    """Filter once, and move the parameters at each reading, by recursive maximum likelihood.

        I ← (1 − 1/memory) I + dνᵀ S⁻¹ dν + tr(S⁻¹ dS S⁻¹ dS) / 2
        z ← z + I⁻¹ d log p(y[k] | y[0] … y[k−1])

    z holds the coordinates that `fit` would move, ν is the innovation, S is its covariance, and d
    is the derivative in z. There is no learning rate, and units do not matter. It works under
    `jit`, `vmap` and `sweep`.

    Args:
        build: Takes plain arrays in the structure of `start`, and returns a model.
        start: Starting values with their constraints, as for `fit`. Or the `state` of an earlier
            run, to go on from.
        y: The readings, (T, m), as for `filter`.
        u: The inputs, (T, p), as for `filter`.
        memory: About how many readings an estimate rests on, from 1 to inf. It may be traced.
        method: As for `filter`, or a function of the parameters that returns a method.
        times: The time of each row, if `build` returns a `ContinuousModel` or an `ODEModel`.

    Raises:
        ValueError: For `Sequences`, `Pooled`, `PerRecord`, a `SwitchingModel`, an R that is a
            distribution, `EnKF`, `Laplace`, `SteadyState`, `ParallelKF` or the augmented UKF.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(0, 0))
        >>> run = kf.adapt(build, {"r": kf.Positive(100.0)}, [2.0, -2.0] * 200)
        >>> run.params["r"].shape, round(run.state.params["r"].item(), 1)
        ((400,), 4.0)
    """
    call = _AdaptCall(build, start, y, u, memory, method, times)
    model, earlier = call.model, call.state
    model, y, u, times, dropped = without_empty_rows(model, y, u, times)
    run, data, readings = call.run(model, y, u, times)
    if earlier is not None:
        check_continuation(call.model, earlier)
    labels = checked_labels(model, y, u, times, getattr(earlier, "_labels", None), readings)
    if isinstance(getattr(call.method, "outliers", None), Gate):
        warn_of_lockout(jax.block_until_ready(run.rejected), data.y)
    kept = labels._replace(index=None, times=None)
    run = evolve(run, state=evolve(run.state, _labels=kept, _digests=digests_of(call.model)))
    return finished(run, labels._replace(dropped=dropped), data.rounded)


def adapt_step(
    build: Callable[[PyTree], AnyModel],
    start: PyTree | AdaptState,
    y: Annotated[Numbers | Named, "m"],
    u: Annotated[Numbers | Named | None, "p"] = None,
    memory: Scalar = 500,
    *,
    method: AnyMethod | Callable[[PyTree], AnyMethod] | None = None,
    times: Time | None = None,
) -> tuple[AdaptState, AdaptResult]:
    """Take one step of `adapt`: update on y[k], move the parameters, and predict with u[k].

    The arguments are those of `adapt`, for one reading y (m,), one input u (p,) and one time. The
    first call takes the starting values, and each later one the state that the last returned. Wrap
    it in `jax.jit` for speed.

    Returns:
        The new state, and this step's row of what `adapt` returns, with no time axis. Its `status`
        is that of all the steps so far.

    Example:
        >>> def build(p):
        ...     return kf.LinearModel(F=1, H=1, Q=0, R=p["r"], prior=kf.Gaussian(0, 0))
        >>> state = {"r": kf.Positive(1.0)}
        >>> for y in [3.0, -3.0]:
        ...     state, info = kf.adapt_step(build, state, y)
        >>> int(state.step), bool(info.params["r"] > 1)
        (2, True)
    """
    call = _AdaptCall(build, start, y, u, memory, method, times)
    if varying := per_step_lengths(call.model):
        raise ValueError(
            f"{', '.join(varying)} is a PerStep, but this call is for a single step. "
            "Let build return a model with this step's values."
        )
    labels = step_labels(y, u, getattr(call.state, "_labels", None))
    dtype = working_dtype(call.model, floats_of(call.state), y, u)
    if times is not None:
        one_stamp(times := several(times))
    run, data, _ = call.run(call.model, _reading(y, dtype), _input(call.model, u, dtype), times)
    state = evolve(run.state, _labels=labels.naming(data.u))
    rows = {x: getattr(run, x) for x in (*GAUSSIAN.fields, "params", "stderr")}
    row = jax.tree.map(lambda x: x[0] if call.is_row(x) else x, rows)
    status = evolve(run.status, step=jnp.where(run.status.ok, -1, state.status.step))
    return state, finished(evolve(run, **row, status=status, state=state), labels, data.rounded)


class _AdaptCall:
    """A checked call, with the model and the method at its first parameters."""

    def __init__(
        self, build: Any, start: Any, y: Any, u: Any, memory: Any, method: Any, times: Any
    ) -> None:
        hint = "It takes all parameters as one pytree, and returns a model."
        check_signature("build", build, "params", hint=hint, unwrap=False)
        refusals.check_readings_and_memory(y, memory)
        self.state = start if isinstance(start, AdaptState) else None
        if self.state is None:
            refusals.check_start(start)
            refusals.check_space(space := ParameterSpace.of(start, y, u))
            first = space.rebuild([to_jax(leaf.value) for leaf in space.leaves])
        else:
            space, first = start._space, start.params
        self.space, self.memory = space, cast(memory, space.dtype)
        self.functions = UserFunctions(build, method, None)
        self.model, self.method = self.functions.model_and_method(first)
        check_kind(self.model, timed=times is not None)
        refusals.check_filter(self.model, self.method)

    def is_row(self, leaf: object) -> bool:
        """Tell the arrays of a result from the leaves of `start` that are not learned."""
        return not any(leaf is x for x in self.space.fixed)

    def run(self, model: Any, y: Any, u: Any, times: Any) -> tuple[AdaptResult, Record, Any]:
        """Return the result, the checked record and the geometry of its readings."""
        space, state = self.space, self.state and self.state._plain()
        data, moved = timed_record(model, self.method, Record(y, u), times, state)
        whole = prepare(model, self.method, data, moved)  # For its checks of the whole record.
        rows = RowFunctions(self.functions, space)
        if self.state is None:
            carry = first_carry(rows.prior(data), space.bare(), data)
        else:
            check_clock(model, state)
            refusals.check_intervals(model, len(data.y))
            carry = state, self.state._adaptation
        settings = whole.charts, whole.recursion.outliers, self.memory
        run, adaptation = run_adapt(rows.step(data, carry[0]), space.bare(), data, *settings, carry)
        is_cut_short = any(n < len(data.y) for n in per_step_lengths(model).values())
        last = run.state._unless(jnp.array(True)) if is_cut_short else run.state
        named = {x: space.rebuild(getattr(run, x)) for x in ("params", "stderr")}
        run = evolve(run, **named, state=AdaptState._of(last, adaptation, space))
        return run, data, whole.charts.readings.geometry
