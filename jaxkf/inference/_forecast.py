"""`forecast`."""

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import evolve, is_concrete, pytree, static
from jaxkf.base._inputs import checked_level
from jaxkf.base._status import Status, warn
from jaxkf.base._types import Inputs, Numbers, PyTree, Times
from jaxkf.data._labels import checked_labels, forecast_index, has_uneven_steps
from jaxkf.data._record import check_steps
from jaxkf.data._stamps import several
from jaxkf.engine._family import Arguments
from jaxkf.engine.laplace._forecast import Mixture
from jaxkf.engine.switching._filter import mixtures_ahead
from jaxkf.inference._ensemble_result import EnsembleResult, FromAnomalies
from jaxkf.inference._estimates import Estimates, as_columns, column_labels, finished
from jaxkf.inference._filtering import FilterResult, filter, run_filter
from jaxkf.inference._state import FilterState
from jaxkf.inference.calls._continuation import check_continuation
from jaxkf.inference.calls._prediction import predicted, without_outputs
from jaxkf.inference.calls._prepare import prepare
from jaxkf.inference.calls._record import unread_record
from jaxkf.inference.calls._timing import check_clock, timed_record
from jaxkf.inference.records._call import collected
from jaxkf.inference.records._future import (
    arguments_ahead,
    first_moves,
    future_labels,
    unread_records,
)
from jaxkf.inference.records._groups import grouped
from jaxkf.inference.records._models import ModelOfEach, Models, as_run_on, one_model
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._rows import rows_at
from jaxkf.inference.records._sequences import Sequences
from jaxkf.methods._method import AnyMethod
from jaxkf.methods._steady_state import SteadyState
from jaxkf.models._distributions import Distribution
from jaxkf.models._geometry import Geometry
from jaxkf.models._kinds import AnyModel, check_model, has_distribution
from jaxkf.models._switching import SwitchingModel, leading_mode, map_modes, modes_of
from jaxkf.special._mixtures import NormalMixture

if TYPE_CHECKING:
    import pandas

_FIELDS = "mean", "cov", "predicted_output", "innovation_cov", "mode_probabilities"
_ENSEMBLE_FIELDS = "mean", "variance", "anomalies", "predicted_output", "innovation_variance"


class _ForecastBase(Estimates):
    """What the forecasts of all methods share."""

    output_mean: PyTree
    _output_variances: Any
    _mixture: Mixture | None = None
    _state_modes: NormalMixture | None = None
    _output_modes: NormalMixture | None = None

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the central interval (low, high) of each state. Both are like `mean`.

        A rotation has no ends, so it gets those of its error δ, of shape (steps, 3). For a
        `SwitchingModel`, the ends are quantiles of the mixture over its modes.
        """
        low, high = self._state_ends(_tail(level))
        return self._geometry.split(low), self._geometry.split(high)

    def _state_ends(self, tail: float) -> tuple[jax.Array, jax.Array]:
        return _interval(self._geometry, self.mean, self._variances, self._state_modes, tail)

    def output_interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the central interval (low, high) of each reading, both like `output_mean`.

        If R is a distribution, they are quantiles of its mixture over the signal. For counts they
        are whole numbers, and so hold at least the share `level`. For a `SwitchingModel`, they are
        quantiles of the mixture over its modes.
        """
        low, high = self._output_ends(level)
        return self._output_geometry.split(low), self._output_geometry.split(high)

    def _output_ends(self, level: float) -> Any:
        if self._mixture is not None:
            return self._mixture.quantiles(_tail(level), (1 + level) / 2)
        moments = self.output_mean, self._output_variances
        return _interval(self._output_geometry, *moments, self._output_modes, _tail(level))

    @property
    def _output_geometry(self) -> Geometry:
        return self._readings or Geometry.vector(self._output_variances.shape[-1])

    def to_frame(
        self,
        names: Sequence[str] | None = None,
        index: Numbers | None = None,
        *,
        outputs: Sequence[str] | None = None,
        level: float = 0.95,
    ) -> "pandas.DataFrame":
        """Return a pandas frame of the states and readings, on the dates that follow those of y.

        Each state has the columns `name` and `name_std`, and each reading also `name_low` and
        `name_high`, its interval at `level`. `outputs` names the readings. They default to the
        columns of y, or to y0, y1, …, and gain `_output` where a state has the same name.
        """
        frame, readings = super().to_frame(names, index), self._output_geometry
        own, count = self._outputs or (), readings.size
        if outputs is None and len(own) == count and own != tuple(range(count)):
            outputs = own
        entries, outputs = (
            [f"{name}_output" if name in set(frame) else name for name in labels]
            for labels in column_labels("outputs", outputs, "y", readings, "reading")
        )
        std = np.sqrt(self._output_variances)
        ends = self._output_ends(level)
        values = np.concatenate([frame, as_columns(self.output_mean), std, *ends], 1)
        parts = [f"{name}_{part}" for part in ("std", "low", "high") for name in outputs]
        return type(frame)(values, frame.index, [*frame, *entries, *parts])


@pytree
class Forecast(_ForecastBase):
    """What `forecast` returns. Row 0 is the step after the last reading, or is at times[0].

    Attributes:
        mean: (steps, n), of the state.
        cov: (steps, n, n).
        output_mean: (steps, m), of the reading.
        output_cov: (steps, m, m), with the measurement noise.
        status: A `Status`.
        mode_probabilities: (steps, M), for a `SwitchingModel`. The other fields are then the
            moments of the mixture, and the intervals lie between its quantiles.
    """

    mean: Annotated[PyTree, "steps n"]
    cov: Annotated[jax.Array, "steps n n"]
    output_mean: Annotated[PyTree, "steps m"]
    output_cov: Annotated[jax.Array, "steps m m"]
    status: Status
    _angles: tuple[int, ...] = static(())
    _states: Geometry | None = static(None)
    _readings: Geometry | None = static(None)
    _mixture: Annotated[Mixture | None, "steps"] = None  # Of readings that are not Gaussian.
    mode_probabilities: Annotated[jax.Array | None, "steps M"] = None
    # Of a switching model, about `mean` and about `output_mean`.
    _state_modes: Annotated[NormalMixture | None, "steps"] = None
    _output_modes: Annotated[NormalMixture | None, "steps"] = None

    @property
    def _output_variances(self) -> jax.Array:
        return jnp.diagonal(self.output_cov, axis1=-2, axis2=-1)


@pytree
class EnsembleForecast(FromAnomalies, _ForecastBase):
    """What `forecast` returns for an `EnKF`: a `Forecast` with variances for its matrices.

    Like an `EnsembleResult`, it makes `ensemble` and `cov` on request.

    Attributes:
        mean: (steps, n), of the members.
        variance: (steps, n).
        anomalies: (steps, N, n), the members less their mean.
        output_mean: (steps, m).
        output_variance: (steps, m), with the measurement noise.
        status: A `Status`.
    """

    mean: Annotated[PyTree, "steps n"]
    variance: Annotated[PyTree, "steps n"]
    anomalies: Annotated[jax.Array, "steps N n"]
    output_mean: Annotated[PyTree, "steps m"]
    output_variance: Annotated[jax.Array, "steps m"]
    status: Status
    _angles: tuple[int, ...] = static(())
    _states: Geometry | None = static(None)
    _readings: Geometry | None = static(None)

    @property
    def _output_variances(self) -> jax.Array:
        return self.output_variance


def _tail(level: float) -> float:
    """Return the share that a central interval leaves on each side."""
    return (1 - checked_level(level)) / 2


def _interval(
    geometry: Geometry, mean: Any, variances: jax.Array, modes: NormalMixture | None, tail: float
) -> tuple[jax.Array, jax.Array]:
    if geometry.is_named:
        mean = geometry.pack("mean", mean, variances.dtype, variances.shape[:-1]).values
    if modes is None:
        margin = -statistics.NormalDist().inv_cdf(tail) * jnp.sqrt(variances)
        return mean - margin, mean + margin
    # The variances know which rows have failed, or rest on a stand-in.
    known, (low, high) = jnp.isfinite(variances), modes.interval(tail)
    return mean + jnp.where(known, low, -variances), mean + jnp.where(known, high, variances)


@overload
def forecast(
    model: AnyModel,
    run: FilterResult | EnsembleResult | FilterState,
    u: Inputs | None = None,
    *,
    steps: int | None = None,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> Forecast: ...
@overload
def forecast(
    model: Models,
    run: RecordResults[FilterResult] | Sequences,
    u: Inputs | None = None,
    *,
    steps: int | Sequence[int] | None = None,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> RecordResults[Forecast]: ...
def forecast(
    model: Models,
    run: FilterResult | EnsembleResult | FilterState | RecordResults[FilterResult] | Sequences,
    u: Inputs | None = None,
    *,
    steps: int | Sequence[int] | None = None,
    method: AnyMethod | None = None,
    times: Times | None = None,
) -> Forecast | RecordResults[Forecast]:
    """Predict beyond the end of a run:  p(x[T + j], y[T + j] | y[0] … y[T−1]).

    From the runs of many records, or from their `Sequences`, it forecasts each from its own end,
    and returns a `RecordResults`. Then u and `times` are lists with an entry for each record, as
    `steps` may be, and the model may be any that `filter` takes for `Sequences`.

    Args:
        model: The model over the future steps. A `PerStep` in it covers those alone.
        run: What `filter` returned, or a `FilterState`. After an `update`, the forecast starts a
            step later, with the input that the update was given.
        u: The future inputs, (steps, p). Row 0 is u[T], as the run has already applied u[T−1].
        steps: How many steps, if u does not say.
        method: As for `filter`. An `EnKF` gives an `EnsembleForecast`.
        times: For a continuous model, the future times. The run's last input is held until the
            first of them, and u[j] from times[j] on.

    Example:
        >>> model = kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2))
        >>> ahead = kf.forecast(model, kf.filter(model, [4]), steps=2)
        >>> ahead.mean.ravel().tolist(), ahead.output_cov.ravel().tolist()
        ([2.0, 2.0], [4.0, 5.0])
    """
    if isinstance(run, Sequences):
        run = filter(model, run, method=method, fields=())
    if isinstance(run, RecordResults):
        return _forecast_each(model, run, u, steps, method, times)
    start = run.state if isinstance(run, (FilterResult, EnsembleResult)) else run
    _check_start(model := one_model(model), start, times)
    earlier, times = start._labels, None if times is None else several(times)
    data = unread_record(model, u, steps, times, start)
    check_continuation(model, start)
    data, start = timed_record(model, method, data, times, start)
    if times is None and (isinstance(run, FilterState) or not run._lead):
        start = _after_its_reading(model, method, start, data.u)  # It may come from an update.
    ahead = _ahead(model, prepare(model, method, data, start))
    labels = checked_labels(model, None, u, times, earlier)
    return finished(ahead, labels._replace(index=forecast_index(labels, earlier, len(data.y))))


def _forecast_each(
    model: Any, runs: RecordResults[Any], u: Any, steps: Any, method: Any, times: Any
) -> RecordResults[Forecast]:
    if not runs._has("state"):
        raise ValueError("run must be what kf.filter returned, as no other results have states.")
    runs._require_unbatched()
    models, states = ModelOfEach.of(model, runs._covariates, len(runs)), runs._joined("state")
    first, start = models.first, evolve(rows_at(states, 0), _digests=runs._digests)
    _check_start(first, start, times)
    check_continuation(first, start)
    future = unread_records(first, states, u, steps, times)
    check_steps(first, future.y.shape[1])
    if isinstance(method, SteadyState):  # Its warning of a long gap needs known readings.
        method._watched(first, np.full(future.y.shape[1:], np.nan), None)
    rows = models.rows, states, first_moves(states, times)
    labels = future_labels(first, future, u, [runs._labels_of(i) for i in range(len(runs))])

    def one(member: Sequences, row: Any) -> Forecast:
        own = as_run_on(models.build(row[0]), member)
        return _ahead(own, arguments_ahead(own, method, member, *row[1:]))

    # To a shorter group, a table of intervals for the future would seem to be for the past too.
    return collected(one, future if has_uneven_steps(first) else grouped(future), rows, labels)


def _check_start(model: AnyModel, start: Any, times: Any) -> None:
    check_model(model, timed=times is not None)
    check_clock(model, start)
    if isinstance(model, SwitchingModel) and has_distribution(model):
        raise ValueError(
            "forecast cannot mix the distributions of several modes. Use kf.filter on rows of NaN, "
            "with start=run.state, for the states and the modes' probabilities."
        )


def _ahead(model: AnyModel, arguments: Arguments) -> Any:
    """Filter a record of gaps, and make that run a forecast."""
    kept = tuple(x for x in arguments.family.fields if x in _FIELDS + _ENSEMBLE_FIELDS)
    result = run_filter(arguments, fields=kept)
    names = result._angles, result._states, result._readings
    if isinstance(result, EnsembleResult):
        rows = [getattr(result, x) for x in (*_ENSEMBLE_FIELDS, "status")]
        return EnsembleForecast(*rows + list(names))
    parts = result.mean, result.cov, result.predicted_output, result.innovation_cov, result.status
    ahead = Forecast(*parts, *names, mode_probabilities=result.mode_probabilities)
    if isinstance(model, SwitchingModel):
        states, outputs = mixtures_ahead(arguments)
        ahead = evolve(ahead, _state_modes=states, _output_modes=outputs)
    return _with_distribution(ahead, leading_mode(model).R)


def _with_distribution(ahead: Forecast, R: Any) -> Forecast:
    """Turn the moments of the signal into those of the readings, if R is a distribution."""
    if not isinstance(R, Distribution):
        return ahead
    readings = ahead._output_geometry
    mixture = Mixture(R, readings.columns(ahead.output_mean), ahead.output_cov)
    mean, cov = mixture.moments()
    return evolve(ahead, output_mean=readings.unpack(mean), output_cov=cov, _mixture=mixture)


def _after_its_reading(model: Any, method: Any, state: FilterState, rows: Any) -> FilterState:
    """Move the state a step on if it comes from an `update`. Under a trace, both are made."""
    updated = state._memory.updated
    if is_concrete(updated) and not updated:
        return state
    u, known = state._memory.held(None if rows is None else rows[0])
    known = known | (all(getattr(x, "B", True) is None for x in modes_of(model)))
    correlated = len(state._belief.estimate) > state._states
    has_cross_cov = leading_mode(model).cross_cov is not None
    defined = not has_uneven_steps(model) and correlated == has_cross_cov
    if is_concrete((updated, known)) and not (defined and known):
        lacking = "that update was given no u, or one with other names"
        lacking = lacking if defined else "the model does not cover that step"
        warn(
            f"the forecast starts a step after an update, but {lacking}. Make the step with "
            "kf.predict, and forecast from its state.",
            UserWarning,
        )
    if not defined:
        return state._unless(updated)
    row = None if u is None else u[None]
    later = predicted(map_modes(without_outputs, model), method, state, row)
    later = later._unless(jnp.logical_not(known))
    if is_concrete(updated):
        return later
    if jax.tree.structure(later) != jax.tree.structure(state):  # The method drops a diffuse part.
        return state._unless(updated)
    return jax.tree.map(lambda a, b: jnp.where(updated, a, b), later, state)
