"""A workaround for JAX from 0.12.2.

On a CPU it runs a loop that fills two arrays of about 128 KiB one operation at a time, up to 100
times more slowly. So a loop is cut into blocks before its rows take that much.
"""

from typing import Any

import jax

PLAN_LIMITS: dict[str, Any] = {"kernel_bytes": 2**17} if jax.__version_info__ >= (0, 12, 2) else {}
