"""Process-wide settings, for those who ask. Importing jaxkf changes none."""

import os

import jax

from jaxkf._inputs import checked_count

_OPTIONS = "--xla_backend_extra_options="
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_EMITTERS = "--xla_cpu_use_fusion_emitters"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_old_xla() -> bool:
    return jax.__version_info__ < (0, 12)


def dispatches_each_operation() -> bool:
    """Whether XLA runs all but the smallest loops one operation at a time."""
    lifted = _THRESHOLD in os.environ.get("XLA_FLAGS", "")
    return has_old_xla() and not lifted and jax.default_backend() == "cpu"


def configure_cpu(devices: int | None = None) -> None:
    """Set JAX up for speed on a CPU. Call it first, before any array is made.

    It splits the CPU into devices, so that sweeps use every core even inside `jit`, as do fits of
    `Sequences`. Before JAX 0.12, it also lets XLA compile a small loop as one function, where it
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
    flags = os.environ.get("XLA_FLAGS", "")
    if has_old_xla() and _THRESHOLD not in flags:
        ours = f"{_OPTIONS}{_THRESHOLD}=200000"
        flags = flags.replace(_OPTIONS, f"{ours},") if _OPTIONS in flags else f"{flags} {ours}"
    if jax.__version_info__ < (0, 11) and _EMITTERS not in flags:
        flags = f"{flags} {_EMITTERS}=false"
    if flags:
        os.environ["XLA_FLAGS"] = flags.strip()
