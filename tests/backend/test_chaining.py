"""From JAX 0.12.2, a loop over long arrays stays one kernel, as its accesses are chained."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.serialize_executable import serialize
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf.backend import cores, kernel_boundary
from jaxkf.backend.compat._chaining import SPLITS_LOOPS
from jaxkf.backend.compat._whole_loops import with_whole_loops

pytestmark = pytest.mark.skipif(not SPLITS_LOOPS, reason="this XLA does not split them")

STEPS = 20_000


def whole_loops(function, *args):
    """Count the loops that were compiled as one kernel, by the names of the compiled objects."""
    compiled = jax.jit(function).lower(*args).compile()
    return len(set(re.findall(rb"(?:call|while)[\d.]*_kernel", serialize(compiled)[0])))


def many_rows(rows):
    def step(x, row):
        x = jnp.sin(x + row[0]) * row[1]
        return x, [x * k + x.sum() for k in range(1, 9)]

    return lax.scan(step, rows[0][0], rows)[1]


ROWS = tuple(np.random.default_rng(0).normal(size=(2, STEPS, 4)))


def test_chaining_keeps_a_long_loop_whole():
    assert whole_loops(with_whole_loops(many_rows), ROWS) == 1


@pytest.mark.skipif(cores() == 1, reason="XLA splits a loop only for other cores")
def test_xla_still_splits_such_a_loop_by_itself():
    assert whole_loops(many_rows, ROWS) == 0


def test_chaining_copies_no_long_array():
    text = jax.jit(with_whole_loops(many_rows)).lower(ROWS).compile().as_text()
    bodies = re.findall(r"body=%([\w.]+)", text)
    assert bodies
    for body in bodies:
        operations = text.split(f"\n%{body} (")[1].split("\n}")[0]
        assert not re.search(rf"\[{STEPS},4\]\S* copy\(", operations)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint32, np.float16, np.float64])
def test_chaining_moves_each_row_to_its_place(dtype, reverse):
    rows = np.random.default_rng(0).integers(0, 3, (3, STEPS, 8)).astype(dtype)
    rows[0, 0], rows[1, 0] = 0, 1
    if rows.dtype.kind == "f":
        rows[2, ::2] = np.nan

    def delayed(rows):
        first = [x[0 if reverse else -1] for x in rows]
        return lax.scan(lambda last, row: (row, last), first, rows, reverse=reverse)[1]

    chained = jax.jit(with_whole_loops(delayed))
    assert "minimum" in chained.lower(list(rows)).as_text()
    assert_array_equal(chained(list(rows)), np.roll(rows, -1 if reverse else 1, 1))


@pytest.mark.parametrize("shape", [(300, 4), (100, 100), (300, 1000)])
def test_a_loop_with_small_arrays_few_steps_or_long_rows_is_left_alone(shape):
    rows = [np.ones(shape)] * 2
    assert "minimum" not in jax.jit(with_whole_loops(many_rows)).lower(rows).as_text()


def with_many_operations(last):
    table = np.linspace(0, 1, 25).reshape(5, 5)  # A constant, which the loop reads from outside.

    def step(x, row):
        for k in range(90):
            x = jnp.sin(x * table + k).mean(0)[None, :] * table + row[0][0] * row[1][1]
        return last(x), None

    return lambda rows: lax.scan(step, table, rows)[0]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("last", "loops"),
    [(jnp.cos, 1), (lambda x: jnp.cos(jnp.kron(x, x) @ jnp.kron(x, x))[:5, :5], 0), (jnp.sort, 0)],
    ids=["plain", "blas", "sort"],
)
def test_a_loop_of_many_operations_is_whole_unless_it_calls_a_library(last, loops):
    run, rows = with_many_operations(last), [x.reshape(500, -1) for x in ROWS]
    assert whole_loops(with_whole_loops(run), rows) == loops
    assert_allclose(jax.jit(with_whole_loops(run))(rows), jax.jit(run)(rows), atol=1e-9)


def test_an_exported_loop_is_left_alone_as_another_xla_may_compile_it():
    exported = jax.export.export(jax.jit(with_whole_loops(many_rows)))(ROWS)
    assert "minimum" not in exported.mlir_module()


def pendulum(q):
    def f(x, *_):
        return x + 0.1 * jnp.array([x[1], -jnp.sin(x[0]) - x[1]])

    return kf.NonlinearModel(
        f, lambda x, *_: x[:1], q * jnp.eye(2), 1, kf.Gaussian([0, 0], np.eye(2))
    )


def test_a_long_filter_and_both_passes_of_its_gradient_are_whole():
    y = ROWS[0][:, 0]

    def score(q):
        return kf.log_likelihood(pendulum(q), y)

    assert whole_loops(lambda q: kf.filter(pendulum(q), y), 0.5) >= 1
    assert whole_loops(jax.grad(score), 0.5) >= 2
    assert_allclose(jax.grad(score)(0.5), (score(0.5001) - score(0.4999)) / 2e-4, rtol=1e-6)


def test_a_kernel_boundary_keeps_the_loop_around_it_apart():
    def looped(through):
        return lambda x: lax.fori_loop(0, 50, lambda _, x: through(jnp.sin(x)), x)

    assert whole_loops(looped(lambda x: x), 0.5) == 1
    assert whole_loops(looped(kernel_boundary), 0.5) == 0
