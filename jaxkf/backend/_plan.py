"""How to run a given amount of work on a given platform. The backend's thresholds are here.

No choice changes a result by more than rounding error.
"""

import math
from typing import NamedTuple

import jax

from jaxkf.backend import _jax_0_10 as old_jax

# From this many rows or columns, BLAS and LAPACK beat fused elementwise loops.
LARGE = old_jax.LARGE or 24
# From this many terms, XLA on a CPU hands a sum to a library call that is slower than BLAS.
FUSED_TERMS = 2**12
# With this many terms, a product is fastest written out: one member's least, and a batch's most.
WRITTEN_OUT_TERMS = 2**10, 2**14
# An operation of f or h is written out in scalars up to this size, and this length of an axis.
MAX_LIFTED_ENTRIES, MAX_LIFTED_LENGTH = 32, 12
# The steps of a short block, in which no array has over 512 bytes.
SHORT_BLOCK = 32
# A sweep returns to the host after this many chunks, to share them out and to show progress.
CHUNKS_PER_PIECE = 64


class _Limits(NamedTuple):
    unrolled_products: int = 260  # In one step. Beyond them, scalar code compiles too slowly.
    quick_products: int = 100  # Up to these, it compiles no more slowly than a loop over arrays.
    repaying_steps: float = 1e6  # With more, it takes this many steps in all to repay that.
    settling_steps: int = 256  # With fewer, watching a covariance is not worth its compilation,
    settling_work: float = 1e6  # nor with a smaller steps × states³.
    settling_entries: float = math.inf  # With more in F, a model that can settle is not unrolled.
    matrix_steps: int = 256  # With fewer, the covariance form is not worth its compilation,
    matrix_work: float = 6e8  # nor with a smaller steps × runs × states³,
    matrix_states: int = 5  # nor with fewer states.
    recompute_unrolled: bool = False
    stored_bytes: int = 2**23
    loop_operations: float = math.inf
    cpu_chunk: int = 64  # Long enough to fill vector registers, short enough for the L1 cache.
    cpu_chunk_bytes: int = 2**27
    accelerator_chunk: int = 2**16
    accelerator_chunk_bytes: int = 2**30


LIMITS = _Limits()


class Workload(NamedTuple):
    """What is known of a loop, or of one member of a sweep, before it is compiled."""

    steps: int = 1
    states: int = 0
    outputs: int = 0
    noise_inputs: int = 0
    joined_noises: int = 0  # Measurement noises that an update adds to the state.
    diffuse_states: int = 0
    transition_entries: int = 0  # Of F, those that may not be 0.
    gaps: int = 0  # Steps that are known to lack a reading.
    runs: float = math.inf  # How often the compiled loop will run, if that is known.
    may_unroll: bool = False
    may_settle: bool = False  # The covariance follows one time-invariant recursion.
    may_use_matrices: bool = False  # The method has a covariance form, and the dtype is float64.
    held_bytes: int = 1  # What the loops of a sweep's member store.
    widest_sum: int = 1  # The most terms that they add in one operation.


class Plan(NamedTuple):
    unrolled: bool  # The layout: separate scalars, or JAX arrays.
    settles: bool  # Hold the covariance once it has settled.
    matrix_block: int  # Try the covariance form on blocks of this many steps, or never if 0.
    recomputes: bool  # Reverse mode does each step again, in place of storing what it needs of it.
    stored_bytes: float  # Past this many bytes of carries, it stores √T of them as checkpoints.
    loop_operations: float  # A step of more operations runs in short blocks.
    chunk: int  # How many members of a sweep run together.


def choose_plan(work: Workload, platform: str | None = None) -> Plan:
    """The default platform is JAX's."""
    platform = platform or jax.default_backend()
    limits = LIMITS._replace(**old_jax.limits(platform))

    can_settle = (
        work.may_settle
        and work.steps >= max(limits.settling_steps, limits.settling_work / work.states**3)
        and work.gaps**2 <= work.steps  # With more, it seldom would.
    )
    density = work.transition_entries / max(work.states**2, 1)
    is_quick = _products_in_a_step(work, density) <= limits.quick_products
    unrolled = (
        work.may_unroll
        and _products_in_a_step(work) <= limits.unrolled_products
        and (is_quick or work.steps * work.runs >= limits.repaying_steps)
        and not (can_settle and work.transition_entries > limits.settling_entries)
    )
    tries_matrices = (
        work.may_use_matrices
        and platform == "cpu"  # Elsewhere, each block's verdict would wait for the host.
        and not unrolled
        # It factors S at every step, and P as well if Q is singular.
        and max(limits.matrix_states, work.outputs) <= work.states <= work.noise_inputs
        and work.steps >= limits.matrix_steps
        and work.steps * work.runs * work.states**3 >= limits.matrix_work
    )
    blocks = max(min(work.steps // 64, math.isqrt(work.steps)), 1)
    # Every stored value is a kernel of its own, to compile and to run. That outweighs a second
    # pass, unless the step is scalar code or is in LAPACK's hands. A fit, whose runs are counted,
    # would also store them in all the runs that want no gradient.
    in_fit = work.runs < math.inf
    recomputes = (limits.recompute_unrolled or in_fit) if unrolled else work.states < LARGE

    if platform == "cpu":
        fused = (FUSED_TERMS - 1) // work.widest_sum
        members = min(limits.cpu_chunk, limits.cpu_chunk_bytes // work.held_bytes, fused)
    else:
        members = min(limits.accelerator_chunk, limits.accelerator_chunk_bytes // work.held_bytes)
    return Plan(
        unrolled=unrolled,
        settles=can_settle and not unrolled,
        matrix_block=-(-work.steps // blocks) if tries_matrices else 0,
        recomputes=recomputes,
        stored_bytes=limits.stored_bytes,
        loop_operations=limits.loop_operations,
        chunk=2 ** int(math.log2(max(members, 1))),
    )


def _products_in_a_step(work: Workload, density: float = 1) -> float:
    """Zeros in F, and those that they keep in the covariance, cost nothing."""
    n, m = work.states, work.outputs
    prediction = n * n * (n + work.noise_inputs)
    update = m * (n + work.joined_noises) ** 2
    least_squares = 8 * m * n * n * work.diffuse_states  # They take their scalars as arrays.
    return density * (prediction + update) + 20 * m + least_squares
