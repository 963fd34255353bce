"""The belief that a filter carries between calls."""

import functools
from collections.abc import Callable
from datetime import date, timedelta
from typing import Annotated, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import assign, cast, compiled, evolve, numpy_for, ops, pytree, static, to_jax
from jaxkf.base._inputs import working_dtype
from jaxkf.base._status import Cause, Status, first_fault, has_rows
from jaxkf.base._types import Keys, PyTree, Scalar
from jaxkf.data._clock import Clock
from jaxkf.data._record import Record
from jaxkf.data._stamps import one_stamp
from jaxkf.engine._filter import Filter
from jaxkf.engine._noise import factored_noise
from jaxkf.engine.ensemble._members import Ensemble, ensemble_of, members_of
from jaxkf.engine.switching._modes import Chances
from jaxkf.inference._estimates import covariance_block
from jaxkf.inference._memory import OK, Memory, at_step, first_failure, packed, unpacked
from jaxkf.linalg import _covariances as covariance
from jaxkf.linalg._belief import Belief
from jaxkf.linalg._conditioning import with_leading
from jaxkf.models import _checks as checks
from jaxkf.models._geometry import Geometry
from jaxkf.models._kinds import AnyModel
from jaxkf.models._named import geometry_of, plain_covariance, plain_prior, with_plain_cov
from jaxkf.models._switching import SwitchingModel, leading_mode
from jaxkf.models._trees import is_tree
from jaxkf.models._values import CovarianceEntry, Diagonal, Gaussian

Time: TypeAlias = Scalar | date | timedelta | np.datetime64 | np.timedelta64  # One of `Times`.


@pytree
class FilterState:
    """A filter's belief between calls, with its covariance still in factors.

    It comes from `initial_state`, `update`, `predict`, a result's `state`, or `from_moments`. It is
    a pytree of fixed shape, so it can be the carry of a `lax.scan`.

    Attributes:
        step: The k that the belief is about. For a continuous model between readings, it is the k
            of the next one.
    """

    step: jax.Array
    _belief: Any  # A `Belief`, or an `Ensemble`.
    _states: int = static()
    _memory: Any = None  # A `Memory`.
    _clock: Any = None  # A `Clock`, for a continuous model.
    _geometry: Geometry | None = static(None)  # If the states have names.
    _modes: Any = None  # The `Modes` of a `SwitchingModel`. `_belief` is then their mixture.
    _failure: Any = None  # The `packed` status of the calls so far.
    # These two are not part of the pytree.
    _labels = None  # Of the data so far.
    _digests = None  # A `PerStepDigest` of each `PerStep` of the run that ended here.

    def __post_init__(self) -> None:
        if self._memory is None:
            assign(self, _memory=Memory.blank(self.step, self._belief.mean.dtype))
        if self._failure is None:
            assign(self, _failure=np.tile(packed(OK), (*np.shape(self.step), 1)))

    @classmethod
    def from_moments(
        cls, mean: PyTree, cov: CovarianceEntry, *, step: Scalar = 0, times: Time | None = None
    ) -> "FilterState":
        """Make the belief N(mean, cov) about the state at `step`, before that step's reading.

        Args:
            mean: Shape (n,), or a pytree of named parts.
            cov: As for `Gaussian`. Under a trace, an invalid one gives NaN.
            step: The k that f and h see next.
            times: For a continuous model, the one time at which the belief holds.

        Example:
            >>> model = kf.systems.random_walk(1, 2)
            >>> kf.filter(model, [4], start=kf.FilterState.from_moments(0, 2)).mean.tolist()
            [[2.0]]
        """
        belief = with_plain_cov(Gaussian(mean, cov), "cov")
        n, dtype = checks.check_prior(belief, ""), working_dtype(belief)
        step = _checked_step(step)
        named = geometry_of(belief) if is_tree(belief.mean) else None
        belief, anchor = plain_prior(belief, dtype)
        factored = _factored(belief, dtype=dtype)._replace(anchor=to_jax(anchor))
        return cls(step, factored, n, _geometry=named)._at(times)

    @classmethod
    def from_ensemble(
        cls, members: PyTree, *, step: Scalar = 0, times: Time | None = None, angles: Keys = ()
    ) -> "FilterState":
        """Make a state of your own members for an `EnKF`, before the reading of `step`.

        Args:
            members: Shape (N, n), or a pytree whose parts have N rows.
            step: The k that f and h see next.
            times: As for `from_moments`.
            angles: The model's `state_angles`, if it has any.

        Example:
            >>> kf.FilterState.from_ensemble([[0.0], [2.0]]).cov.tolist()
            [[2.0]]
        """
        states, ensemble = ensemble_of(members, angles, step := _checked_step(step))
        return cls(step, ensemble, states.size, _geometry=states.if_named)._at(times)

    def replace(self, *, mean: PyTree = None, cov: CovarianceEntry | None = None) -> "FilterState":
        """Return a copy with another mean (n,), covariance (n, n), or both. Step and time stay.

        A new mean leaves the factors untouched. A new covariance must be finite, so it ends a
        diffuse phase, and turns an ensemble into a Gaussian. The `status` stays too, unless a
        failure had left the state NaN and both are given anew.

        Example:
            >>> state = kf.FilterState.from_moments([0, 1], jnp.eye(2))
            >>> state.replace(cov=4 * state.cov).cov.tolist()
            [[4.0, 0.0], [0.0, 4.0]]
        """
        if self._modes is not None:
            raise ValueError(
                "the state holds a belief for each mode, which replace cannot change. Use "
                "kf.FilterState.from_moments, from which all modes start alike."
            )
        old, n = self._belief, self._states
        mean, anchor, dtype = self.mean if mean is None else mean, None, old.mean.dtype
        if self._geometry is not None:
            mean, anchor = self._geometry.pack("mean", mean, dtype)
            cov = plain_covariance("cov", cov, dtype, self._geometry)[0]
        given = Gaussian(mean, Diagonal([0] * n) if cov is None else cov)
        checks.check_array("mean", given.mean, (n,), f"as the state has {n} entries")
        checks.check_covariance("cov", given.cov, n, f"as the state has {n} entries")
        if cov is not None:
            old = old.collapsed()
            old = old._replace(cov=with_leading(old.cov, _factored(given, dtype=dtype).cov))
        mean = jnp.asarray(given.mean, dtype)
        mean = mean if old.diffuse is None else mean - old.diffuse.mean[:n]
        mean = jnp.concatenate([mean, old.mean[n:]])
        state = evolve(self, _belief=old._replace(mean=mean, anchor=to_jax(anchor)))
        if cov is None:
            return state
        is_finite = jnp.isfinite(mean).all() & jnp.isfinite(old.cov.weights).all()
        restarts = is_finite & ~has_rows(earlier := unpacked(self._failure))
        return evolve(state, _failure=packed(ops.choose(restarts, OK, earlier)))

    @property
    def status(self) -> Status:
        """The status of the calls that led to this state. Its `step` is a k.

        Every run that starts from a failed state fails too, with the same cause.
        """
        status, point = unpacked(self._failure), jax.tree.leaves(self._belief.point)
        xp = numpy_for((status, point, self.step))
        mean = xp.concatenate(point, -1)
        undefined = status.ok & ~xp.isfinite(mean).all(-1)  # As a prediction may leave it.
        code = xp.where(undefined, np.int32(Cause.NOT_FINITE), status.code)
        return to_jax(Status(code, xp.where(undefined, cast(self.step, np.int32), status.step)))

    @property
    def time(self) -> Time | None:
        """The time that the belief is about, for a continuous model. Otherwise None.

        It is a number, a `timedelta64`, or a `datetime64`, which for zoned dates is in UTC. Under
        a trace only numbers can be had, and the others are NaN.
        """
        return None if self._clock is None else self._clock.stamp()

    @property
    def mean(self) -> Annotated[PyTree, "n"]:
        """The mean: shape (n,), or a pytree like the prior's mean."""
        return self._layout.unpack(self._belief.estimate[..., : self._states], self._belief.anchor)

    @property
    def cov(self) -> Annotated[jax.Array, "n n"]:
        """The covariance: shape (n, n)."""
        return self._for_each(_covariance_of)(self._belief)[..., : self._states, : self._states]

    @property
    def ensemble(self) -> Annotated[PyTree, "N n"]:
        """The members of an `EnKF`: shape (N, n), or by name. Otherwise None."""
        if not isinstance(self._belief, Ensemble):
            return None
        return members_of(self._layout, self.mean, self._belief.anomalies)

    @property
    def mode_probabilities(self) -> jax.Array | None:
        """The probabilities (M,) of a `SwitchingModel`'s modes. Otherwise None."""
        if self._modes is None:
            return None
        return self._for_each(_probabilities_of)(self._modes.chances)

    def cov_of(self, name: Keys, other: Keys | None = None) -> jax.Array:
        """Return a block of `cov`, as in a `FilterResult`."""
        block = self._layout.block_indices(name, other)
        return covariance_block(self, getattr(self._belief, "anomalies", None), *block)

    @property
    def _layout(self) -> Geometry:
        return self._geometry or Geometry.vector(self._states)

    def _last_input(self) -> Any:
        """Return the input that it holds, if that can be told with no other u to compare."""
        return self._memory.concrete_input(getattr(self._labels, "named_inputs", None))

    def _unless(self, failed: jax.Array) -> "FilterState":
        modes = self._modes and self._modes.unless(failed)
        return evolve(self, _belief=self._belief.unless(failed), _modes=modes)

    def _judged(self, status: Status, start: "FilterState | None") -> "FilterState":
        """Record the status of the run from `start` that ends here. Its steps count from there."""
        if start is not None:
            status = at_step(status, start.step + status.step.astype(start.step.dtype))
            status = first_failure(unpacked(start._failure), status)
        return evolve(self, _failure=packed(status))._unless(~has_rows(status))

    def _at(self, times: Any) -> "FilterState":
        dtype = self._belief.mean.dtype
        return self if times is None else evolve(self, _clock=Clock.at(one_stamp(times), 0, dtype))

    def _in_mode(self, mode: int) -> "FilterState":
        return evolve(self, _belief=self._modes.belief(mode), _modes=None)

    def _for_each(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Map `function` over the members, if the state is a batch."""
        for _ in range(self.step.ndim):
            function = jax.vmap(function)
        return function

    def _ending(self, data: Record, start: "FilterState | None") -> "FilterState":
        """Mark this state as after the record's last step, which its model may not define."""
        dtype, duration = data.y.dtype, data.duration
        before = Memory.blank(0, dtype) if start is None else start._memory.as_dtype(dtype)
        state = evolve(self, _memory=before.after(duration, len(data.y)))
        state = state if start is None else evolve(state, _failure=start._failure)
        return state if duration is None else state._unless(jnp.isnan(duration))


def state_of(estimator: Filter, belief: Any, step: Scalar) -> FilterState:
    """Hand a filter's belief about `step` to the user."""
    step, named = jnp.asarray(step, estimator.rows.k.dtype), estimator.geometries[0].if_named
    whole, modes = estimator.stored(belief)
    return FilterState(step, whole, estimator.states, _geometry=named, _modes=modes)


def resumed(
    start: FilterState | None, log_likelihood: jax.Array, status: Status
) -> tuple[jax.Array, Status]:
    """Fail a run from its first row on, if the state that it starts from has failed."""
    if start is None:
        return log_likelihood, status
    earlier = at_step(unpacked(start._failure), 0)
    return jnp.where(earlier.ok, log_likelihood, -jnp.inf), first_failure(earlier, status)


def _checked_step(step: Any) -> jax.Array:
    if np.ndim(step) or jnp.result_type(step).kind not in "iu":
        raise ValueError(f"step must be one integer, but is {step!r}.")
    return to_jax(cast(step, jax.dtypes.canonicalize_dtype(int)))


@functools.partial(compiled, static=("dtype",))
def _factored(belief: Gaussian, *, dtype: Any) -> Belief:
    layout = ops.Layout(dtype, 1, unrolled=False)
    cov, faults = factored_noise(belief.cov, layout, Cause.BAD_PRIOR)
    factored = Belief(layout.tensor(belief.mean), covariance.factored(cov).compressed())
    return factored.unless(~first_fault(faults).ok)


@jax.jit
def _covariance_of(belief: Belief) -> jax.Array:
    return belief.matrix()


@jax.jit
def _probabilities_of(chances: Chances) -> jax.Array:
    return chances.probabilities


def floats_of(state: Any) -> Any:
    """Return an array in a state's dtype, which costs less than its mean. None for no state."""
    return state._belief.mean if isinstance(state, FilterState) else None


def check_state(start: Any, model: AnyModel) -> None:
    if not isinstance(start, FilterState):
        advice = "Pass run.state, or kf.initial_state(model)."
        if isinstance(start, tuple):
            advice = "update returns a pair: write state, info = kf.update(...)."
        raise ValueError(
            f"the state to start from must be a FilterState, but is a {type(start).__name__}. "
            + advice
        )
    own, states = start._layout, geometry_of(leading_mode(model).prior)
    shape = (*start._belief.mean.shape[:-1], start._states)
    if shape != (states.size,):
        raise ValueError(
            f"the state to start from has a mean of shape {shape}, but the model's is "
            f"{(states.size,)}. Use a state of this model, and jax.vmap for a batch."
        )
    count = None if start._modes is None else len(start._modes.chances.weights)
    if isinstance(model, SwitchingModel) and count not in (None, len(model.models)):
        raise ValueError(
            f"the state to start from has {count} modes, but the model has {len(model.models)}. "
            "Use a state of this model."
        )
    if own.parts != states.parts and (own.curved or states.curved or (own.tree and states.tree)):
        found, wanted = ({part.name: str(part) for part in x.parts} for x in (own, states))
        raise ValueError(
            f"the state to start from has the parts {found}, but the model's has {wanted}. Use a "
            "state of this model."
        )
