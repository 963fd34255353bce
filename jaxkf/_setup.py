"""Process-wide settings, for those who ask. Importing jaxkf changes none."""

import jax

from jaxkf._inputs import checked_count
from jaxkf.backend import cores, old_jax


def configure_cpu(devices: int | None = None) -> None:
    """Set JAX up for speed on a CPU. Call it first, before any array is made.

    It splits the CPU into devices, so that sweeps use every core even inside `jit`, as do fits of
    `Sequences`. Before JAX 0.12, it also lets XLA compile more loops as one function, where it
    would otherwise dispatch every operation of every step. On JAX 0.10, it also picks XLA's older
    code generator, whose programs are as fast and take about a third less time to compile.

    Args:
        devices: The default is one for each core.

    Example:
        >>> kf.configure_cpu()  # doctest: +SKIP
    """
    count = cores() if devices is None else checked_count("devices", devices)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError as error:
        raise RuntimeError(
            "configure_cpu came too late: JAX has already started. Call it right after the "
            "imports, before any array or model is made."
        ) from error
    old_jax.set_xla_flags()
