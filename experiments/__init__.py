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
    "drift_posterior",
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
    "polio",
    "volatility",
    "lorenz",
    "pheno",
    "online",
)
# Each takes over a minute, and runs only when it is named.
ON_REQUEST = ("attitude", "attitude_tuning", "navigation", "flight", "lorenz_tuning")
