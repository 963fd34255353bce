"""Other libraries and JAX's rarer features inside f and h, against an EKF in plain JAX."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.backend import SOUND_DERIVATIVES
from jaxkf.backend.staging._conversion import Options
from jaxkf.backend.staging._staging import stage
from tests.backend.test_compilation import no_compilation
from tests.backend.test_staging import model_of, predicted

Y = np.array([0.9, 0.8, 0.75, 0.5, 0.3])
DT = 0.25


def model(f, params, mean=(1.0, 0.0), h=lambda x, *_: x[0]):
    eye = np.eye(len(mean))
    return kf.NonlinearModel(f, h, 0.01 * eye, 0.1, kf.Gaussian(mean, eye), params)


def plain_log_likelihood(f, params, start=(1.0, 0.0)):
    def step(belief, y):
        mean, cov = belief
        variance, error = cov[0, 0] + 0.1, y - mean[0]
        gain = cov[0] / variance
        mean, cov = mean + gain * error, cov - variance * jnp.outer(gain, gain)
        slope = jax.jacfwd(f)(mean, None, params, 0)
        belief = f(mean, None, params, 0), slope @ cov @ slope.T + 0.01 * jnp.eye(2)
        return belief, -0.5 * (jnp.log(2 * np.pi * variance) + error**2 / variance)

    return lax.scan(step, (jnp.array(start), jnp.eye(2)), Y)[1].sum()


def pendulum(x, rate):
    return jnp.array([x[1], -rate * jnp.sin(x[0])])


def implicit_euler(x, u, rate, k):
    def residual(new, _):
        return new - x - DT * pendulum(new, rate)

    return optimistix.root_find(residual, optimistix.Newton(1e-12, 1e-12), x).value


def implicit_euler_by_iteration(x, u, rate, k):
    return lax.fori_loop(0, 60, lambda _, new: x + DT * pendulum(new, rate), x)


def linear_system(x, rate):
    return jnp.array([[1, -DT], [DT * rate * jnp.cos(x[0]), 1]])


def by_lineax(x, u, rate, k):
    return lineax.linear_solve(lineax.MatrixLinearOperator(linear_system(x, rate)), x).value


def by_cramer(x, u, rate, k):
    (a, b), (c, d) = linear_system(x, rate)
    return jnp.array([d * x[0] - b * x[1], a * x[1] - c * x[0]]) / (a * d - b * c)


def by_diffrax(x, u, rate, k):
    term = diffrax.ODETerm(lambda t, x, _: rate * jnp.array([x[1], -x[0]]))
    settings = {"adjoint": diffrax.DirectAdjoint(), "max_steps": 16, "throw": False}
    steps = diffrax.PIDController(rtol=1e-7, atol=1e-7)
    solver = diffrax.Tsit5()
    return diffrax.diffeqsolve(
        term, solver, 0, DT, 0.1, x, stepsize_controller=steps, **settings
    ).ys[0]


def by_rotating(x, u, rate, k):
    cos, sin = jnp.cos(rate * DT), jnp.sin(rate * DT)
    return jnp.array([cos * x[0] + sin * x[1], cos * x[1] - sin * x[0]])


@pytest.mark.parametrize(
    ("f", "same"), [(implicit_euler, implicit_euler_by_iteration), (by_lineax, by_cramer)]
)
def test_a_solver_gives_the_likelihood_and_its_gradient(f, same):
    found = jax.jit(jax.value_and_grad(lambda rate: kf.log_likelihood(model(f, rate), Y)))(1.5)
    expected = jax.jit(jax.value_and_grad(lambda rate: plain_log_likelihood(same, rate)))(1.5)
    assert_allclose(found, expected, rtol=1e-9)


def test_a_sweep_takes_functions_that_jax_expands_only_when_it_lowers_them():
    def f(x, u, rate, k):
        return x + jnp.ldexp(pendulum(x, rate), -2)

    rates = np.linspace(1, 2, 2000)  # More than one chunk.
    found = jax.jit(lambda x: kf.sweep(lambda rate: kf.log_likelihood(model(f, rate), Y), x))
    expected = jax.jit(jax.vmap(lambda rate: plain_log_likelihood(f, rate)))
    assert_allclose(found(rates), expected(rates), rtol=1e-9)


def test_a_solver_inside_a_jit_is_compiled_once():
    f = jax.jit(implicit_euler)
    kf.filter(model(f, 1.0), Y)
    with no_compilation():
        found = kf.filter(model(f, 1.5), Y).log_likelihood
    assert_allclose(found, plain_log_likelihood(implicit_euler_by_iteration, 1.5), rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("f", "same"), [(implicit_euler, implicit_euler_by_iteration), (by_diffrax, by_rotating)]
)
def test_a_fit_through_a_solver(f, same):
    fit = kf.fit(lambda p: model(f, p["rate"], (1.0, -0.5)), {"rate": 1.0}, Y)
    assert fit.status.ok

    def score(rate):
        return plain_log_likelihood(same, rate, (1.0, -0.5))

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(score)))(fit.params["rate"])
    assert_allclose(fit.stderr["rate"], (-curvature) ** -0.5, rtol=1e-3)
    assert abs(slope) * fit.stderr["rate"] < 1e-2


@pytest.mark.parametrize("symbolic_zeros", [False, True])
def test_rules_that_branch_without_end_are_traced_only_so_far(symbolic_zeros):
    traces = []

    def product(scale):
        """scale·x·y·z, whose rule calls three new functions."""

        def rule(xs, dxs):
            traces.append(scale)
            moving = [not isinstance(dx, jax.custom_derivatives.SymbolicZero) for dx in dxs]
            slopes = [product(scale + i + 1)(*xs) * scale / (scale + i + 1) for i in range(3)]
            terms = zip(moving, slopes, xs, dxs, strict=True)
            return scale * xs[0] * xs[1] * xs[2], sum(a / x * dx for on, a, x, dx in terms if on)

        function = jax.custom_jvp(lambda x, y, z: scale * x * y * z)
        function.defjvp(rule, symbolic_zeros=symbolic_zeros)
        return function

    cube = stage(lambda x: product(2.0)(x, x, x), 1.0)
    assert len(traces) < 100
    assert_allclose(jax.jit(jax.grad(jax.grad(cube)))(0.5), 6)


def test_a_rule_traced_on_demand_is_mended_and_never_confused():
    def angle_of(sign):
        """Its five arguments have too many patterns of zeros to trace them all."""

        def quaternion(x, *_):
            return Rotation.from_rotvec(x).as_quat()

        def rule(xs, dxs):
            return function(*xs), sign * jax.jvp(quaternion, xs[:1], dxs[:1])[1]

        function = jax.custom_jvp(quaternion)
        function.defjvp(rule, symbolic_zeros=True)
        return lambda x: function(x, 1.0, 1.0, 1.0, 1.0)

    slope = jax.jit(lambda f: jax.jacfwd(f)(jnp.zeros(3)))
    for sign in (1, -1):
        staged = stage(angle_of(sign), np.zeros(3), options=Options(rewrite=SOUND_DERIVATIVES))
        assert_allclose(slope(staged), sign * 0.5 * np.eye(4, 3), atol=1e-12)


def scaled_by_a_rule(table):
    function = jax.custom_jvp(lambda x: table[1] * x)
    function.defjvp(lambda xs, dxs: (function(*xs), table[1] * dxs[0]))
    return function


READERS = {
    "whole": lambda table: lambda x: table[...][1] * x,
    "traced index": lambda table: lambda x: table[jnp.int32(x > 0)] * x,
    "jit": lambda table: jax.jit(lambda x: table[1] * x),
    "loop": lambda table: lambda x: lax.fori_loop(1, 2, lambda i, x: table[i] * x, x),
    "custom_jvp": scaled_by_a_rule,
}


@pytest.mark.parametrize("name", READERS)
def test_f_reads_the_present_value_of_a_ref(name):
    table = jax.new_ref(jnp.array([9.0, 2.0]))
    read = READERS[name](table)
    plant = model_of(lambda x, *_: read(x[0]))
    assert_allclose(predicted(plant), [2, 4])
    table[1] = 3.0
    with no_compilation():
        found = predicted(plant)
    assert_allclose(found, [3, 9])


def test_a_ref_in_params_is_read_under_transformations():
    rate = jax.new_ref(jnp.array(0.5))

    def outcome(gain):
        return predicted(model_of(lambda x, u, p, k: gain * p[...] * x, rate))[1]

    slope = jax.jit(jax.grad(outcome))
    for value in (0.5, 3.0):
        rate[...] = value
        assert_allclose(slope(2.0), 4 * value**2)
        assert_allclose(kf.sweep(outcome, Y), (value * Y) ** 2)


def test_a_write_to_a_ref_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def f(x, *_):
        calls[...] += 1
        return x

    with pytest.raises(TypeError, match=r"writes to a ref.*in the state"):
        predicted(model_of(f))


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [True, False])
def test_the_squared_magnitude_of_no_rotation(x64):
    def outcome(angle_squared):
        def h(x, *_):
            return angle_squared(x)

        def score(mean):
            plant = model(lambda x, *_: x, None, mean, h)
            return kf.update(plant, kf.initial_state(plant), 0.5)[0].mean

        both = jax.jit(lambda mean: (score(mean), jax.jacfwd(score)(mean)))
        return [both(jnp.array(mean)) for mean in ([0.0, 0, 0], [1e-4, 0, 0], [0.3, -0.2, 0.1])]

    with jax.enable_x64(x64):
        found = outcome(lambda x: Rotation.from_rotvec(x).magnitude() ** 2)
        expected = outcome(lambda x: x @ x)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-9 if x64 else 1e-4, atol=1e-12 if x64 else 1e-6)


VANISHING = {
    "product": lambda c, x: c * jnp.log(x),
    "matrix": lambda c, x: (c * np.eye(len(x))) @ jnp.sqrt(x),
    "quotient": lambda c, x: c / jnp.maximum(x, 0),
    "guarded": lambda c, x: jnp.where(x > 0, c * jnp.log(x), 0),
}


@pytest.mark.parametrize("name", VANISHING)
def test_a_zero_does_not_hide_a_nan_in_any_layout(name):
    def f(x, *_):
        return 0.9 * x + VANISHING[name](0.0, x)

    def mean(start):
        plant = model(f, None, start)
        return kf.predict(plant, kf.initial_state(plant)).mean

    for states in (2, 6):
        for start in (-np.ones(states), np.ones(states)):
            assert_allclose(jax.jit(mean)(start), f(start))


def test_a_vanishing_logarithm_gets_one_verdict():
    def score(states):
        def f(x, *_):
            return 0.9 * x + 0.0 * jnp.log(x)

        return kf.log_likelihood(model(f, None, -np.ones(states)), -Y)

    with pytest.warns(kf.StatusWarning):
        assert score(2) == -np.inf
    assert [jax.jit(score, static_argnums=0)(states) for states in (2, 6)] == [-np.inf] * 2
