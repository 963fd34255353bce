"""Sensors whose readings come late."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import cast, is_concrete, matmul, numpy_for, pytree, static
from jaxkf.base._inputs import as_floats, checked_count
from jaxkf.base._types import Inputs, Scalar
from jaxkf.linalg._belief import wrap
from jaxkf.linalg._projection import clipped
from jaxkf.models._geometry import Geometry
from jaxkf.models._integration import Integrator
from jaxkf.models._kinds import dtype_for
from jaxkf.models._late_noise import spliced_noise, states_in_noise
from jaxkf.models._noise_functions import added_process_noise, plain_noise
from jaxkf.models._nonlinear import NonlinearModel, as_vector
from jaxkf.models._signatures import readings_of, states_of
from jaxkf.models._trees import is_named_record
from jaxkf.models._values import Diagonal, Gaussian, PerStep, full_covariance

_LINE = "delay_line"


def with_delays(
    model: NonlinearModel,
    delays: dict[Any, Scalar],
    *,
    longest: int,
    every: int = 1,
    u: Inputs | None = None,
) -> NonlinearModel:
    """The model with some of its readings late, by delays that may be fitted.

        y[k] = h(x[k − delay], …) + v[k]

    The state gains the part "delay_line", which holds past values of those readings without their
    noise. A cubic through them gives the value between steps, so the likelihood is smooth in the
    delay. The filter stays causal, and its estimates are of the present state. The first
    `longest` + 2·`every` rows of a late reading are not used, as they may predate the record. If R
    is a function, the line also holds the states that it reads, and it is given the measured ones.

    Args:
        model: In steps. If its state is not a dict, it becomes the part "state" of one.
        delays: From the name or the index of a reading to its delay, in steps. It may be traced,
            and need not be whole.
        longest: No delay is longer than this many steps. In a fit, use `Bounded(…, 0, longest)`.
        every: Keep one past value in this many. Each late component adds about `longest` / `every`
            + 2 states, so raise it where the signal changes little over that many steps.
        u: Inputs of the right width, (T, p), or of the right names, if h reads them.

    Example:
        >>> ramp = kf.NonlinearModel(
        ...     f=lambda x, *_: x + 1, h=lambda x, *_: x, Q=0, R=1, prior=kf.Gaussian(0, 0)
        ... )
        >>> late = kf.with_delays(ramp, {0: 1.5}, longest=2)
        >>> kf.simulate(None, late, steps=6, noise=False).y[3:, 0].tolist()
        [1.5, 2.5, 3.5]
    """
    if not isinstance(model, NonlinearModel) or model.cross_cov is not None:
        raise ValueError(
            "model must be a NonlinearModel with no cross_cov. Write a linear model's f and h as "
            "functions, and sample an ODEModel with kf.discretize."
        )
    if not isinstance(delays, dict) or not delays:
        raise ValueError(f'delays must be a dict such as {{"gps": 9.5}}, but is {delays!r:.60}.')
    longest, every = checked_count("longest", longest), checked_count("every", every)
    dtype = dtype_for(model)
    if u is not None and not is_named_record(u):
        u = np.zeros((1, math.prod(np.shape(u)[1:])), dtype)  # type: ignore[arg-type]
    states = states_of(model, u, dtype, named=False)
    readings = readings_of(model, u, dtype, named=False)
    readings = readings.with_angles("observation_angles", model.observation_angles)
    columns, steps = _checked_delays(delays, readings, longest, dtype)
    line = _Line(
        model.f.within(model.state_bounds) if isinstance(model.f, Integrator) else model.f,
        model.h,
        model.R if callable(model.R) else None,
        steps,
        states,
        readings,
        columns,
        longest,
        every,
        kept := states_in_noise(model, states, u, dtype),
        tuple(j for j, i in enumerate(kept) if i in model.state_angles),
        {j: x for j, i in enumerate(kept) if (x := (model.state_bounds or {}).get(i))},
        model.Q if callable(model.Q) else None,
        model.additive and model.G is None,
        model._written_states,
    )

    own = model.prior.mean
    own = states.unpack(own) if hasattr(own, "dtype") else own
    if line.joins and _LINE in own:
        raise ValueError("model has delays already. Give them all in one call.")
    mean = line.state(own, jnp.zeros((-(-longest // every) + 2, len(columns + kept)), dtype))
    whole, sorted_mean = Geometry.of(mean), jax.tree.map(lambda x: x, mean)
    places = np.setdiff1d(np.arange(whole.size), whole.indices("", _LINE))
    placed = np.eye(whole.size, dtype=dtype)[:, places]
    changes: dict[str, Any] = {
        "f": jax.tree_util.Partial(_Line.transition, line),
        "h": LateOutput(line),
        "prior": Gaussian(sorted_mean, _placed_cov(model.prior.cov, placed)),
        "state_angles": [int(places[i]) for i in model.state_angles],
        "state_bounds": {int(places[i]): x for i, x in (model.state_bounds or {}).items()},
    }
    if callable(model.R):
        changes["R"] = jax.tree_util.Partial(_Line.noise, line)
    if callable(model.Q):
        changes["Q"] = jax.tree_util.Partial(_Line.process_noise, line)
    if model.additive:
        changes["G"] = placed if model.G is None else _placed_rows(model.G, placed)
    return dataclasses.replace(model, **changes)


def _checked_delays(delays: Any, readings: Geometry, longest: int, dtype: np.dtype) -> Any:
    """Return the late columns and their delays. Under a trace, one out of range becomes NaN."""
    found: dict[int, Any] = {}
    for key, given in delays.items():
        columns, delay = readings.indices("delays", key), as_floats("delays", given, dtype)
        if set(columns) & set(readings.anchored):
            raise ValueError(f"delays has {key!r}, but only readings that are arrays can be late.")
        valid = (delay >= 0) & (delay <= longest)
        if delay.ndim or (is_concrete(delay) and not valid):
            raise ValueError(
                f"the delay of {key!r} must be one number of steps from 0 to longest={longest}, "
                f"but is {given}."
            )
        found |= dict.fromkeys(columns, numpy_for(delay).where(valid, delay, np.nan))
    columns = tuple(sorted(found))
    return columns, numpy_for(found).stack([found[i] for i in columns])


def _placed_cov(cov: Any, placed: np.ndarray) -> Any:
    if isinstance(cov, Diagonal):
        return Diagonal(matmul(placed, cov.variances))
    return full_covariance(cov, placed)


def _placed_rows(G: Any, placed: np.ndarray) -> Any:
    if isinstance(G, PerStep):
        return PerStep(jax.vmap(matmul, (None, 0))(placed, G.values))
    return matmul(placed, G)


@pytree
class _Line:
    """A delay line. Its row 0 is from the last step whose k is a multiple of `every`.

    Its columns are the late readings, and then the states that R reads.
    """

    f: Any
    h: Any
    R: Any
    delays: Any
    states: Geometry = static()
    readings: Geometry = static()
    columns: tuple[int, ...] = static()
    longest: int = static()
    every: int = static()
    kept: tuple[int, ...] = static(())
    kept_angles: tuple[int, ...] = static(())  # These two count among the kept states.
    kept_bounds: Any = None
    Q: Any = None
    is_on_states: bool = static(False)  # Q has no G of its own.
    written_states: tuple[str, ...] | None = static(None)

    @property
    def joins(self) -> bool:
        return self.states.is_named and (self.states.tree.node_data() or [None])[0] is dict

    def state(self, own: Any, line: jax.Array) -> dict[str, Any]:
        return (own if self.joins else {"state": own}) | {_LINE: line}

    def own(self, x: dict[str, Any]) -> Any:
        return {key: part for key, part in x.items() if key != _LINE} if self.joins else x["state"]

    def transition(self, x: Any, u: Any, params: Any, k: jax.Array, *w: Any) -> Any:
        own, now = self.own(x), self._present(x, u, params, k).values[np.array(self.columns)]
        now = jnp.append(now, self._point(x).values[np.array(self.kept)]) if self.kept else now
        pushed = jnp.concatenate([now[None], x[_LINE][:-1]])
        line = jnp.where(k == 0, now[None], jnp.where(k % self.every == 0, pushed, x[_LINE]))
        moved = self.f(own, u, params, k, *w)
        if not self.states.is_named:
            moved = as_vector("f", moved, self.states.size, now.dtype)
        return self.state(moved, line)

    def observation(self, x: Any, u: Any, params: Any, k: jax.Array) -> Any:
        (values, anchor), columns = self._present(x, u, params, k), np.array(self.columns)
        angles = tuple(i for i, x in enumerate(self.columns) if x in self.readings.angles)
        since = self._since(values[columns], x[_LINE][:, : len(columns)], angles, k, self.delays)
        return self.readings.unpack(values.at[columns].add(since), anchor)

    def process_noise(self, x: Any, u: Any, params: Any, k: jax.Array) -> Any:
        Q = self.Q(self.own(x), u, params, k)
        if not self.is_on_states:
            return Q
        return added_process_noise("Q", Q, x[_LINE].dtype, self.states, None, self.written_states)

    def noise(self, x: Any, u: Any, params: Any, k: jax.Array) -> Any:
        if not self.kept:
            return self.R(self.own(x), u, params, k)
        (values, anchor), kept, late = self._point(x), np.array(self.kept), len(self.columns)
        pairs = [self.kept_bounds.get(j, (-np.inf, np.inf)) for j in range(len(kept))]

        def at(delay: jax.Array) -> Any:
            now, delays = values[kept], jnp.full(len(kept), delay)
            then = now + self._since(now, x[_LINE][:, late:], self.kept_angles, k, delays)
            then = clipped(wrap(then, self.kept_angles), *jnp.asarray(pairs, now.dtype).T)
            R = self.R(self.states.unpack(values.at[kept].set(then), anchor), u, params, k)
            return plain_noise(R, self.readings, now.dtype)

        sources = np.zeros(self.readings.size, int)
        sources[list(self.columns)] = 1 + np.arange(late)
        return spliced_noise(jax.vmap(at)(jnp.append(0, self.delays)), sources)

    def _since(self, now: jax.Array, line: jax.Array, angles: Any, k: Any, delays: Any) -> Any:
        """Find what each column was that many steps ago, less what it is `now`."""
        rows = jnp.concatenate([now[None], jnp.where(k == 0, now[None], line)])
        changes = wrap(rows[1:] - rows[:-1], angles)
        newest = (k - 1) % self.every + 1
        ages = jnp.append(0, newest + self.every * jnp.arange(len(line))).astype(now.dtype)
        return jax.vmap(_cubic_change, (None, 1, 0))(ages, changes, delays.astype(now.dtype))

    def _point(self, x: Any) -> Any:
        return jax.tree.map(jnp.asarray, self.states.pack("x", self.own(x), x[_LINE].dtype))

    def _present(self, x: Any, u: Any, params: Any, k: jax.Array) -> Any:
        y = self.h(self.own(x), u, params, k)
        return jax.tree.map(jnp.asarray, self.readings.pack("the result of h", y, x[_LINE].dtype))


def _cubic_change(ages: jax.Array, changes: jax.Array, age: jax.Array) -> jax.Array:
    """Interpolate the change from age 0 by Hermite's cubic, with three-point parabolic slopes."""
    widths = jnp.diff(ages)
    chords = changes / widths
    bends = jnp.diff(chords) / (widths[1:] + widths[:-1])
    inner = chords[:-1] + bends * widths[:-1]
    slopes = jnp.append(chords[0] - bends[0] * widths[0], inner)
    t = (age - ages[:-2]) / widths[:-1]
    rises = slopes[:-1] * widths[:-1], slopes[1:] * widths[:-1]
    partly = t * t * (3 - 2 * t) * changes[:-1] + t * (1 - t) * ((1 - t) * rises[0] - t * rises[1])
    return jnp.where(t >= 1, changes[:-1], jnp.where(t < 0, 0, partly)).sum()


@pytree
class LateOutput:
    """The h of a model with delays."""

    line: _Line

    def __call__(self, x: Any, u: Any, params: Any, k: jax.Array) -> Any:
        return self.line.observation(x, u, params, k)

    @property
    def has_bad_delay(self) -> Any:
        return numpy_for(self.line.delays).isnan(self.line.delays).any()

    def usable(self, y: Any, first_step: Any) -> Any:
        """Return y with a gap wherever the cubic may reach back to before the first step."""
        line, steps = self.line, np.arange(len(y), dtype=np.int32) + cast(first_step, np.int32)
        late = np.isin(range(y.shape[1]), line.columns)
        unused = (steps < line.longest + 2 * line.every)[:, None] & late[None, :]
        return numpy_for((unused, y)).where(unused, np.nan, y)
