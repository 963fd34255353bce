"""The device that the benchmark runs on, and the size of sweep that suits it."""

import math
import re
from pathlib import Path
from typing import Any

import jax

import jaxkf as kf
from benchmarks.cases import Case

_ACCELERATOR_MEMBERS = 2**16
_MATRICES_IN_A_STEP = 40  # About as many as a peer's gradient stores.


def chosen() -> Any:
    return jax.config.jax_default_device or jax.devices()[0]  # type: ignore[attr-defined]


def name_of(device: Any) -> str:
    info = Path("/proc/cpuinfo")
    if device.platform == "cpu" and info.exists():
        found = re.search(r"model name\s*: (.*)", info.read_text())
        return f"cpu: {found[1] if found else device.device_kind}"
    return f"{device.platform}: {device.device_kind}"


def members_for(case: Case, device: Any, stored_steps: int) -> int:
    """Enough to fill an accelerator, but few enough for a peer that stores so many steps."""
    if device.platform == "cpu":
        return case.members
    states = kf.initial_state(case.build(1.0)).cov.shape[-1]
    each = 8 * _MATRICES_IN_A_STEP * stored_steps * states**2
    room = (device.memory_stats() or {}).get("bytes_limit", 2**33) / 2
    return min(2 ** int(math.log2(max(room / each, 1))), _ACCELERATOR_MEMBERS)
