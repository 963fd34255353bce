"""A model in coordinates, with its functions traced for a compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import (
    SOUND_DERIVATIVES,
    Derivatives,
    Options,
    Staged,
    evolve,
    is_concrete,
    is_staging,
    may_be_differentiated,
    numpy_for,
    overrun_in,
    stage,
)
from jaxkf.base._status import warn
from jaxkf.data._record import Record
from jaxkf.engine._chart import BetweenCharts, Chart, Charts
from jaxkf.engine._density import Density
from jaxkf.engine._noise import StateNoise, checked_noise
from jaxkf.linalg._belief import Point
from jaxkf.linalg._covariances import Noise
from jaxkf.models import _checks as checks
from jaxkf.models._distributions import Distribution
from jaxkf.models._geometry import Geometry
from jaxkf.models._integration import watching
from jaxkf.models._kinds import Model, counts_no_outputs
from jaxkf.models._linear import LinearModel
from jaxkf.models._named import check_names, geometry_of, plain_prior
from jaxkf.models._named_inputs import as_given, columns_of, named_like
from jaxkf.models._noise_functions import added_process_noise, inner_process_noise, plain_noise
from jaxkf.models._nonlinear import as_vector, call_explained
from jaxkf.models._signatures import argument_shapes, readings_in, states_of
from jaxkf.models._values import Diagonal


def staged_model(
    model: Model,
    data: Record,
    needed: str,
    reverse_mode: bool,
    named: bool = False,
    first_step: Any = 0,
) -> tuple[Model, Charts]:
    """Put the model in coordinates. f and h then take (x, u, k[, w]) and check what they return.

    They become pytrees whose structures are equal if they do the same operations. One whose name
    is not in `needed` becomes None: an `update` needs no f, and so no u for f.
    """
    dtype, outputs = data.y.dtype, data.y.shape[1]
    prior, anchor = plain_prior(model.prior, dtype)
    if isinstance(model, LinearModel):
        is_record = getattr(prior, "_record", None)
        states = Geometry.vector(len(prior.mean)) if is_record else geometry_of(model.prior)
        return evolve(model, prior=prior), Charts(Chart(states), Chart(Geometry.vector(outputs)))
    states = states_of(model, data.u, dtype, named or data.named)
    states = states.with_angles("state_angles", model.state_angles)
    options = function_options(reverse_mode)
    tracer = _Tracer(model, data, states, dtype, options, first_step, only_predicts=needed == "f")
    chart = Chart.of(states, dtype, options, **_bounds(model, dtype))
    h, readings = None, Chart(Geometry.vector(outputs))
    R = Diagonal(np.ones(outputs, dtype)) if callable(model.R) else model.R
    noise: dict[str, Any] = {}
    if callable(model.Q) and "f" in needed:
        noise["Q"], noises = tracer.process_noise()
    else:
        noises = model._noises or Geometry.vector(checks.size_of(model.Q, 0))
        if callable(model.Q):  # The checks of an update assume nothing of a w that f takes.
            noise = {"Q": Diagonal(np.ones(1, dtype)), "G": None, "additive": False}
    f = tracer.transition(chart, None if model.additive else noises) if "f" in needed else None
    if "h" in needed:
        h, readings = tracer.observation(chart)
        R = tracer.noise(readings.geometry) if callable(model.R) else R
    staged = evolve(model, f=f, h=h, R=R, prior=prior, params=None, state_bounds=None, **noise)
    return staged, Charts(chart, readings, anchor)


class _Tracer(NamedTuple):
    """What stages a model's functions, with `params` folded in."""

    model: Any
    data: Record
    states: Geometry
    dtype: np.dtype
    options: Options
    first_step: Any
    only_predicts: bool

    def transition(self, chart: Chart, noises: Geometry | None) -> Any:
        def finish(result: Any) -> Any:
            point = self._point("f", result, self.states)
            return point.values if chart.is_free else point

        f = self._staged("f", finish, noises)
        return f if chart.is_free else BetweenCharts(f, chart, chart, noises.size if noises else 0)

    def observation(self, states: Chart) -> tuple[Any, Chart]:
        found, size, own = [], self.data.y.shape[1], self.model._readings

        def finish(result: Any) -> Any:
            geometry = readings_in(result, self.data.named or own is not None)
            if own is not None:
                check_names("R", own, geometry)
            if geometry.size != size and (geometry.is_named or counts_no_outputs(self.model)):
                source = "y has {} columns" if counts_no_outputs(self.model) else "R has {} rows"
                raise ValueError(f"h returns {geometry.size} readings, but {source.format(size)}.")
            found.append(geometry if geometry.is_named else Geometry.vector(size))
            point = self._point("h", result, found[0])
            return point.values if states.is_free and not geometry.curved else point

        h = self._staged("h", finish)
        geometry = found[0].with_angles("observation_angles", self.model.observation_angles)
        chart = Chart.of(geometry, self.dtype, self.options)
        return h if states.is_free and chart.is_free else BetweenCharts(h, states, chart), chart

    def noise(self, readings: Geometry) -> StateNoise:
        def finish(R: Any) -> Noise:
            return checked_noise(plain_noise(R, readings, self.dtype), self.dtype)

        return StateNoise(self._staged("R", finish), (readings.size, readings.size))

    def process_noise(self) -> tuple[StateNoise, Geometry]:
        """Stage a function Q, and lay out w."""
        found, model, dtype = [], self.model, self.dtype

        def finish(Q: Any) -> Noise:
            if model.additive:
                states = geometry_of(model.prior)
                Q = added_process_noise("Q", Q, dtype, states, model.G, model._written_states)
                found.append(Geometry.vector(checks.size_of(Q, 0)))
            else:
                Q, noises = inner_process_noise(Q, dtype)
                found.append(noises)
            return checked_noise(Q, dtype)

        function = self._staged("Q", finish)
        return StateNoise(function, (found[0].size, found[0].size)), found[0]

    def _point(self, name: str, result: Any, geometry: Geometry) -> Point:
        if not geometry.is_named:
            return Point(as_vector(name, result, geometry.size, self.dtype))
        return jax.tree.map(jnp.asarray, geometry.pack(f"the result of {name}", result, self.dtype))

    def _staged(
        self, name: str, finish: Callable[[Any], Any], noises: Geometry | None = None
    ) -> Staged:
        """Stage a function of a `Point`, or of values with no anchor, whose leaves are the same."""
        # Inside a trace, f and h get `params` as they are. Outside, they get them traced.
        tree: Any
        leaves, tree = jax.tree.flatten((getattr(self.model, name), self.model.params))
        inside = is_staging()
        noise = [jax.ShapeDtypeStruct((noises.size,), self.dtype)] if noises else []
        arrays = [x if _is_array(x) and not inside else None for x in leaves]

        def call(arrays: list[Any], x: Point, u: Any, k: Any, *w: Any) -> Any:
            merged = [b if a is None else a for a, b in zip(arrays, leaves, strict=True)]
            function, params = tree.unflatten(merged)
            state, named_w = self.states.unpack(*x), [noises.unpack(*w)] if noises else []
            inputs = as_given(named_like(self.data.u, u))
            return finish(call_explained(name, function, state, inputs, params, k, *named_w))

        shapes = argument_shapes(self.states, columns_of(self.data.u), self.dtype)
        with watching() as watch:

            def check(jaxpr: Any) -> None:
                self._check_lookups(name, -1 - len(noise), watch.tables, jaxpr)
                if name == "f":
                    watch.look_at(jaxpr)

            return stage(call, *shapes, *noise, given=[arrays], options=self.options, check=check)

    def _check_lookups(self, name: str, position: int, intervals: list[int], jaxpr: Any) -> None:
        """Warn of a table that is too short for k, which is the argument at `position`."""

        def ends() -> list[int]:
            first = int(self.first_step)
            last = first + len(self.data.y) - 1
            if name in ("f", "Q") and not self.only_predicts:  # Its last step leads to no row.
                first, last = max(first - 1, 0), last - 1
            return [last, first] if last >= 0 else []

        found = overrun_in(jaxpr, position, ends) if is_concrete(self.first_step) else None
        if found and found.rows not in intervals:  # Those of `rk4` have a warning of their own.
            warn(
                f"{name} looks up row {found.row} of an array with {found.rows} rows, and JAX "
                "then repeats its last row. k counts on through later pieces and forecasts, so "
                "give the array a row for each step, or write jnp.minimum(k, rows - 1).",
                UserWarning,
            )


def _bounds(model: Any, dtype: Any) -> dict[str, Any]:
    if not model.state_bounds:
        return {}
    indices, pairs = zip(*sorted(model.state_bounds.items()), strict=True)
    return {"bounded": indices, "bounds": numpy_for(pairs).asarray(pairs, dtype).T}


def with_density(model: Model, data: Record, first_step: Any, needed: str) -> Model:
    """Trace an R that is a distribution. "s" in `needed` asks for its samples."""
    if not isinstance(model.R, Distribution):
        return model
    if "h" not in needed:
        return evolve(model, R=Diagonal(np.ones(data.y.shape[1], data.y.dtype)))
    options = function_options(reverse_mode=False)
    return evolve(model, R=Density.of(model.R, data, first_step, options, "s" in needed))


def with_anchor(data: Record, readings: Geometry) -> Record:
    """Give a blank anchor to a record that needs one and has none. It must be all gaps."""
    if data.anchor is not None or not readings.curved:
        return data
    if not (is_concrete(data.y) and np.isnan(data.y).all()):
        raise ValueError(
            f"y is one array, but h returns a {readings.curved[0]}. Give y in the structure that h "
            "returns, with a row for each step."
        )
    return evolve(data, anchor=np.full((len(data.y), readings.anchor_size), np.nan, data.y.dtype))


def function_options(reverse_mode: bool) -> Options:
    """Choose how to stage a function. In a program being compiled, its zeros and ones are fixed."""
    any_mode = reverse_mode or may_be_differentiated()
    derivatives = Derivatives.ANY if any_mode else Derivatives.FORWARD
    return Options(derivatives, keep_sparsity=is_staging(), rewrite=SOUND_DERIVATIVES)


def _is_array(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "fiub"
    return isinstance(value, (jax.Array, float))
