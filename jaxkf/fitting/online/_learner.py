"""Fisher scoring with forgetting:  I ← λ I + information,  z ← z + I⁻¹ score.

It knows nothing of filters. Its limits are in each coordinate's own unit: 1 for a constrained one,
such as a logarithm, and for a free one its size. One that starts at 0 has no size, and no limits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.backend import matmul, ops, outer
from jaxkf.fitting.online._evidence import Evidence
from jaxkf.fitting.online._inverse import inverse
from jaxkf.fitting.params._space import ParameterSpace
from jaxkf.fitting.search._problem import DECADE, SearchChart
from jaxkf.linalg._plain import symmetrized

# The first readings were weighed at poor values, so they fade by exp(−π/2 · √this) besides.
_FADING = 25.0
_RECENT = 10  # The readings that show which directions are being excited.
_FAINT = 1e-3  # A direction with less than this share of its usual information is not forgotten.
# Information holds near where it was gathered. This many times the squared distance from there, in
# a constrained coordinate, is forgotten for each share that is added.
_STALE = 10.0
_NOISE = 2.0  # The standard errors by which noise alone may take it from there.
_STRIDE = 0.5  # The longest step, in units.
# A coordinate with less information than this, in units, is stalled: as next to its bound, or under
# an input that is nearly 0. Adding it to the information keeps the noise from driving it away.
_STALLED = 1.0
_SIGNIFICANT = 3.0  # A stalled one leaps when its scores sum to this many deviations,
_PATIENCE = 200, 1000  # over its memory, taken to be within these bounds,
_FARTHEST = 6.5 * DECADE  # and if constrained only this far from its start, so it can return.
_OVERRULING = 5.0  # It takes this many for a free value, or one that was known and fell quiet.


class Learner(NamedTuple):
    """The estimate, and what it rests on. Steps that tell nothing leave it as it is."""

    coordinates: jax.Array  # (P,)
    information: jax.Array  # (P, P)
    recent: jax.Array  # (P, P): that of one reading, of late.
    centre: jax.Array  # (P,): where the information was gathered.
    pull: jax.Array  # (2, P): the sum of a stalled coordinate's scores, and of their squares.
    counts: jax.Array  # (3,): the readings so far, and the sums of their weights and squares.

    @classmethod
    def at(cls, z: jax.Array) -> "Learner":
        square = jnp.zeros((len(z), len(z)), z.dtype)
        return cls(z, square, square, z, jnp.zeros((2, len(z)), z.dtype), jnp.zeros(3, z.dtype))

    @property
    def untold(self) -> jax.Array:
        return jnp.diagonal(self.information) == 0

    def after(self, evidence: Evidence, memory: jax.Array, space: ParameterSpace) -> "Learner":
        """Take in one reading."""
        (score, added), z, chart = evidence, self.coordinates, space.chart()
        age, weights, squares = self.counts
        shortest = 4 + 2 * len(z)  # At first: enough readings to tell all the coordinates apart.
        rate = jnp.maximum(1 / memory, 1 / (shortest + age**2 / (_FADING * shortest)))
        counts = jnp.stack([age + 1, (1 - rate) * weights + 1, (1 - rate) ** 2 * squares + 1])
        recent = self.recent + (added - self.recent) / _RECENT
        kept = _forgotten(self.information, recent * (counts[1] / _FAINT), rate)

        # The first steps are damped, as so few readings could be fitted by wild values.
        damping = (len(z) / (age + 1)) ** 2 + _rounding(z)
        own, units = jnp.diagonal(kept + added), _units(z, chart)
        # A free unit changes, and would steer confounded values about. So it only tops up.
        lacking = jnp.maximum(_STALLED / units**2 - own, 0)
        ridge = damping * own + jnp.where(chart.has_ends, _STALLED, lacking)
        step = matmul(inverse(kept + added + jnp.diag(ridge)), score)
        share = 1 / jnp.maximum((abs(step) / units).max() / _STRIDE, 1)

        new = self._replace(information=kept, recent=recent, counts=counts)
        new = new._gathered(share * added, chart.has_ends, 1 / shortest)
        new = new._replace(coordinates=z + share * step)._unstalled(score, rate, chart)
        new = new._replace(coordinates=jnp.clip(new.coordinates, *_limits(space, chart)))
        return ops.choose((jnp.diagonal(added) > 0).any(), new, self)

    def _gathered(self, added: jax.Array, is_constrained: jax.Array, most: float) -> "Learner":
        """Add information, and let go of up to the share `most` of what was gathered far away."""
        information, away = self.information + added, self.coordinates - self.centre
        own = jnp.diagonal(information)
        gain = jnp.diagonal(added) / jnp.where(own > 0, own, 1)
        beyond_noise = jnp.maximum(away**2 - _NOISE**2 / (own + _STALLED), 0)
        stale = jnp.where(is_constrained, jnp.minimum(_STALE * gain * beyond_noise, most), 0)
        information *= outer(*[jnp.exp(-stale / 2)] * 2)
        return self._replace(information=information, centre=self.centre + gain * away)

    def _unstalled(self, score: jax.Array, rate: jax.Array, chart: SearchChart) -> "Learner":
        """Let a stalled coordinate leap, as its slope is too slight to take it anywhere."""
        z, recent = self.coordinates, jnp.diagonal(self.recent)
        stalled = recent * self.counts[1] < _STALLED / _units(z, chart) ** 2
        # Only the part of its score counts that the other coordinates cannot account for.
        spread = inverse(self.recent + jnp.diag(_rounding(z) * recent))
        score = matmul(spread, score) / jnp.where(recent > 0, jnp.diagonal(spread), 1)
        decay = 1 - jnp.clip(rate, 1 / _PATIENCE[1], 1 / _PATIENCE[0])
        pull = jnp.stack([decay * self.pull[0] + score, decay**2 * self.pull[1] + score**2])
        pull = jnp.where(stalled[None] & jnp.isfinite(pull), pull, 0)

        # On the way to a bound, the slope falls as exp(−distance), and so does what is known.
        known = jnp.diagonal(self.information) * jnp.exp(-2 * abs(z - self.centre)) > _STALLED
        needed = jnp.where(known | ~chart.has_ends, _OVERRULING, _SIGNIFICANT).astype(z.dtype)
        is_clear = (pull[0] ** 2 > needed**2 * pull[1]) & (pull[1] > 0)
        newton = pull[0] / jnp.where(is_clear, pull[1], 1)
        target = z + jnp.where(chart.has_ends, DECADE * jnp.sign(pull[0]), newton)
        reach = jnp.maximum(_FARTHEST, abs(z - chart.origin))
        leaps = is_clear & (~chart.has_ends | (abs(target - chart.origin) < reach))
        return self._replace(
            coordinates=jnp.where(leaps, target, z),
            information=jnp.where(leaps[:, None] | leaps[None, :], 0, self.information),
            pull=jnp.where(is_clear[None], 0, pull),
        )

    def errors(self, space: ParameterSpace) -> list[jax.Array]:
        """Return the standard errors of the values. They are inf for what cannot be told."""
        own, (_, weights, squares) = jnp.diagonal(self.information), self.counts
        cov = inverse(self.information + jnp.diag(_rounding(own) * own))
        unknown = self.untold | (jnp.diagonal(cov) * own > 0.1 / _rounding(own))
        cov *= squares / jnp.maximum(weights, 1)

        def of_value(jacobian: jax.Array) -> jax.Array:
            rows = jacobian.reshape(-1, len(own))
            errors = jnp.sqrt(abs((matmul(rows, cov) * rows).sum(1)))
            errors = jnp.where(((rows != 0) & unknown[None]).any(1), jnp.inf, errors)
            return errors.reshape(jacobian.shape[:-1])

        return list(map(of_value, jax.jacfwd(space.decode)(self.coordinates)))


def _units(z: jax.Array, chart: SearchChart) -> jax.Array:
    size = jnp.where(chart.origin == 0, jnp.inf, jnp.maximum(abs(z), abs(chart.origin)))
    return jnp.where(chart.has_ends, 1, size)


def _rounding(like: jax.Array) -> float:
    """Return the share of its diagonal below which a direction's information is not trusted."""
    return float(jnp.finfo(like.dtype).eps) ** 0.6


def _forgotten(information: jax.Array, excited: jax.Array, rate: jax.Array) -> jax.Array:
    """Forget the share `rate`, in the directions where `excited` outweighs the information."""
    eps = 4 * len(information) * float(jnp.finfo(information.dtype).eps)
    ridge = _rounding(information) * jnp.diagonal(information) + eps * jnp.diagonal(excited)
    spared = matmul(information, inverse(information + excited + jnp.diag(ridge)))
    spared = matmul(spared, information)
    return information + rate * (symmetrized(spared) - information)


def _limits(space: ParameterSpace, chart: SearchChart) -> tuple[jax.Array, jax.Array]:
    """Return a fit's range, narrowed so that no correlation or root is rounded to 1."""
    slant = -math.log(np.finfo(space.dtype).eps) / 3
    reach = np.where(space.slants, slant, np.inf).astype(space.dtype)
    widest = jnp.maximum(reach, abs(chart.origin))
    return jnp.maximum(chart.low, -widest), jnp.minimum(chart.high, widest)
