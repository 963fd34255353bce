"""Compile for an H100 on a machine with no GPU, and count what the program would do. Nothing runs.

It needs the `cuda-compiler` extra, and JAX_PLATFORMS=cpu.
"""

import collections
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

_DESCRIPTION = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84929347584 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", re.S | re.M)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)")
_LIBRARY_CALLS = ("custom-call", "cholesky", "triangular-solve")
_KERNELS = ("fusion", "fusion-start", "copy", "copy-start", "sort", *_LIBRARY_CALLS)


@functools.cache
def devices(count: int = 1) -> list[Any]:
    """They exist only to compile for."""
    shape = f"1x1x{count}"
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=_DESCRIPTION, topology=shape
    ).devices


def compiled(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Any:
    """For float32 arguments of these shapes."""
    where = jax.sharding.make_single_device_sharding(devices()[0])  # type: ignore[attr-defined]
    arguments = [jax.ShapeDtypeStruct(shape, "float32", sharding=where) for shape in shapes]
    options: Any = {"xla_gpu_autotune_level": 0}  # Tuning would have to run kernels.
    return jax.jit(function).lower(*arguments).compile(options)


def counts(program: Any) -> collections.Counter[str]:
    """What one call adds up to, taking the longer side of each branch.

    `kernels` are launches and copies, of which `library_calls` go to cuSOLVER or cuBLAS.
    `host_waits` are branches and loop tests. `bytes` are those of the kernels' operands and
    results, each counted whole, even if a kernel touches only a slice.
    """
    text = program.as_text()
    bodies = dict(_COMPUTATION.findall(text))

    @functools.cache
    def count(name: str) -> collections.Counter[str]:
        total, sizes = collections.Counter[str](), {}
        for found in filter(None, map(_INSTRUCTION.match, bodies[name].splitlines())):
            result, shape, operation, operands, rest = found.groups()
            sizes[result] = _bytes(shape)
            if operation in _KERNELS:
                moved = sum(sizes[x] for x in {result, *_names(operands)})
                total.update(kernels=1, library_calls=int(operation in _LIBRARY_CALLS), bytes=moved)
            elif operation == "while":
                trips = re.search(r'known_trip_count"?:\{"?n"?:"?(\d+)', rest)
                body = count(_names(rest.partition("body=")[2])[0])
                total.update({key: n * int(trips[1] if trips else 1) for key, n in body.items()})
                total.update(host_waits=int(not trips))
            elif operation in ("conditional", "call"):
                branches = [count(x) for x in _names(rest) if x in bodies]
                total.update(max(branches, key=lambda branch: branch["kernels"]))
                total.update(host_waits=int(operation == "conditional"))
        return total

    return count(_names(text.partition("\nENTRY ")[2][:200])[0])


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.\-]+)", text)


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in arrays
    )
