"""What results with a mean and a covariance for each step share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import Options, assign, is_concrete
from jaxkf.base._status import Cause, Status, codes_of, warn_if_failed
from jaxkf.base._tables import index_of
from jaxkf.base._types import Keys, Named, Numbers, PyTree
from jaxkf.data._empty_rows import rows_of_run
from jaxkf.data._labels import Labels, check_indexes, times_as_index
from jaxkf.data._record import as_rows
from jaxkf.engine._chart import Chart
from jaxkf.engine.ensemble._members import covariance_between
from jaxkf.linalg._belief import Point
from jaxkf.models._geometry import Geometry
from jaxkf.models._trees import is_named_record

if TYPE_CHECKING:
    import pandas


class Estimates:
    mean: PyTree
    cov: jax.Array
    status: Status
    _angles: tuple[int, ...] = ()
    _states: Geometry | None = None  # That of the states, if they have names,
    _readings: Geometry | None = None  # and that of the readings.
    _spread_field = "cov"
    # Labels, which are not part of the pytree.
    _index: Any = None
    _times: Any = None
    _outputs: tuple[Any, ...] | None = None
    _dropped = 0  # Empty rows at the end of y. What is passed beside the run may still have them.

    def cov_of(self, name: Keys, other: Keys | None = None) -> jax.Array:
        """Return the block of `cov` for one named state, (T, d, d), or between it and an `other`.

        A name is that of a part, as "bias" or "imu.bias", or of one entry, as "bias[0]". An index
        will do too, or a list of any of these.
        """
        require_field(self, self._spread_field)
        block = self._geometry.block_indices(name, other)
        return covariance_block(self, getattr(self, "anomalies", None), *block)

    @property
    def _variances(self) -> jax.Array:
        require_field(self, "cov")
        return jnp.diagonal(self.cov, axis1=-2, axis2=-1)

    def error(self, x: Annotated[Numbers | Named, "T n"]) -> Annotated[PyTree, "T n"]:
        """Return the truth x (T, n) less `mean`, with angles wrapped. It is NaN where x is NaN.

        For named states both are pytrees, and x may leave parts out. A rotation's error is the δ
        of shape (T, 3) in  x = mean·exp(δ).
        """
        return self._geometry.split(self._errors(x))

    @property
    def _geometry(self) -> Geometry:
        return self._states or Geometry.vector(self.mean.shape[-1], self._angles)

    @property
    def _lead(self) -> tuple[int, ...]:
        """The leading axes of `mean`: (T,) for one run."""
        return self._geometry.lead(self.mean)

    def _own_rows(self, value: Any) -> Any:
        return rows_of_run(value, self._lead[0], self._dropped) if self._dropped else value

    def _by_column(self, field: str) -> jax.Array:
        """Return a field of the readings, such as the innovation, as one array."""
        rows = getattr(self, field)
        return self._readings.columns(rows) if self._readings else rows

    def _errors(self, x: Any) -> jax.Array:
        states, lead, dtype = self._geometry, self._lead, jax.tree.leaves(self.mean)[0].dtype
        x = self._own_rows(x)
        if states.curved or (states.is_named and is_named_record(x)):
            truth = states.pack_known("x", x, dtype, lead)
        else:
            index, truth = index_of(x), Point(as_rows("x", x, dtype))
            if truth.values.shape != (*lead, states.size):
                raise ValueError(
                    f"x must have shape {(*lead, states.size)}, like the estimates, but has "
                    f"{truth.values.shape}. Give a column for every state, with NaN where its "
                    "truth is not known."
                )
            check_indexes({"y": self._index, "the truth x": index})
        mean = states.pack("mean", self.mean, dtype, lead) if states.is_named else Point(self.mean)
        return _differences(Chart.of(states, dtype, Options()), truth, mean)

    def to_frame(
        self, names: Sequence[str] | None = None, index: Numbers | None = None
    ) -> "pandas.DataFrame":
        """Return a pandas frame with the columns `name` and `name_std` for each state.

        The names default to the states' own, or x0, x1, …. A rotation has the four columns of its
        quaternion, and three standard deviations in the body frame. The index defaults to that of a
        pandas y, or else to `times`. A result that has passed through a trace knows neither.
        The probabilities of a switching model's modes are the columns mode_0, mode_1, ….
        """
        if len(self._lead) != 1:
            shape = (*self._lead, self._geometry.size)
            raise ValueError(
                f"to_frame needs one run, but mean has shape {shape}. Pick a member first."
            )
        entries, names = column_labels("names", names, "x", self._geometry, "state")
        std = np.sqrt(self._variances)
        values = np.concatenate([as_columns(self.mean), std], 1)
        columns = [*entries, *(f"{name}_std" for name in names)]
        if (modes := getattr(self, "mode_probabilities", None)) is not None:
            values = np.concatenate([values, modes], 1)
            columns += [f"mode_{j}" for j in range(modes.shape[1])]
        return frame_of(self, values, columns, self._own_rows(index))


def covariance_block(owner: Any, anomalies: jax.Array | None, rows: Any, columns: Any) -> jax.Array:
    """Return a block of `owner.cov`. From an ensemble's anomalies, only that block is made."""
    if anomalies is not None:
        return covariance_between(anomalies, rows, columns)
    return owner.cov[..., rows, :][..., columns]


def frame_of(run: Estimates | None, values: Any, columns: list[Any], index: Any = None) -> Any:
    """Make a pandas frame, by default on the labels of the run's rows."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            'to_frame needs pandas. Install the "pandas" extra: pip install ".[pandas]"'
        ) from error
    if index is None and run is not None:
        no_index = run._index is None and run._times is not None
        index = times_as_index(run._times) if no_index else run._index
    return pandas.DataFrame(values, index, columns)


@jax.jit
def _differences(chart: Chart, truth: Point, mean: Point) -> jax.Array:
    def one(truth: Point, mean: Point) -> jax.Array:
        known = ~jnp.isnan(truth.values)
        return jnp.where(known, chart.difference(truth, mean, known), jnp.nan)

    for _ in mean.values.shape[:-1]:
        one = jax.vmap(one)
    return one(truth, mean)


def names_for(states: Geometry, readings: Geometry | None = None) -> dict[str, Any]:
    """Return the private fields that tell a result its names and angles."""
    names = {"_angles": states.angles, "_states": states.if_named}
    return names if readings is None else names | {"_readings": readings.if_named}


def as_columns(rows: Any) -> np.ndarray:
    """Put all the numbers of a mean side by side."""
    return np.concatenate([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(rows)], 1)


def column_labels(
    argument: str, names: Any, letter: str, geometry: Geometry, thing: str
) -> tuple[list[Any], list[Any]]:
    """Return the labels of the entries, as in `as_columns`, and those of the coordinates."""
    if geometry.is_named and names is None:
        return geometry.entry_labels, geometry.labels
    if geometry.curved:
        raise ValueError(f"{argument} cannot rename a {geometry.curved[0]}. Use frame.rename.")
    names = [f"{letter}{i}" for i in range(geometry.size)] if names is None else names
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != geometry.size:
        raise ValueError(
            f"{argument} must have {geometry.size} entries, one per {thing}, but has {len(names)}."
        )
    return names, names


def require_field(run: Any, name: str) -> None:
    if getattr(run, name) is None:
        raise ValueError(f'this needs run.{name}, which was left out. Add "{name}" to fields=.')


def warn_of_failure(status: Status, rounded: bool) -> None:
    """Warn of a failed run, but not of lost digits if y was `rounded`, which had its warning."""
    expected = Cause.NONE, Cause.LOST_DIGITS, Cause.PLAIN_COVARIANCES
    if not (rounded and is_concrete(status) and np.isin(codes_of(status), expected).all()):
        warn_if_failed(status)


def finished(result: Any, labels: Labels, rounded: bool = False, digests: Any = None) -> Any:
    """Warn of a failure, and keep the labels of the data."""
    warn_of_failure(result.status, rounded)
    return labelled(result, labels, digests)


def labelled(result: Any, labels: Labels, digests: Any = None) -> Any:
    """Give a result its labels, and any state what it remembers of them and of each `PerStep`."""
    assign(result, _index=labels.index, _times=labels.times, _outputs=labels.outputs)
    assign(result, _dropped=labels.dropped)
    if hasattr(result, "state"):
        assign(result.state, _labels=labels._replace(index=None, times=None), _digests=digests)
    return result
