"""All that concerns JAX and XLA. Internal: only `sweeping` imports names not listed here."""

# ruff: noqa: F401
from jaxkf.backend import _ops as ops
from jaxkf.backend._calling import check_signature, explaining
from jaxkf.backend._driver import chosen_form, compiled, current_driver, driving, on_factors
from jaxkf.backend._flow import Host, Traced, flow_for, forward_mode_only
from jaxkf.backend._ops import Tensor, matmul, outer, symmetric_product, unless_needless
from jaxkf.backend._placement import cores, divided_among, is_placed, undivided, where_it_lies
from jaxkf.backend._plan import LOOPED_STAGES, RUNS_IN_A_SEARCH, Plan, Workload, choose_plan
from jaxkf.backend._platforms import copier_for_members, with_kept_trace
from jaxkf.backend._pytree import (
    assign,
    evolve,
    private,
    pytree,
    register_attributes,
    static,
    transient,
)
from jaxkf.backend._scan import scan, scan_backwards, scan_blocks, scan_up_to, stored, traced_once
from jaxkf.backend._svd import singular_values
from jaxkf.backend._tangents import attach, attach_revising, with_value
from jaxkf.backend._tracing import (
    blank_like,
    cast,
    in_any_member,
    in_float64,
    is_batched,
    is_concrete,
    is_staging,
    is_transforming,
    numpy_for,
    on_derivative,
    own_jit,
    to_jax,
)
from jaxkf.backend._triangular import eliminate, orthogonalize, solve_unit_lower, triangular_factor
from jaxkf.backend.compat import _jax_0_10 as old_jax
from jaxkf.backend.compat._whole_loops import kernel_boundary
from jaxkf.backend.staging._conversion import Options
from jaxkf.backend.staging._fingerprint import Derivatives
from jaxkf.backend.staging._inspection import (
    enters_scope,
    entries_read,
    known_value,
    overrun_in,
    reads_arguments,
)
from jaxkf.backend.staging._rewrites import SOUND_DERIVATIVES
from jaxkf.backend.staging._staging import Staged, may_be_differentiated, stage
from jaxkf.backend.unrolled._lifting import lift
