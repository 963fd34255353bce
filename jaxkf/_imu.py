"""From the samples of a gyroscope, an accelerometer and a magnetometer to a filter's rows.

Nothing here looks ahead, and nothing depends on a setting that is fitted.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.spatial.transform import Rotation

from jaxkf.backend import matmul
from jaxkf.models._manifolds import boxminus, boxplus

FIELD_SMOOTHING = 0.15  # All times are in s.
_REFERENCE_TIME, _UNREST_TIME = 1.0, 3.0
# The sensor is at rest once it has kept within these of its recent mean, in rad/s and m/s².
_REST_TIME, _REST_SMOOTHING, _REST_RATE, _REST_ACCELERATION = 1.5, 0.5, 0.035, 0.6


class Inputs(NamedTuple):
    """One row of u. Vectors are in the sensor's frame, and the field in its first strength."""

    rate: Any
    field: Any  # Smoothed in a frame that the gyroscope holds still,
    field_rate: Any  # like the rate at which the sensor's turning changes it.
    strength: Any  # Less 1.
    unrest: Any  # The recent mean square of that.
    first_dip: Any  # The sine of the field's elevation at the start.
    spin: Any  # The square of the rate.
    moving: Any  # 1, or 0 at rest.
    turn: Any  # From here on, they are of the step to the next row.
    acceleration: Any  # In the frame at its end.
    next_rate: Any

    @classmethod
    def of(cls, u: jax.Array) -> "Inputs":
        parts = jnp.split(u, np.cumsum([3, 3, 3, 1, 1, 1, 1, 1, 3, 3, 3]))[:-1]
        return cls(*(part.squeeze() for part in parts))


@functools.partial(jax.jit, static_argnums=(3, 4))
def rows_of(
    gyro: jax.Array, accel: jax.Array, mag: jax.Array, dt: float, every: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For samples 0, every, …: u, the rate at rest or else NaN, and whether `mag` was read."""
    index = jnp.arange(len(gyro))
    has_field = jnp.isfinite(mag).all(1) & (mag != 0).any(1)
    mag = jnp.where(has_field[:, None], mag, mag[:1])
    mag /= abs(mag[0]).max()
    early = (has_field & (index < _REFERENCE_TIME / dt)).astype(mag.dtype)

    def at_first(values: jax.Array) -> jax.Array:
        return jnp.cumsum(early * values) / jnp.cumsum(early)

    def blocks(samples: jax.Array) -> jax.Array:
        """Those of each step, up to its row."""
        padded = jnp.concatenate([jnp.repeat(samples[:1], every - 1, 0), samples])
        return padded[: len(padded) // every * every].reshape(-1, every, *samples.shape[1:])

    def following(rows: jax.Array) -> jax.Array:
        return jnp.concatenate([rows[1:], rows[-1:]])

    mag /= at_first(_length(mag))[:, None]
    field, field_rate = _held_still(
        gyro * dt, jnp.stack([mag, jnp.cross(gyro, mag)], 1), has_field, dt
    )
    strength = _smoothed(_length(mag) - 1, FIELD_SMOOTHING / dt, has_field)
    dip = at_first((mag * _direction(accel)).sum(1))
    at_rest = _is_at_rest(gyro, accel, dt)
    now = [gyro, field, field_rate, strength, _smoothed(strength**2, _UNREST_TIME / dt), dip]
    turn, acceleration = jax.vmap(_integrated)(blocks(gyro) * dt, blocks(accel))
    spin, moving = blocks((gyro**2).sum(1)).mean(1), (~at_rest[::every]).astype(gyro.dtype)
    ahead = map(following, (turn, acceleration, gyro[::every]))
    u = jnp.column_stack([*(x[::every] for x in now), spin, moving, *ahead])
    # A motion is noticed late, so the bias is read from a little before.
    earlier = gyro[jnp.maximum(index - round(_REST_SMOOTHING / dt), 0)]
    resting = jnp.where(at_rest[::every, None], blocks(earlier).mean(1), jnp.nan)
    return u, resting, blocks(has_field).any(1)


@jax.jit
def first_attitude(accel: jax.Array, mag: jax.Array) -> Rotation:
    """From one sample of each. It turns the sensor's frame into east, north and up."""
    up = _direction(accel)
    east = _direction(jnp.cross(mag / abs(mag).max(), up))
    return Rotation.from_matrix(jnp.stack([east, jnp.cross(up, east), up]))


def _length(vectors: jax.Array) -> jax.Array:
    return jnp.linalg.norm(vectors, axis=-1)


def _direction(vectors: jax.Array) -> jax.Array:
    length = _length(vectors)[..., None]
    return vectors / jnp.where(length > 0, length, 1)


def _shares(used: jax.Array, samples: float, dtype: Any) -> jax.Array:
    """The weight of each new sample in a low-pass filter that starts as a plain mean."""
    return jnp.where(used, 1 / jnp.minimum(jnp.cumsum(used).astype(dtype), 1 + samples), 0)


def _smoothed(values: jax.Array, samples: float, used: jax.Array | None = None) -> jax.Array:
    def step(mean: jax.Array, row: Any) -> Any:
        return (mean + (row[0] - mean) * row[1],) * 2

    used = jnp.ones(len(values), bool) if used is None else used
    return lax.scan(step, values[0], (values, _shares(used, samples, values.dtype)))[1]


def _held_still(turns: jax.Array, vectors: jax.Array, used: jax.Array, dt: float) -> jax.Array:
    """`_smoothed` for some vectors at each sample. The mean is turned back as the sensor turns."""

    def step(mean: jax.Array, row: Any) -> Any:
        turn, new, share = row
        mean = matmul(mean, turn)
        return (mean + (new - mean) * share,) * 2

    matrices = boxplus(Rotation.identity(dtype=turns.dtype), turns).as_matrix()
    shares = _shares(used, FIELD_SMOOTHING / dt, turns.dtype)
    return lax.scan(step, vectors[0], (matrices, vectors, shares))[1].swapaxes(0, 1)


def _integrated(turns: jax.Array, accelerations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The whole turn of one step, and its mean acceleration in the frame at its end."""
    start = Rotation.identity(dtype=turns.dtype)
    end, frames = lax.scan(lambda frame, turn: (boxplus(frame, turn),) * 2, start, turns)
    mean = jax.vmap(matmul)(frames.as_matrix(), accelerations).mean(0)
    return boxminus(end, start), matmul(mean, end.as_matrix())


def _is_at_rest(gyro: jax.Array, accel: jax.Array, dt: float) -> jax.Array:
    rate, gravity = (_smoothed(x, _REST_SMOOTHING / dt) for x in (gyro, accel))
    moves = (_length(gyro - rate) > _REST_RATE) | (_length(rate) > _REST_RATE)
    moves |= _length(accel - gravity) > _REST_ACCELERATION
    index = jnp.arange(len(gyro))
    return index - lax.cummax(jnp.where(moves, index, 0)) > round(_REST_TIME / dt)
