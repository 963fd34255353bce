"""What `posterior` returns."""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import numpy as np

from jaxkf.backend import pytree, static, to_jax
from jaxkf.base._inputs import checked_level
from jaxkf.base._status import Cause, Status
from jaxkf.base._types import PyTree
from jaxkf.fitting._result import MAX_SUMMARY_ROWS, listed
from jaxkf.fitting.params._space import ParameterSpace

_WORST_R_HAT = 1.05  # With more, the chains have not mixed,
_FEWEST_EFFECTIVE = 100  # nor with fewer effective draws than this.
_DOUBTFUL_R_HAT = 1.01


@pytree
class PosteriorStatus(Status):
    """A `Status` that also says how well the chains have mixed. Its `step` is always −1.

    It is ok if the posterior seems proper, no draw has diverged, and every entry has an R̂ of at
    most 1.05 and at least 100 effective draws.

    Attributes:
        r_hat: (k,), the split R̂ of the ranks. It is near 1 if the chains agree.
        effective_size: (k,), how many independent draws would locate the bulk as well.
        divergences: How many of the draws ended a trajectory that diverged.
        improper: (k,), whether the density does not seem to have a finite integral along it.
        names: The k parameters' entries, as in a `Fit`.
    """

    r_hat: Annotated[jax.Array, "k"]
    effective_size: Annotated[jax.Array, "k"]
    divergences: jax.Array
    improper: Annotated[jax.Array, "k"]
    names: tuple[str, ...] = static()

    @classmethod
    def _of(cls, cause: int, *fields: Any) -> "PosteriorStatus":
        """Make it, and judge the chains unless there is a `cause` already."""
        status = cls(np.int32(cause), np.int32(-1), *fields)  # type: ignore[arg-type]
        flags = bool(cause), status.improper.any(), status.divergences > 0, status._unmixed.any()
        code = np.select(flags, [cause, Cause.IMPROPER, Cause.DIVERGENT, Cause.UNMIXED], 0)
        return to_jax(cls(np.int32(code), np.int32(-1), *fields))  # type: ignore[arg-type]

    @property
    def _unmixed(self) -> np.ndarray:
        r_hat, size = np.asarray(self.r_hat), np.asarray(self.effective_size)
        return ~((r_hat <= _WORST_R_HAT) & (size >= _FEWEST_EFFECTIVE))

    def _describe(self) -> str:
        flags = self.improper if self.code == Cause.IMPROPER.value else self._unmixed
        names = listed(tuple(self.names[i] for i in np.flatnonzero(flags)))
        return Cause(int(self.code)).text.format(names=names, count=int(self.divergences))


@pytree
class Posterior:
    """What `posterior` returns, in natural units. `print` gives its `summary`.

    Attributes:
        draws: Like the parameters, with the axes (chains, draws) in front. A `Pooled` leaf has its
            typical value. They are NaN if there was nothing to sample.
        spread: Likewise, the spread of each `Pooled` leaf, and None for the others.
        log_density: (chains, draws), in the unconstrained coordinates, up to a constant.
        diverged: (chains, draws), whether each draw's trajectory diverged.
        status: A `PosteriorStatus`.
    """

    draws: Annotated[PyTree, "chains draws ..."]
    spread: Annotated[PyTree, "chains draws ..."]
    log_density: Annotated[jax.Array, "chains draws"]
    diverged: Annotated[jax.Array, "chains draws"]
    status: PosteriorStatus
    _space: ParameterSpace
    _coordinates: jax.Array  # (chains, draws, k)
    _entries: jax.Array  # The same in natural units.

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each sampled number, such as "q" or "R[1, 0]"."""
        return self.status.names

    @property
    def mean(self) -> PyTree:
        """The mean of the draws, like the parameters."""
        return self._over_draws(lambda x: x.mean((0, 1), float))

    @property
    def std(self) -> PyTree:
        """The standard deviation of the draws, like the parameters."""
        return self._over_draws(lambda x: x.std((0, 1), float))

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the central interval (low, high) of the draws, each like the parameters."""
        tail = (1 - checked_level(level)) / 2
        low = self._over_draws(lambda x: np.quantile(x, tail, (0, 1)))
        return low, self._over_draws(lambda x: np.quantile(x, 1 - tail, (0, 1)))

    def _over_draws(self, reduce: Callable[[np.ndarray], Any]) -> PyTree:
        arrays = map(np.asarray, self._space.values_of(self.draws))
        return self._space.rebuild(to_jax(np.asarray(reduce(x), x.dtype)) for x in arrays)

    def summary(self, level: float = 0.95) -> str:
        """Tabulate each entry's mean, standard deviation, interval and mixing, then the status."""
        tail, status = (1 - checked_level(level)) / 2, self.status
        entries = np.asarray(self._entries, float).reshape(-1, len(self.names))
        columns = entries.mean(0), entries.std(0), status.r_hat, status.effective_size
        rows = zip(
            self.names,
            *map(np.asarray, columns),
            *np.quantile(entries, [tail, 1 - tail], 0),
            strict=True,
        )
        width = max(map(len, ("parameter", *self.names)))
        header = (
            f"{'mean':>11} {'std':>10} {'R-hat':>6} {'effective':>9}  {100 * level:g}% interval"
        )
        lines = [f"{'parameter':{width}} {header}"]
        for name, mean, std, r_hat, size, low, high in list(rows)[:MAX_SUMMARY_ROWS]:
            numbers = f"{mean:11.5g} {std:10.4g} {r_hat:6.3f} {size:9.0f}  [{low:.4g}, {high:.4g}]"
            lines.append(f"{name:{width}} {numbers}")
        if len(self.names) > MAX_SUMMARY_ROWS:
            lines.append(f"... and {len(self.names) - MAX_SUMMARY_ROWS} more")
        chains, draws = self.diverged.shape
        lines.append(f"{chains} chains of {draws} draws, of which {status.divergences} diverged")
        if status.ok and np.max(status.r_hat) > _DOUBTFUL_R_HAT:
            lines.append(
                f"warning: an R-hat is above {_DOUBTFUL_R_HAT}. More draws would be safer."
            )
        return "\n".join([*lines, status.message])

    def __str__(self) -> str:
        return self.summary()

    def to_arviz(self) -> Annotated[Any, "a DataTree, or before ArviZ 1 an InferenceData"]:
        """Convert for ArviZ, with a variable for each leaf, and the divergences."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ. Install it: pip install arviz") from error
        space = self._space
        spreads = [space.values_of(self.spread)[i] for i in space.pooled]
        draws = map(np.asarray, space.values_of(self.draws) + spreads)
        groups: dict[str, Any] = {
            "posterior": dict(zip(space.labels, draws, strict=True)),
            "sample_stats": {
                "diverging": np.asarray(self.diverged),
                "lp": np.asarray(self.log_density),
            },
        }
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
