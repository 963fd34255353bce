"""Before JAX 0.12, small loops are marked as kernels. XLA does not check the mark."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.backend import old_jax
from jaxkf.backend.compat import _outlining
from jaxkf.backend.compat._whole_loops import with_whole_loops

pytestmark = [
    pytest.mark.skipif(not old_jax.HAS_SLOW_LOOPS, reason="XLA finds these loops by itself"),
    pytest.mark.optimized,
]

MARK = "xla_cpu_small_call"
START = np.array([0.3, 0.6, 0.45, 0.8])
TRANSFORMS = {
    "value": lambda f: f,
    "grad": jax.grad,
    "hessian": jax.hessian,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, x / 2])),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, x / 2])).sum()),
}


def looped(step, steps=5):
    def run(x):
        return lax.scan(lambda x, _: (step(x), x), x, length=steps)[1].sum()

    return run


def check(function, *args, marked, transform=lambda f: f):
    """Compare with plain JAX, and return the marked program's text."""
    lowered = jax.jit(transform(with_whole_loops(function))).lower(*args)
    assert (MARK in lowered.as_text()) == marked
    expected = jax.jit(transform(function))(*args)
    assert_allclose(lowered.compile()(*args), expected, rtol=500 * np.finfo(expected.dtype).eps)
    return lowered.as_text()


def every_plain_operation(x):
    whole = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    smooth = [jnp.abs, jnp.cos, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.negative, jnp.sin]
    smooth += [jnp.sqrt, jnp.square, jnp.tan, jnp.tanh, lax.rsqrt]
    stepped = [jnp.ceil, jnp.floor, jnp.sign, jnp.round, lax.round]
    binary = [jnp.arctan2, jnp.maximum, jnp.minimum, lax.pow, lax.rem, jnp.divide, jnp.subtract]
    terms = [f(x) for f in smooth + stepped] + [f(x, x[::-1] + 0.01) for f in binary]
    terms += [
        lax.clamp(x.dtype.type(0.4), x, x.dtype.type(0.7)),
        jnp.where((jnp.isfinite(x) & (whole > 0)) ^ (~(x > 0.5) | (x > 0.7)), x, 0),
        jnp.pad(x[1:], (0, 1)) + jnp.arange(4),
        x.reshape(2, 2).T.ravel(),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, [(x[0] > 0.5) * 1], [2]), [1]),
        lax.cond(x[1] > 0.5, lambda: 2 * x, lambda: x * x),
        lax.optimization_barrier(x),
        lax.reduce_precision(x, 8, 23),
    ]
    return 0.5 + 0.4 * jnp.sin(jnp.stack(terms).sum(0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kernel_can_hold_each_operation_that_is_allowed(dtype):
    text = check(looped(every_plain_operation, steps=2), START.astype(dtype), marked=True)
    assert not [name for name in _outlining._PLAIN if f".{name} " not in text.replace("(", " ")]


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_loops_become_kernels_under_each_transformation(transform):
    check(looped(lambda x: jnp.sin(x) * x.sum()), START, marked=True, transform=transform)


def test_a_loop_may_have_constant_and_unused_operands():
    table = np.linspace(0, 1, 100_000)

    def run(x):
        def step(carry, row):
            return (0.5 * carry[0] + row, carry[1], jnp.cos(carry[2])), None

        return lax.scan(step, (1.0, x, x), table)[0][0]

    check(run, START, marked=True)


def test_the_largest_reduction_that_is_allowed():
    x = np.linspace(0, 1, _outlining._MAX_ENTRIES, dtype=np.float32)
    check(looped(lambda x: x / jnp.sum(x * x)), x, marked=True)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: jnp.linalg.cholesky(jnp.diag(x) + 1)[-1],
        lambda x: jnp.outer(x, x) @ x,
        lambda x: x.at[jnp.array([0, 0, 2])].add(x[1:]),
        jnp.sort,
        lambda x: jnp.fft.fft(x).real,
        lambda x: jnp.sin(x[None] * np.ones((2**12, 1))).mean(0),
        lambda x: jax.pure_callback(np.cos, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    ],
    ids=["lapack", "blas", "scatter", "sort", "fft", "large", "callback"],
)
def test_a_loop_that_calls_a_library_is_left_alone(step):
    check(looped(step), START, marked=False)


def test_a_small_loop_inside_such_a_loop_is_still_a_kernel():
    check(looped(lambda x: jnp.sort(x * looped(jnp.cos)(x) / 10)), START, marked=True)


def score(q):
    model = kf.LinearModel(0.9, 1, q, 1, kf.Gaussian(0, 1))
    return kf.log_likelihood(model, np.array([0.5, 1.0, np.nan, 0.2]))


def test_the_filter_is_marked_unless_another_xla_may_compile_it():
    for function in map(jax.jit, (score, jax.grad(score))):
        assert MARK in function.lower(0.5).as_text()
        assert MARK not in jax.export.export(function)(0.5).mlir_module()


def test_a_loop_of_the_user_is_left_alone():
    def marks(function):
        return jax.jit(function).lower(0.5).as_text().count(MARK)

    assert marks(lambda q: score(looped(jnp.cos)(q))) == marks(score)


WITHOUT_FLAGS = """
import jax
jax.config.update("jax_enable_x64", True)
from tests.backend import test_outlining as tests
tests.test_a_kernel_can_hold_each_operation_that_is_allowed("float64")
tests.test_a_loop_may_have_constant_and_unused_operands()
tests.test_the_largest_reduction_that_is_allowed()
"""


def test_kernels_compile_without_configure_cpu():
    subprocess.run(
        [sys.executable, "-c", WITHOUT_FLAGS],
        env=os.environ | {"XLA_FLAGS": ""},
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=300,
    )
