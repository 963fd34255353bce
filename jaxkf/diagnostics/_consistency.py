"""Are a filter's errors as large as it says, and are its innovations white?"""

import functools
import statistics
from collections.abc import Callable
from typing import Annotated, Any, overload

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jaxkf.backend import evolve, matmul, numpy_for, outer, pytree
from jaxkf.base._inputs import checked_count, checked_level, normal_margin, working_dtype
from jaxkf.base._status import in_record
from jaxkf.base._tables import index_of
from jaxkf.base._types import PyTree
from jaxkf.data._empty_rows import rows_of_run
from jaxkf.data._labels import check_indexes
from jaxkf.inference._estimates import Estimates, require_field
from jaxkf.inference._filtering import FilterResult
from jaxkf.inference.records._results import RecordResults
from jaxkf.inference.records._sequences import Sequences, padded_parts, require_lengths

# Above this many degrees of freedom, Wilson and Hilferty's cube root is exact to 1e-5.
_TABULATED = 2000


@pytree
class Consistency:
    """A statistic that is χ² at each step if the model is right.

    Steps with nothing to test, and those of the burn-in, have no degrees of freedom and are NaN.

    Attributes:
        values: (T,).
        dof: (T,), the degrees of freedom, which are also the expected values.
        low: (T,), the lower end of the central interval at the chosen level.
        high: (T,).
        mean: The mean of `values` over the tested steps.
        expected: The mean of `dof` over them.
        mean_low: The lower end of the interval for `mean`, if the steps are independent.
            Innovations are. State errors are not, so for the NEES this interval is too narrow.
        mean_high: Its upper end.
        inside: The share of tested steps between `low` and `high`.
    """

    values: Annotated[jax.Array, "T"]
    dof: Annotated[jax.Array, "T"]
    low: Annotated[jax.Array, "T"]
    high: Annotated[jax.Array, "T"]
    mean: jax.Array
    expected: jax.Array
    mean_low: jax.Array
    mean_high: jax.Array
    inside: jax.Array
    _dropped = 0  # As of the run. It is not part of the pytree.

    @property
    def ok(self) -> jax.Array:
        """A flag that `mean` is within its interval."""
        return (self.mean_low <= self.mean) & (self.mean <= self.mean_high)


@overload
def nis(run: FilterResult, *, level: float = 0.95, burn_in: int = 0) -> Consistency: ...
@overload
def nis(
    run: RecordResults[Any], *, level: float = 0.95, burn_in: int = 0
) -> RecordResults[Consistency]: ...
def nis(
    run: FilterResult | RecordResults[FilterResult], *, level: float = 0.95, burn_in: int = 0
) -> Consistency | RecordResults[Consistency]:
    """Test the normalised innovation squared,  eᵀ S⁻¹ e,  over the measured components.

    It needs no truth. Too large a mean says that Q or R is too small. The runs of many records give
    a `RecordResults`, with a test of each.

    Example:
        >>> run = kf.filter(kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2)), [4, jnp.nan])
        >>> kf.nis(run).values.tolist(), kf.nis(run).dof.tolist()
        ([4.0, nan], [1, 0])
    """

    def test(run: Any, counted: Any, _: None) -> Consistency:
        return _judged(run, *innovation_squares(run), counted, level)

    return _tested(test, run, "standardized_innovation", burn_in)


@overload
def nees(run: Estimates, x: PyTree, *, level: float = 0.95, burn_in: int = 0) -> Consistency: ...
@overload
def nees(
    run: RecordResults[Any], x: PyTree, *, level: float = 0.95, burn_in: int = 0
) -> RecordResults[Consistency]: ...
def nees(
    run: Estimates | RecordResults[Estimates], x: PyTree, *, level: float = 0.95, burn_in: int = 0
) -> Consistency | RecordResults[Consistency]:
    """Test the normalised estimation error squared,  (x − mean)ᵀ P⁻¹ (x − mean).

    `x` is the true state, of shape (T, n) or by name, with NaN where it is not known. Angles are
    wrapped, and a rotation's error is taken in the body frame.
    Where P is singular, directions of no variance are left out, and are no degrees of freedom.
    For the runs of many records, x is a list with the truth of each.

    Example:
        >>> run = kf.filter(kf.systems.random_walk(1, 2, prior=kf.Gaussian(0, 2)), [4])
        >>> kf.nees(run, [5]).values.tolist()
        [9.0]
    """

    def test(run: Any, counted: Any, x: Any) -> Consistency:
        return _judged(run, *error_squares(run, x), counted, level)

    truth = _padded_truths(run, x) if isinstance(run, RecordResults) else x
    return _tested(test, run, None, burn_in, truth)


def _tested(
    test: Callable[..., Any], run: Any, field: str | None, burn_in: int, truth: Any = None
) -> Any:
    """Call test(run, flags of the rows that count, truth) on a run that has `field`, or on each."""
    if isinstance(run, Sequences):
        raise ValueError("run is Sequences, not their runs. Pass kf.filter(model, records).")
    if not isinstance(run, RecordResults):
        check_burn_in(burn_in, steps := single(run, field)._lead[0])
        return test(run, np.arange(steps) >= burn_in, truth)

    def of_record(run: Any, is_real: jax.Array, truth: Any) -> Any:
        return test(single(run, field), is_real & (np.arange(len(is_real)) >= burn_in), truth)

    check_burn_in(burn_in, max(steps for steps, _ in run._groups))
    return run._mapped(of_record, truth)


def _padded_truths(runs: RecordResults[Any], x: Any) -> Any:
    if isinstance(x, (list, tuple)) and len(x) == len(runs._labels):
        x = list(x)
        for i, labels in enumerate(runs._labels):
            if labels.dropped:
                x[i] = rows_of_run(x[i], runs._length_of(i), labels.dropped)
            with in_record(i):
                check_indexes({"y": labels.index, "the truth x": index_of(x[i])})
    truths, lengths = padded_parts("x", x, working_dtype(runs._stacks))
    require_lengths("x", lengths, runs._known_lengths or runs._lengths)
    return truths


def single(run: Any, field: str | None = None) -> Any:
    """Check that `run` is one result, with that field, or by default with its covariance."""
    field = field or getattr(run, "_spread_field", "cov")
    if not hasattr(run, field) or callable(getattr(run, "mean", len)):
        raise ValueError(
            f"run must be a result with a {field}, as kf.filter returns, but is a "
            f"{type(run).__name__}. Pass the whole result of kf.filter."
        )
    states = getattr(run, "_states", None)
    shape = (*run._lead, states.size) if states else run.mean.shape
    if len(shape) != 2:
        raise ValueError(
            f"run must be the result of one filter call, but its mean has shape {shape}. "
            "For a batch, call this inside vmap or sweep."
        )
    require_field(run, field)
    return run


def innovation_squares(run: FilterResult) -> tuple[jax.Array, jax.Array]:
    z = run._by_column("standardized_innovation")
    seen = ~jnp.isnan(z)
    return (jnp.where(seen, z, 0) ** 2).sum(1), seen.sum(1)


def error_squares(run: Any, x: Any) -> tuple[jax.Array, jax.Array]:
    return _mahalanobis(run._errors(x), run.cov)


@jax.jit
@jax.vmap
def _mahalanobis(error: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return eᵀ P⁺ e over the known components, and the rank of P there."""
    variances = lax.stop_gradient(jnp.diagonal(cov))
    used = ~jnp.isnan(error) & (variances > 0) & (variances < jnp.inf)
    scale = lax.rsqrt(jnp.where(used, variances, 1))
    error = jnp.where(used, error, 0) * scale
    correlation = jnp.where(used[:, None] & used[None, :], cov, 0) * outer(scale, scale)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(correlation))
    kept = values > 8 * len(cov) * jnp.finfo(cov.dtype).eps
    inverse = matmul(vectors * jnp.where(kept, 1 / values, 0)[None, :], vectors.T)
    # `eigh` has no derivative at equal eigenvalues. This form is right to third order without it.
    solved = matmul(inverse, error)
    solved += matmul(inverse, error - matmul(correlation, solved))
    return matmul(solved, 2 * error - matmul(correlation, solved)), kept.sum()


def _judged(run: Any, values: jax.Array, dof: jax.Array, counted: Any, level: float) -> Consistency:
    result = _consistency(values, dof, counted, run.status.ok, float(checked_level(level)))
    return evolve(result, _dropped=run._dropped)


@functools.partial(jax.jit, static_argnums=4)
def _consistency(
    values: jax.Array, dof: jax.Array, counted: jax.Array, ok: jax.Array, level: float
) -> Consistency:
    dof = jnp.where(counted, dof, 0)
    tested, tail = dof > 0, (1 - level) / 2
    count = jnp.where(ok, tested.sum().astype(values.dtype), jnp.nan)
    low, high, sum_low, sum_high = (
        chi2_quantile(p, d, values.dtype) for d in (dof, dof.sum()) for p in (tail, 1 - tail)
    )
    inside = (tested & (low <= values) & (values <= high)).sum()
    totals = jnp.where(tested, values, 0).sum(), dof.sum(), sum_low, sum_high, inside
    means = (x.astype(values.dtype) / count for x in totals)
    return Consistency(jnp.where(tested, values, jnp.nan), dof, low, high, *means)


def check_burn_in(burn_in: Any, steps: int) -> None:
    if not isinstance(burn_in, (int, np.integer)) or not 0 <= burn_in < steps:
        raise ValueError(
            f"burn_in must be an integer from 0 to {steps - 1}, as the record has {steps} "
            f"steps, but is {burn_in!r}."
        )


def chi2_quantile(p: float, dof: jax.Array, dtype: Any) -> jax.Array:
    """Return the p-quantile of χ², or NaN for no degrees of freedom."""
    table = jnp.asarray(scipy.special.chdtri(np.arange(_TABULATED + 1), 1 - p), dtype)
    k = dof.astype(dtype)
    large = k * (1 - 2 / (9 * k) + statistics.NormalDist().inv_cdf(p) * jnp.sqrt(2 / (9 * k))) ** 3
    return jnp.where((dof > _TABULATED) | (dof == 0), large, table[jnp.minimum(dof, _TABULATED)])


@pytree
class Whiteness:
    """What `whiteness` returns, for each of the m outputs.

    Attributes:
        autocorrelation: (lags, m), at lags of 1, 2, … readings of that output.
        bound: (lags, m). White innovations stay within ± this at the chosen level.
        statistic: (m,), Ljung and Box's sum of the squared, standardised autocorrelations.
        p_value: (m,), the chance of a statistic this large if they are white.
        ok: Whether no output fails, with the level shared between the outputs (Bonferroni).
    """

    autocorrelation: Annotated[jax.Array, "lags m"]
    bound: Annotated[jax.Array, "lags m"]
    statistic: Annotated[jax.Array, "m"]
    p_value: Annotated[jax.Array, "m"]
    ok: jax.Array


@overload
def whiteness(
    run: FilterResult, *, lags: int = 20, level: float = 0.95, burn_in: int = 0
) -> Whiteness: ...
@overload
def whiteness(
    run: RecordResults[Any], *, lags: int = 20, level: float = 0.95, burn_in: int = 0
) -> RecordResults[Whiteness]: ...
def whiteness(
    run: FilterResult | RecordResults[FilterResult],
    *,
    lags: int = 20,
    level: float = 0.95,
    burn_in: int = 0,
) -> Whiteness | RecordResults[Whiteness]:
    """Run the Ljung–Box test on the standardised innovations z of each output's N readings.

        r[l] = Σ z[k] z[k+l] / Σ z[k]²,    statistic = N (N + 2) Σ r[l]² / (N − l)

    Gaps are closed up, so k and the lag l count readings, and a slow sensor is tested like a
    fast one. The mean is not removed, so a bias fails the test too. Correlated innovations mean
    that the dynamics, or the ratio of Q to R, are wrong. The runs of many records give a
    `RecordResults`, with a test of each.

    Example:
        >>> model = kf.systems.random_walk(0.1, 1)
        >>> y = kf.simulate(jax.random.key(0), model, steps=500).y
        >>> bool(kf.whiteness(kf.filter(kf.systems.random_walk(1e-4, 1), y)).ok)
        False
    """
    settings = checked_count("lags", lags), float(checked_level(level))

    def test(run: Any, counted: Any, _: None) -> Whiteness:
        z = run._by_column("standardized_innovation")
        return _ljung_box(z, counted, run.status.ok, *settings)

    return _tested(test, run, "standardized_innovation", burn_in)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _ljung_box(
    z: jax.Array, counted: jax.Array, ok: jax.Array, lags: int, level: float
) -> Whiteness:
    seen = ~jnp.isnan(z) & counted[:, None]
    r, variances, statistic, dof = ljung_box(*lagged_sums(z, seen, lags))
    p_value = jnp.where(dof > 0, jax.scipy.stats.chi2.sf(statistic, dof), jnp.nan)
    outputs = (dof > 0).sum().astype(z.dtype)
    ok = ok & (outputs > 0) & ~(p_value * outputs < 1 - level).any()
    return Whiteness(r, normal_margin(level) * jnp.sqrt(variances), statistic, p_value, ok)


def lagged_sums(z: jax.Array, seen: jax.Array, lags: int) -> jax.Array:
    """Return Σ z[k] z[k+l] and its number of terms, (2, lags + 1, m), with the gaps closed up."""
    closed_up = lax.sort((~seen, jnp.where(seen, z, 0)), dimension=0, is_stable=True)[1]
    padded, each_lag = jnp.pad(closed_up, [(0, lags), (0, 0)]), jnp.arange(lags + 1)

    def at_lag(lag: jax.Array) -> jax.Array:
        return (padded[: len(z)] * lax.dynamic_slice_in_dim(padded, lag, len(z))).sum(0)

    pairs = jnp.maximum(seen.sum(0)[None, :] - each_lag[:, None], 0).astype(z.dtype)
    return jnp.stack([lax.map(at_lag, each_lag), pairs])


def ljung_box(sums: jax.Array, pairs: jax.Array) -> tuple[jax.Array, ...]:
    """Return the autocorrelations, their variances, the statistic and its degrees of freedom."""
    xp, tested = numpy_for((sums, pairs)), pairs[1:] > 0
    r, variances = xp.where(tested, sums[1:] / sums[:1], np.nan), pairs[1:] / pairs[:1]
    variances = variances / (pairs[:1] + 2)
    return r, variances, xp.where(tested, r**2 / variances, 0).sum(0), tested.sum(0, sums.dtype)
