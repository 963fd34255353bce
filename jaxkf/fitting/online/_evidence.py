"""What one reading says of the parameters: its score, and its Fisher information."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxkf.backend import matmul, outer
from jaxkf.engine.gaussian._outliers import Gate, StudentT
from jaxkf.fitting.online._inverse import inverse
from jaxkf.inference._filtering import FilterResult
from jaxkf.linalg._plain import symmetrized

# A reading counts for less beyond this NIS for each component. Its S is then plainly too small,
# and the information that S claims would outweigh all later readings.
_SURPRISE = 100.0
# A gate has locked an output out if it rejects most of about this many readings: 28 in a row.
_LOCKOUT_READINGS = 40


class Evidence(NamedTuple):
    score: jax.Array  # (P,)
    information: jax.Array  # (P, P)


class Innovation(NamedTuple):
    """A reading's ν (m,), S (m, m) and log-likelihood, or their slopes, with a first axis of P."""

    value: jax.Array
    cov: jax.Array
    log_likelihood: jax.Array

    @classmethod
    def of(cls, run: FilterResult) -> "Innovation":
        rows = run._by_column("innovation"), run.innovation_cov, run.step_log_likelihood
        return cls(*(x[0] for x in rows))


def weighed(
    run: FilterResult, slopes: Innovation, outliers: Any, rejections: jax.Array
) -> tuple[Evidence, jax.Array]:
    """Weigh a run of one row. Also update `rejections`, the share of late for each output."""
    found = Innovation.of(run)
    used = ~jnp.isnan(run._by_column("standardized_innovation")[0])
    is_open = (~jnp.isnan(found.value) & jnp.isinf(jnp.diagonal(found.cov))).any()
    if isinstance(outliers, StudentT):  # Its information is not the Gaussian's, and covers dof.
        evidence = Evidence(slopes.log_likelihood, outer(*[slopes.log_likelihood] * 2))
    elif isinstance(outliers, Gate):  # Its likelihood charges for what it rejects.
        rejected = run._by_column("rejected")[0].astype(bool)
        rejections += jnp.where(used | rejected, rejected - rejections, 0) / _LOCKOUT_READINGS
        locked = rejections > 0.5
        used |= rejected & locked
        kept = jnp.where(locked, 1, _variance_within(outliers, used).astype(found.value.dtype))
        evidence, weight = _gaussian(found._replace(value=found.value / kept**0.5), slopes, used)
        evidence = Evidence(*(weight * x for x in evidence))
    else:  # The likelihood's own slope also holds for a filter that iterates.
        evidence, weight = _gaussian(found, slopes, used)
        evidence = Evidence(weight * slopes.log_likelihood, weight * evidence.information)
    # A reading that resolves a diffuse state has no prediction to be judged by.
    return Evidence(*(jnp.where(used.any() & ~is_open, x, 0) for x in evidence)), rejections


def _gaussian(found: Innovation, slopes: Innovation, used: jax.Array) -> tuple[Evidence, jax.Array]:
    """Return the evidence of the components that are `used`, and the weight that it deserves.

    score = −dνᵀ S⁻¹ ν + (νᵀ S⁻¹ dS S⁻¹ ν − tr(S⁻¹ dS)) / 2
    information = dνᵀ S⁻¹ dν + tr(S⁻¹ dS S⁻¹ dS) / 2
    """
    both = used[:, None] & used[None, :]
    value, precision = jnp.where(used, found.value, 0), inverse(jnp.where(both, found.cov, 0))
    dvalue, dcov = jnp.where(used[None], slopes.value, 0), jnp.where(both[None], slopes.cov, 0)
    pull, relative = matmul(precision, value), jax.vmap(lambda x: matmul(precision, x))(dcov)
    excess = outer(pull, pull) - precision
    score = (dcov * excess[None]).sum((1, 2)) / 2 - matmul(dvalue, pull)
    rows, columns = (x.reshape(len(x), -1) for x in (relative, relative.swapaxes(1, 2)))
    information = matmul(matmul(dvalue, precision), dvalue.T) + matmul(rows, columns.T) / 2
    nis = (value * pull).sum() / jnp.maximum(used.sum(), 1).astype(value.dtype)
    return Evidence(score, symmetrized(information)), 1 / jnp.maximum(nis / _SURPRISE, 1)


def _variance_within(gate: Gate, used: jax.Array) -> jax.Array:
    """Return the share of each output's variance that the readings inside the gate have."""
    size = len(used)
    dofs = np.arange(size + 1).clip(1)
    shares = scipy.special.chdtr(dofs + 2, scipy.special.chdtri(dofs, 1 - gate.level)) / gate.level
    table, found = jnp.asarray(shares), jnp.ones(size)
    for group in gate.groups or [tuple(range(size))]:
        members = np.isin(np.arange(size), group)
        found = jnp.where(members, table[(used & members).sum()], found)
    return found


def without_absorbed(
    evidence: Evidence, untold: jax.Array, mean_slopes: jax.Array, variances: jax.Array
) -> Evidence:
    """Drop each coordinate, as yet `untold`, that moves the states but not the innovation.

    A diffuse state absorbs it. What is left is rounding error, which the step would magnify.
    """
    precisions = jnp.where(variances > 0, 1 / jnp.where(variances > 0, variances, 1), 0)
    on_states = matmul(mean_slopes[:, : len(variances)] ** 2, precisions)
    rounding = on_states * float(jnp.finfo(variances.dtype).eps) ** 0.8
    gone = untold & (jnp.diagonal(evidence.information) <= rounding)
    score, information = evidence
    return Evidence(
        jnp.where(gone, 0, score), jnp.where(gone[:, None] | gone[None, :], 0, information)
    )
