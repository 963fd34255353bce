"""How to run a given amount of work on a given platform. The backend's thresholds are here.

No choice changes a result by more than rounding error.
"""

import math
from typing import NamedTuple

import jax

from jaxkf.backend._driver import chosen_form, current_driver
from jaxkf.backend._platforms import current_target
from jaxkf.backend.compat import _jax_0_10 as old_jax

# From this many rows or columns, BLAS and LAPACK beat fused elementwise loops.
LARGE = old_jax.LARGE or 24
# From this many, an accelerator's batched QR takes fewer launches and bytes than such loops.
ACCELERATOR_LARGE = 5
# From this many terms, XLA on a CPU hands a sum to a library call that is slower than BLAS.
FUSED_TERMS = 2**12
# From there up to this many, a product is fastest written out.
WRITTEN_OUT_TERMS = 2**14
# An operation of f or h is written out in scalars up to this size, and this length of an axis.
MAX_LIFTED_ENTRIES, MAX_LIFTED_LENGTH = 32, 12
# From this many states, a Runge–Kutta step compiles and runs faster as a loop over its stages.
LOOPED_STAGES = 6
# A sweep returns to the host, to share out its chunks and to show progress, at most this often.
MAX_PIECES = 1000
# A search evaluates its loss about this often.
RUNS_IN_A_SEARCH = 500


class _Limits(NamedTuple):
    unrolled_products: int = 260  # In one step. Beyond them, scalar code compiles too slowly.
    unrolled_noises: int = 6  # So does the factoring of a larger Q, as that of many substeps.
    quick_products: int = 100  # Up to these, it compiles no more slowly than a loop over arrays.
    repaying_steps: float = 1e6  # With more, it takes this many steps in all to repay that.
    settling_steps: int = 256  # With fewer, watching a covariance is not worth its compilation,
    settling_work: float = 1e6  # nor with a smaller steps × states³.
    settling_entries: float = math.inf  # With more in F, a model that can settle is not unrolled.
    matrix_work: float = 1e6  # With less steps × runs × states³, a matrix is not worth the risk,
    both_forms_work: float = 1e9  # nor with less than this a program that also holds factors.
    matrix_outputs: int = 2  # For each state. With more, factors are quicker than inverting S.
    stored_bytes: int = 2**23
    cpu_chunk: int = 64  # Long enough to fill vector registers, short enough for the L1 cache.
    least_cpu_chunk: int = 16  # A smaller batch gains little, and compiles twice as long.
    cpu_chunk_bytes: int = 2**29
    cpu_piece: int = 64  # In chunks,
    cpu_piece_work: int = 2**32  # unless they have more work than this, which takes about a second.
    accelerator_chunk: int = 2**16
    accelerator_chunk_bytes: int = 2**31
    accelerator_stored_bytes: int = 2**12
    fused_steps: int = 8  # An accelerator's kernel holds at most this many steps of scalar code,
    fused_operations: int = 6400  # and this many operations,
    fused_with_derivatives: int = 3200  # or this many, which keeps compilation to seconds.
    written_out_rows: int = 12  # Up to these, it has no loops inside a step.


LIMITS = _Limits(**old_jax.PLAN_LIMITS)


class Workload(NamedTuple):
    """What is known of a loop before it is compiled."""

    steps: int = 1
    states: int = 0
    outputs: int = 0
    noise_inputs: int = 0
    joined_noises: int = 0  # Measurement noises that an update adds to the state.
    diffuse_states: int = 0
    solves_at_end: bool = False  # For them: once, and not at every step.
    transition_entries: int = 0  # Of F, those that may not be 0.
    gaps: int = 0  # Steps that are known to lack a reading.
    may_unroll: bool = False
    is_curved: bool = False  # The derivatives of a manifold's maps are long in scalars.
    may_settle: bool = False  # The covariance follows one time-invariant recursion.
    may_use_matrix: bool = False  # The method can carry its covariance as one.
    needs_factors: bool = False  # A matrix would plainly refuse the run.


class Plan(NamedTuple):
    unrolled: bool  # The layout: separate scalars, or JAX arrays.
    settles: bool  # Hold the covariance once it has settled.
    tries_matrix: bool  # Carry the covariance as a matrix, unless that refuses.
    recomputes: bool  # Reverse mode does each step again, in place of storing what it needs of it.
    stored_bytes: float  # Past this many bytes of carries, it stores √T of them as checkpoints.
    fused_operations: int = 0  # As many steps as have that many operations run as one.
    packs: bool = False  # Reverse mode stores one array for all those steps.

    def for_target(self) -> "Plan":
        """Adapt the plan to the platform for which the loop is now being traced."""
        target = current_target()
        if target.platform == "cpu":
            return self
        fused = LIMITS.fused_with_derivatives if target.differentiated else LIMITS.fused_operations
        checkpoints = target.differentiated and self.stored_bytes < math.inf
        return self._replace(
            settles=False,  # Each block's verdict would wait for the host.
            tries_matrix=False,  # It takes more launches and bytes than batched QR.
            recomputes=True,  # Memory is dearer than arithmetic.
            stored_bytes=LIMITS.accelerator_stored_bytes if checkpoints else math.inf,
            packs=checkpoints,
            fused_operations=fused,
        )

    def without_blocks(self) -> "Plan":
        """Return the plan for a loop that must take its steps in one run, however many."""
        return self._replace(stored_bytes=math.inf)

    def fused_steps(self, operations: int) -> int:
        """Return how many steps of scalar code, each of that many operations, run as one."""
        return max(min(self.fused_operations // max(operations, 1), LIMITS.fused_steps), 1)


def choose_plan(work: Workload) -> Plan:
    """Choose the plan for a CPU. `Plan.for_target` changes it for an accelerator."""
    driver, form = current_driver(), chosen_form.value
    steps = work.steps * driver.runs
    has_matrix = work.may_use_matrix and jax.default_backend() in ("cpu", "gpu")  # With float64.
    can_settle = (
        work.may_settle
        and work.steps >= max(LIMITS.settling_steps, LIMITS.settling_work / work.states**3)
        and work.gaps**2 <= work.steps  # With more, it seldom would.
    )
    density = work.transition_entries / max(work.states**2, 1)
    is_quick = _products_in_a_step(work, density) <= LIMITS.quick_products and not work.is_curved
    unrolled = (
        work.may_unroll
        and not (has_matrix and form == "matrix")
        and _products_in_a_step(work) <= LIMITS.unrolled_products
        and work.noise_inputs <= LIMITS.unrolled_noises
        and (is_quick or steps >= LIMITS.repaying_steps)
        and not (can_settle and work.transition_entries > LIMITS.settling_entries)
    )
    least_work = LIMITS.matrix_work if driver.retries else LIMITS.both_forms_work
    matrix_pays = (
        not (unrolled or work.needs_factors)
        and work.outputs <= LIMITS.matrix_outputs * work.states
        and steps * work.states**3 >= least_work
    )
    return Plan(
        unrolled=unrolled,
        settles=can_settle and not unrolled,
        tries_matrix=has_matrix and (matrix_pays if form == "auto" else form == "matrix"),
        # Every stored value is a kernel of its own, to compile and to run. That outweighs a second
        # pass, unless the step is in LAPACK's hands.
        recomputes=work.states < LARGE,
        stored_bytes=LIMITS.stored_bytes,
    )


def inner_unroll(rows: int) -> bool:
    """Tell whether to write out a loop over a matrix's rows, so that an accelerator can fuse it."""
    return current_target().platform != "cpu" and rows <= LIMITS.written_out_rows


class SweepPlan(NamedTuple):
    chunk: int  # The most members that run together,
    chunk_bytes: int  # and the memory that they may take.


def plan_sweep(platform: str, widest_sum: int = 1, uneven: bool = False) -> SweepPlan:
    """Size a sweep's chunks. `widest_sum` is the most terms that a member's loops add at once.

    On a CPU, members that take `uneven` times lose more by waiting than they gain from a batch.
    """
    if platform != "cpu":
        return SweepPlan(LIMITS.accelerator_chunk, LIMITS.accelerator_chunk_bytes)
    members = min(LIMITS.cpu_chunk, FUSED_TERMS // 2 // widest_sum)
    members = 1 if uneven or members < LIMITS.least_cpu_chunk else members
    return SweepPlan(2 ** int(math.log2(members)), LIMITS.cpu_chunk_bytes)


def chunks_in_a_piece(platform: str, work: int, uneven: bool) -> int:
    """Choose how many chunks of that `work` run between returns to the host, which hears Ctrl-C."""
    if platform != "cpu":
        return 1
    work *= RUNS_IN_A_SEARCH if uneven else 1
    return max(min(LIMITS.cpu_piece_work // max(work, 1), LIMITS.cpu_piece), 1)


def _products_in_a_step(work: Workload, density: float = 1) -> float:
    """Count a step's products. Zeros in F, and those they keep in the covariance, cost nothing."""
    n, m = work.states, work.outputs
    prediction = n * n * (n + work.noise_inputs)
    update = m * (n + work.joined_noises) ** 2
    if work.solves_at_end:
        return density * (prediction + update + (n + m) * n * work.diffuse_states) + 20 * m
    least_squares = 8 * m * n * n * work.diffuse_states  # They take their scalars as arrays.
    return density * (prediction + update) + 20 * m + least_squares
