"""Each library in its fastest form that gives the same likelihood, on jaxkf's timeline.

A contender takes a case and its plain matrices. It returns a function of (q, y, u) that gives
the log-likelihood with the filtered means and covariances, or None if it cannot run the case.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.cases import Case

Runner = Callable[..., tuple[Any, Any]]
Plain = dict[str, Any]


def jaxkf(case: Case, _: Plain) -> Runner:
    method = getattr(kf, case.method)()

    def run(q: Any, y: Any, u: Any, history: bool) -> tuple[Any, Any]:
        if not history:
            return kf.log_likelihood(case.build(q), y, u, method=method), None
        result = kf.filter(case.build(q), y, u, method=method)
        return result.log_likelihood, (result.mean, result.cov)

    return run


def dynamax(case: Case, m: Plain) -> Runner | None:
    from dynamax import nonlinear_gaussian_ssm as nonlinear
    from dynamax.linear_gaussian_ssm import inference as linear

    if case.gaps:
        return None
    f, h = case.functions()

    def run(q: Any, y: Any, u: Any, history: bool) -> tuple[Any, Any]:
        mean, cov, Q, R = map(jnp.asarray, (m["mean"], m["cov"], q * m["Q"], m["R"]))
        if case.method == "KF":
            u = jnp.zeros((len(y), 0), y.dtype) if u is None else jnp.roll(u, 1, 0)
            B = jnp.zeros((len(mean), 0), y.dtype) if m["B"] is None else jnp.asarray(m["B"])
            D = jnp.zeros((len(R), B.shape[1]), y.dtype)
            F = jnp.asarray(m["F"])
            H = jnp.asarray(m["H"])
            params = linear.make_lgssm_params(mean, cov, F, Q, H, R, 0 * mean, B, 0 * R[0], D)
            result = linear.lgssm_filter(params, y, u)
        elif case.method == "EKF":
            result = nonlinear.extended_kalman_filter(
                nonlinear.ParamsNLGSSM(mean, cov, f, Q, h, R), y
            )
        else:
            params = nonlinear.ParamsNLGSSM(mean, cov, f, Q, h, R)
            result = nonlinear.unscented_kalman_filter(
                params, y, nonlinear.UKFHyperParams(1.0, 2, 0)
            )
        return jnp.ravel(result.marginal_loglik)[-1], (
            result.filtered_means,
            result.filtered_covariances,
        )

    return run


def cuthbert(case: Case, m: Plain) -> Runner | None:
    """Its prior lies one step before y[0], so its first transition is made the identity."""
    import cuthbert
    from cuthbert.gaussian import kalman, moments

    if case.method == "UKF" or case.gaps:
        return None
    f, h = case.functions()
    n, dtype = len(m["mean"]), m["mean"].dtype
    root = np.pad(m["root"], ((0, 0), (0, n - m["root"].shape[1])))
    m = {name: None if x is None else jnp.asarray(x) for name, x in m.items()}
    noise, none = jnp.linalg.cholesky(m["R"]), jnp.zeros(len(m["R"]), dtype)

    def run(q: Any, y: Any, u: Any, history: bool) -> tuple[Any, Any]:
        def dynamics(row: Any) -> tuple[Any, Any, Any]:
            first, push, _ = row
            return (
                jnp.where(first, np.eye(n, dtype=dtype), m["F"]),
                push,
                jnp.where(first, 0, jnp.sqrt(q) * root),
            )

        def moved(state: Any, row: Any) -> tuple[Any, Any]:
            spread = jnp.where(row[0], 0, jnp.sqrt(q) * root)
            return lambda x: (jnp.where(row[0], x, f(x)), spread), state.mean

        # Its likelihood is NaN for a singular prior.
        start = jnp.asarray(m["mean"]), jnp.sqrt(m["cov"] + 1e-30 * jnp.eye(n, dtype=dtype))
        if case.method == "KF":
            made = kalman.build_filter(*start, dynamics, lambda row: (m["H"], none, noise, row[2]))
        else:
            made = moments.build_filter(
                *start, moved, lambda s, row: (lambda x: (h(x), noise), s.mean, row[2])
            )
        push = (
            jnp.zeros((len(y), n), dtype)
            if u is None
            else (jnp.roll(u, 1, 0) @ m["B"].T).at[0].set(0)
        )
        states = cuthbert.filter(made, (jnp.arange(len(y)) == 0, push, y), made.init_prepare())
        return states.log_normalizing_constant[-1], (states.mean, states.chol_cov)

    return run


def statsmodels(case: Case, m: Plain) -> Runner | None:
    """With its default shortcut, which freezes the covariance once that has converged."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    def bound_to(y: np.ndarray) -> Any:
        peer = KalmanFilter(y.shape[1], len(m["mean"]))
        peer.bind(np.ascontiguousarray(y))
        return peer

    return _compiled_peer(case, m, bound_to)


def ssfortran(case: Case, m: Plain) -> Runner | None:
    """It too freezes the covariance once that has converged."""
    from ssfortran import Representation

    return _compiled_peer(case, m, lambda y: Representation(y, len(m["mean"])))


def _compiled_peer(case: Case, m: Plain, bound_to: Callable[[np.ndarray], Any]) -> Runner | None:
    """For a library with statsmodels' names."""
    if case.method != "KF":
        return None
    n, bound = len(m["mean"]), {}

    def run(q: Any, y: Any, u: Any, history: bool) -> tuple[Any, Any]:
        if len(y) not in bound:
            bound[len(y)] = peer = bound_to(y)
            peer["design"], peer["obs_cov"] = m["H"], m["R"]
            peer["transition"], peer["selection"] = m["F"], np.eye(n)
            peer.initialize_known(m["mean"], m["cov"])
            if u is not None:
                peer["state_intercept"] = m["B"] @ u.T
        peer = bound[len(y)]
        peer["state_cov"] = q * m["Q"]
        if not history:
            return peer.loglike(), None
        result = peer.filter()
        return result.llf, (result.filtered_state, result.filtered_state_cov)

    return run


def filterpy(case: Case, m: Plain) -> Runner | None:
    from filterpy.kalman import KalmanFilter

    if case.method != "KF" or case.gaps:
        return None

    def run(q: Any, y: Any, u: Any, history: bool) -> tuple[Any, Any]:
        peer, total, rows = KalmanFilter(len(m["mean"]), y.shape[1]), 0.0, []
        peer.x, peer.P, peer.Q = m["mean"].copy(), m["cov"].copy(), q * m["Q"]
        peer.F, peer.B, peer.H, peer.R = m["F"], m["B"], m["H"], m["R"]
        for k, reading in enumerate(y):
            peer.update(reading)  # Its own log_likelihood goes through SciPy, and is slower.
            total -= 0.5 * (np.linalg.slogdet(2 * np.pi * peer.S)[1] + peer.y @ peer.SI @ peer.y)
            rows.append((peer.x, peer.P))
            peer.predict(None if u is None else u[k])
        return total, rows

    return run


def simdkalman(case: Case, m: Plain) -> Runner | None:
    """Its vectorised primitives, which take a batch of q. They leave out log 2π."""
    from simdkalman import primitives

    if case.method != "KF" or case.gaps:
        return None

    def run(q: Any, y: Any, u: Any, history: bool) -> tuple[Any, Any]:
        Q, rows = np.reshape(q, (-1, 1, 1)) * m["Q"], []
        mean, cov = (np.repeat(x[None], len(Q), 0) for x in (m["mean"][:, None], m["cov"]))
        total = -0.5 * y.size * np.log(2 * np.pi)
        for k, reading in enumerate(y):
            mean, cov, _, term = primitives._update(
                mean, cov, m["H"][None], m["R"][None], reading[None, :, None], log_likelihood=True
            )
            total = total + term
            rows += [(mean, cov)] * history
            mean, cov = primitives.predict(mean, cov, m["F"], Q)
            mean = mean if u is None else mean + (m["B"] @ u[k])[:, None]
        return np.reshape(total, np.shape(q)), rows

    return run


IN_JAX = {"jaxkf": jaxkf, "dynamax": dynamax, "cuthbert": cuthbert}
IN_NUMPY = {peer.__name__: peer for peer in (ssfortran, statsmodels, filterpy, simdkalman)}
