"""The attitude of an inertial sensor with a magnetometer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._imu import FIELD_SMOOTHING, Inputs, first_attitude, rows_of
from jaxkf._inputs import checked_count, first_index, working_dtype
from jaxkf.backend import is_concrete
from jaxkf.data._record import as_rows
from jaxkf.models._manifolds import boxplus
from jaxkf.models._nonlinear import NonlinearModel
from jaxkf.models._values import Diagonal, Gaussian

_RESTING_PACE = 0.02  # The field depends on the place, so at rest a disturbance hardly changes.


class OrientationSettings(NamedTuple):
    """The settings of `orientation`. The defaults are fitted to 12 trials of BROAD.

    Noises are densities, so they hold at any rate. The lags are those of BROAD's sensor: set them
    to 0 for ideal readings.

    Attributes:
        gyro_noise: In rad/√s,
        spin_noise: and more for each rad/s of rate.
        bias_walk: Of the gyroscope's bias, in rad/s/√s,
        moving_bias_walk: and more while the sensor moves.
        gain_spread: The prior deviation of each of the gyroscope's errors of scale.
        gyro_lag: In s.
        accel_noise: In m/s/√s.
        speed: How loosely the level velocity is held near 0, in m/s·√s,
        resting_speed: and at rest.
        mag_lag: Behind the gyroscope, in s.
        heading_noise: In rad·√s,
        disturbed_noise: and more for each unit by which the field has left its first strength.
        dip_weight: What a change in the field's dip counts for beside one in its strength,
        memory_weight: and what the changes of the last seconds count for.
        drift: The lasting error of the magnetic heading, in rad,
        drift_time: and the seconds of motion for which it lasts.
        disturbance: A second such error, in rad for each unit of change in the strength,
        disturbance_time: and its time.

    Example:
        >>> kf.systems.OrientationSettings(gyro_lag=0, mag_lag=0).mag_lag
        0
    """

    gyro_noise: Any = 2.79e-4
    spin_noise: Any = 2.86e-4
    bias_walk: Any = 1.76e-5
    moving_bias_walk: Any = 2.45e-4
    gain_spread: Any = 1.77e-3
    gyro_lag: Any = 0.00244
    accel_noise: Any = 0.0155
    speed: Any = 0.136
    resting_speed: Any = 0.0466
    mag_lag: Any = 0.012
    heading_noise: Any = 0.0202
    disturbed_noise: Any = 0.779
    dip_weight: Any = 4.73
    memory_weight: Any = 0.975
    drift: Any = 0.0319
    drift_time: Any = 42.9
    disturbance: Any = 0.509
    disturbance_time: Any = 19.6


def orientation(
    gyro: Any,
    accel: Any,
    mag: Any,
    dt: float,
    *,
    settings: OrientationSettings | None = None,
    every: int = 1,
) -> tuple[NonlinearModel, dict[str, jax.Array], jax.Array]:
    """The attitude of a 9-axis sensor, as (model, y, u) for `filter`, `smooth` or `fit`.

        attitude ← attitude · exp(((I + gain) gyro − bias) dt)

    The state's "attitude" turns the sensor's frame into east, magnetic north and up. Gravity is
    told from motion by a level "velocity" that stays near 0. The "bias" is read while the sensor
    rests. The magnetic heading has two drifting "disturbances", and is trusted less as the field's
    strength and dip leave those of the first second, in which the sensor should rest. The filter
    is causal.

    Args:
        gyro: (T, 3), in rad/s. Row k is the rate on the way to sample k.
        accel: (T, 3), in m/s², and +9.8 upwards at rest.
        mag: (T, 3), in any unit. After the first, a row may be NaN.
        dt: The time between samples, in s.
        settings: Any of them may be traced.
        every: Make one step of this many samples, which is that much faster. Row j is then of
            sample j·every. A step must turn by less than half a turn.

    Example:
        >>> still = jnp.zeros((5, 3))
        >>> down, north = still.at[:, 2].set(9.8), still + jnp.array([[0, 20, -40]])
        >>> run = kf.filter(*kf.systems.orientation(still, down, north, 0.01))
        >>> run.mean["attitude"][-1].as_quat().round(6).tolist()
        [0.0, 0.0, 0.0, 1.0]
    """
    dtype, every = working_dtype(gyro, accel, mag), checked_count("every", every)
    if not is_concrete(dt) or np.ndim(dt) or not 0 < dt < np.inf:
        raise ValueError(f"dt must be one known number of seconds above 0, but is {dt!r:.60}.")
    gyro, accel, mag = _checked_samples({"gyro": gyro, "accel": accel, "mag": mag}, dtype)
    settings = OrientationSettings() if settings is None else settings
    u, resting_rate, has_field = rows_of(gyro, accel, mag, float(dt), every)
    y = {
        "bias": resting_rate,
        "heading": jnp.where(has_field, 0, jnp.nan).astype(dtype),
        "velocity": jnp.zeros((len(u), 2), dtype),
    }
    sizes = {"attitude": 3, "bias": 3, "disturbances": 2, "gain": 6, "velocity": 2}
    deviations = {"attitude": 0.3, "bias": 0.01, "gain": settings.gain_spread}
    variances = {k: jnp.full(n, deviations.get(k, 1) ** 2, dtype) for k, n in sizes.items()}
    mean = {name: np.zeros(size, dtype) for name, size in sizes.items()}
    prior = Gaussian(mean | {"attitude": first_attitude(accel[0], mag[0])}, Diagonal(variances))
    Q = Diagonal({name: [1] * size for name, size in sizes.items() if name != "gain"})
    params = settings, float(dt) * every
    model = NonlinearModel(
        _f, _h, Q, _R, prior, params, additive=False, observation_angles="heading"
    )
    return model, y, u


def _checked_samples(given: dict[str, Any], dtype: Any) -> list[Any]:
    samples = {name: as_rows(name, x, dtype) for name, x in given.items()}
    for name, x in samples.items():
        if x.shape != (len(samples["gyro"]), 3):
            raise ValueError(
                f"{name} must have shape ({len(samples['gyro'])}, 3), but has {x.shape}."
            )
        if is_concrete(x) and np.any(bad := ~np.isfinite(x[:1] if name == "mag" else x)):
            raise ValueError(
                f"{name} is not finite at {first_index(bad)}. Only mag may have gaps, and not in "
                "its first row."
            )
    accel, mag = samples["accel"], samples["mag"]
    if is_concrete((accel, mag)) and not np.cross(np.asarray(accel)[0], np.asarray(mag)[0]).any():
        raise ValueError("accel and mag must point in two directions at the first sample.")
    return list(samples.values())


def _lagging(x: Any, u: Inputs, s: OrientationSettings) -> Any:
    """The attitude that the sensor's latest samples are of."""
    return boxplus(x["attitude"], -s.gyro_lag * u.rate)


def _f(x: Any, row: jax.Array, params: Any, k: Any, w: Any) -> Any:
    u, (s, dt) = Inputs.of(row), params
    gain = x["gain"][np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])]
    noise = jnp.sqrt(dt * (s.gyro_noise**2 + s.spin_noise**2 * u.spin)) * w["attitude"]
    turned = boxplus(_lagging(x, u, s), u.turn + gain @ u.turn - x["bias"] * dt + noise)
    pushed = dt * turned.apply(u.acceleration)[:2] + s.accel_noise * dt**0.5 * w["velocity"]
    walk = jnp.sqrt(dt * (s.bias_walk**2 + u.moving * s.moving_bias_walk**2))
    pace = (
        dt * (u.moving + _RESTING_PACE) / jnp.array([s.drift_time, s.disturbance_time], row.dtype)
    )
    fresh = jnp.sqrt(-jnp.expm1(-2 * pace)) * w["disturbances"]
    return {
        "attitude": boxplus(turned, s.gyro_lag * u.next_rate),
        "bias": x["bias"] + walk * w["bias"],
        "disturbances": jnp.exp(-pace) * x["disturbances"] + fresh,
        "gain": x["gain"],
        "velocity": x["velocity"] + pushed,
    }


def _field(x: Any, u: Inputs, s: OrientationSettings) -> jax.Array:
    """In east, north and up. The gyroscope's bias has turned it while it was smoothed."""
    field = u.field - s.mag_lag * u.field_rate + FIELD_SMOOTHING * jnp.cross(x["bias"], u.field)
    return _lagging(x, u, s).apply(field)


def _h(x: Any, row: jax.Array, params: Any, k: Any) -> Any:
    u, (s, _) = Inputs.of(row), params
    (east, north, _), (slow, fast) = _field(x, u, s), x["disturbances"]
    error = s.drift * slow + s.disturbance * abs(u.strength) * fast
    return {
        "bias": x["bias"],
        "heading": jnp.arctan2(east, north) - error,
        "velocity": x["velocity"],
    }


def _R(x: Any, row: jax.Array, params: Any, k: Any) -> Diagonal:
    u, (s, dt) = Inputs.of(row), params
    field = _field(x, u, s)
    dip = field[2] / jnp.linalg.norm(field) - u.first_dip
    change = u.strength**2 + (s.dip_weight * dip) ** 2 + s.memory_weight**2 * u.unrest
    return Diagonal(
        {
            "bias": jnp.full(3, s.gyro_noise**2 / dt),
            "heading": (s.heading_noise**2 + s.disturbed_noise**2 * change) / dt,
            "velocity": jnp.full(2, (s.resting_speed**2 + u.moving * s.speed**2) / dt),
        }
    )
