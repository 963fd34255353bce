"""Worked examples. Each module's `run(page)` uses only jaxkf's public interface."""

NAMES = (
    "nile",
    "motor",
    "motor_tuning",
    "growth",
    "tank",
    "trackers",
    "double_integrator",
    "drift",
    "kalman_bucy",
    "lqg",
    "sinusoid",
    "coverage",
    "robot",
    "pendulum",
    "neural",
    "co2",
    "fusion",
    "control_loop",
    "attitude",
    "navigation",
    "polio",
    "volatility",
)
ON_REQUEST = ("attitude_tuning",)  # They run only when they are named.
