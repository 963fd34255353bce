"""One result for the mixture of many, which arrive in batches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import Options, evolve, to_jax
from jaxkf.engine._chart import Chart
from jaxkf.engine.laplace._forecast import MixtureOfDraws
from jaxkf.inference._forecast import Forecast
from jaxkf.inference.records._rows import rows_at
from jaxkf.linalg._belief import Point
from jaxkf.models._geometry import Geometry
from jaxkf.special._mixtures import NormalMixture


class _Moments:
    """Running sums for the states or the readings, about the means of the first draw."""

    def __init__(self, geometry: Geometry, first: Any, dtype: np.dtype) -> None:
        self.geometry, self.dtype, self.count = geometry, dtype, 0
        self.chart, self.origin = Chart.of(geometry, dtype, Options()), self._point(first)
        self.shift: Any = 0
        self.square: Any = 0
        self.components: list[NormalMixture] = []

    def add(self, mean: Any, cov: np.ndarray) -> np.ndarray:
        """Add a batch of draws, and return how far each lies from the first."""
        shifts = np.asarray(_shifts(self.chart, self._point(mean), self.origin), float)
        self.count += len(shifts)
        self.shift = self.shift + shifts.sum(0)
        self.square = self.square + cov.sum(0, float) + np.einsum("dti,dtj->tij", shifts, shifts)
        return shifts

    def add_components(self, mean: Any, cov: np.ndarray, modes: NormalMixture | None) -> None:
        """Add a batch, and keep each draw's normals, from which the intervals come."""
        shifts, variances = self.add(mean, cov), np.diagonal(cov, axis1=-2, axis2=-1)[..., None]
        modes = modes or NormalMixture(np.ones_like(variances), 0, variances)  # type: ignore[arg-type]
        self.components.append(modes._replace(means=modes.means + shifts[..., None]))

    def mixed(self) -> tuple[Any, np.ndarray, NormalMixture | None]:
        """Return the mixture's mean and covariance, and any components about that mean."""
        shift, modes = self.shift / self.count, None
        cov = self.square / self.count - shift[:, :, None] * shift[:, None, :]
        moved = (self.origin.values + shift).astype(self.dtype)
        mean = self.geometry.unpack(*_settled(self.chart, moved, self.origin.anchor))
        if self.components:
            stacks = (
                np.moveaxis(np.concatenate(x), 0, -1) for x in zip(*self.components, strict=True)
            )
            chances, means, variances = (x.reshape(*shift.shape, -1) for x in stacks)
            parts = chances / self.count, means - shift[..., None], variances
            modes = NormalMixture._make(x.astype(self.dtype) for x in parts)
        return mean, cov.astype(self.dtype), modes

    def _point(self, mean: Any) -> Point:
        if not self.geometry.is_named:
            return Point(mean)
        return self.geometry.pack("mean", mean, self.dtype, self.geometry.lead(mean))


class MixedResults:
    """Gathers batches of `SmoothResult`s or of `Forecast`s, as NumPy arrays."""

    def __init__(self) -> None:
        self.first: Any = None  # Its status is that of the first draw that failed, if any did.
        self.failures = 0
        self.sums: dict[str, Any] = {}
        self.distributions: list[Any] = []

    def add(self, batch: Any) -> None:
        if self.first is None:
            self.first = first = rows_at(batch, 0)
            self.states = _Moments(first._geometry, first.mean, first.cov.dtype)
            if isinstance(first, Forecast):
                self.readings = _Moments(first._output_geometry, first.output_mean, first.cov.dtype)
        if (failed := np.flatnonzero(batch.status.code)).size and not self.failures:
            self.first = evolve(self.first, status=rows_at(batch.status, failed[0]))
        self.failures += len(failed)
        for name in ("log_likelihood", "mode_probabilities"):
            if (values := getattr(batch, name, None)) is not None:
                self.sums[name] = self.sums.get(name, 0) + values.sum(0, float)
        if not isinstance(batch, Forecast):
            self.states.add(batch.mean, batch.cov)
            return
        rows: Any = batch
        self.states.add_components(rows.mean, rows.cov, rows._state_modes)
        self.readings.add_components(rows.output_mean, rows.output_cov, rows._output_modes)
        self.distributions.append(rows._mixture)

    def result(self) -> Any:
        (mean, cov, modes), count = self.states.mixed(), self.states.count
        fields = {name: (total / count).astype(cov.dtype) for name, total in self.sums.items()}
        result = evolve(self.first, mean=mean, cov=cov, **fields)
        if not isinstance(result, Forecast):
            return to_jax(result)
        outputs = dict(
            zip(("output_mean", "output_cov", "_output_modes"), self.readings.mixed(), strict=True)
        )
        if result._mixture is not None:
            each = jax.tree.map(lambda *parts: np.concatenate(parts), *self.distributions)
            outputs |= {"_mixture": MixtureOfDraws(each), "_output_modes": None}
        return to_jax(evolve(result, _state_modes=modes, **outputs))


@jax.jit
def _shifts(chart: Chart, points: Point, origin: Point) -> jax.Array:
    def shift(point: Point, origin: Point) -> jax.Array:
        return chart.difference(point, origin, jnp.ones(point.values.shape, bool))

    return jax.vmap(jax.vmap(shift), (0, None))(points, origin)


@jax.jit
def _settled(chart: Chart, values: jax.Array, anchors: jax.Array | None) -> Point:
    return jax.vmap(chart.settled)(values, anchors)
