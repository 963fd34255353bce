"""References that share no code with the library, and random models to run them on."""

import decimal

import jax
import mpmath
import numpy as np
import scipy.linalg
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxkf as kf

TRANSITION = ("F", "B", "G", "Q", "state_offset")
OBSERVATION = ("H", "D", "R", "observation_offset")


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 1 if rank is None else rank))
    return root @ root.T / size


def random_problem(seed, n, m, *, steps=8, varying=False, singular=False, gaps=0.25):
    """A dict of model entries, with y and u. Varying entries have time as their first axis."""
    rng = np.random.default_rng(seed)
    q, p = max(1, n - 1), 2

    def draw():
        F = rng.normal(size=(n, n))
        return {
            "F": 0.95 * F / np.abs(np.linalg.eigvals(F)).max(),
            "B": rng.normal(size=(n, p)),
            "G": rng.normal(size=(n, q)),
            "Q": random_covariance(rng, q, max(1, q - 1) if singular else None),
            "state_offset": rng.normal(size=n),
            "H": rng.normal(size=(m, n)),
            "D": rng.normal(size=(m, p)),
            "R": random_covariance(rng, m, m - 1 if singular else None),
            "observation_offset": rng.normal(size=m),
        }

    entries = draw()
    if varying:
        drawn = [draw() for _ in range(steps)]
        entries = {name: np.stack([one[name] for one in drawn]) for name in entries}
    entries["mean"] = rng.normal(size=n)
    entries["cov"] = random_covariance(rng, n, max(1, n // 2) if singular else None)
    y = 2 * rng.normal(size=(steps, m))
    y[rng.random(y.shape) < gaps] = np.nan
    return entries, y, rng.normal(size=(steps, p))


def _varies(entries):
    return np.ndim(entries["F"]) == 3


def linear_model(entries):
    wrap = kf.PerStep if _varies(entries) else lambda x: x
    fields = {name: wrap(entries[name]) for name in TRANSITION + OBSERVATION}
    return kf.LinearModel(**fields, prior=kf.Gaussian(entries["mean"], entries["cov"]))


def _at(entries, name, k):
    return entries[name][k] if _varies(entries) else entries[name]


def _affine(names):
    def function(x, u, entries, k):
        matrix, input_matrix, offset = (_at(entries, name, k) for name in names)
        return matrix @ x + input_matrix @ u + offset

    return function


_f, _h = _affine(("F", "B", "state_offset")), _affine(("H", "D", "observation_offset"))


def as_nonlinear(entries, additive=True):
    """The same linear system, hidden in functions."""
    model = linear_model(entries)
    params = {name: getattr(model, name) for name in TRANSITION + OBSERVATION}
    params = {name: getattr(value, "values", value) for name, value in params.items()}
    shared = {"h": _h, "Q": model.Q, "R": model.R, "prior": model.prior, "params": params}
    if additive:
        return kf.NonlinearModel(f=_f, G=model.G, **shared)
    return kf.NonlinearModel(
        f=lambda x, u, p, k, w: _f(x, u, p, k) + _at(p, "G", k) @ w, additive=False, **shared
    )


class JointGaussian:
    """All states and readings as one Gaussian vector, conditioned by plain dense algebra."""

    def __init__(self, entries, y, u):
        steps, n = len(y), len(entries["mean"])
        noises = [entries["cov"]] + [_at(entries, name, k) for k in range(steps) for name in "RQ"]
        sources = scipy.linalg.block_diag(*noises)
        pick = np.split(np.eye(len(sources)), np.cumsum([len(c) for c in noises])[:-1])
        for k in range(steps if "cross_cov" in entries else 0):
            shared = pick[2 * k + 2].T @ _at(entries, "cross_cov", k) @ pick[2 * k + 1]
            sources += shared + shared.T
        mean, load = entries["mean"], pick[0]
        states, outputs = [], []
        for k in range(steps):
            F, G, H = (_at(entries, name, k) for name in "FGH")
            states.append((mean, load))
            outputs.append((_h(mean, u[k], entries, k), H @ load + pick[2 * k + 1]))
            mean, load = _f(mean, u[k], entries, k), F @ load + G @ pick[2 * k + 2]
        self.mean, loads = map(np.concatenate, zip(*states, *outputs, strict=True))
        self.cov = loads @ sources @ loads.T
        self.states = np.arange(steps * n).reshape(steps, n)
        self.outputs = steps * n + np.arange(y.size).reshape(y.shape)
        self.y = y

    def given(self, wanted, count):
        """Mean and covariance of the entries `wanted`, given the first `count` readings."""
        seen = ~np.isnan(self.y[:count])
        known = self.outputs[:count][seen]
        gain = np.linalg.solve(self.cov[np.ix_(known, known)], self.cov[np.ix_(known, wanted)]).T
        mean = self.mean[wanted] + gain @ (self.y[:count][seen] - self.mean[known])
        return mean, self.cov[np.ix_(wanted, wanted)] - gain @ self.cov[np.ix_(known, wanted)]

    def log_likelihood(self):
        seen = ~np.isnan(self.y)
        known = self.outputs[seen]
        error, cov = self.y[seen] - self.mean[known], self.cov[np.ix_(known, known)]
        return -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + error @ np.linalg.solve(cov, error))

    def filtered(self):
        rows = []
        for k, (x, y) in enumerate(zip(self.states, self.outputs, strict=True)):
            (mean, cov), n, seen = self.given(np.r_[x, y], k), len(x), ~np.isnan(self.y[k])
            S, gain = cov[n:, n:], np.zeros((n, len(y)))
            gain[:, seen] = np.linalg.solve(S[seen][:, seen], cov[n:, :n][seen]).T
            rows.append(
                (*self.given(x, k + 1), mean[:n], cov[:n, :n], self.y[k] - mean[n:], S, gain)
            )
        names = [
            "mean",
            "cov",
            "predicted_mean",
            "predicted_cov",
            "innovation",
            "innovation_cov",
            "gain",
        ]
        columns = dict(zip(names, map(np.stack, zip(*rows, strict=True)), strict=True))
        return {**columns, "log_likelihood": self.log_likelihood()}


def exact_filter(F, H, Q, R, mean, cov, y):
    """The textbook filter at 60 digits: the last mean and covariance, and the log-likelihood."""
    with mpmath.workdps(60):
        F, H, Q, R, x, P = (
            mpmath.matrix(np.asarray(a, float).tolist()) for a in (F, H, Q, R, mean, cov)
        )
        total = 0
        for k, reading in enumerate(np.asarray(y, float)):
            if k:
                x, P = F * x, F * P * F.T + Q
            if np.isnan(reading).all():
                continue
            S, error = H * P * H.T + R, mpmath.matrix(reading.tolist()) - H * x
            inverse = S**-1
            total -= (
                mpmath.log(mpmath.det(2 * mpmath.pi * S)) + (error.T * inverse * error)[0]
            ) / 2
            gain = P * H.T * inverse
            x, P = x + gain * error, P - gain * S * gain.T
        return np.array(x.tolist(), float)[:, 0], np.array(P.tolist(), float), float(total)


def _decimals(array):
    return np.vectorize(decimal.Decimal, [object])(np.asarray(array, float))


def exact_diffuse(model, y, u=None, smoothed=None):
    """The dense joint Gaussian of the states, at 400 digits, with 1e150 for a diffuse variance.

    Returns the filter's fields, and `smoothed_mean` and `smoothed_cov` for the steps `smoothed`.
    """
    y, n = np.reshape(y, (len(y), -1)), len(model.prior.mean)
    smoothed, rows = range(len(y)) if smoothed is None else smoothed, []

    def at(value, k, default=None):
        if isinstance(value, kf.PerStep):
            return at(jax.tree.map(lambda x: np.asarray(x)[k], value.values), k)
        value = np.diag(value.variances) if isinstance(value, kf.Diagonal) else value
        return _decimals(default if value is None else value)

    def forcing(matrix, offset, k, size):
        known = at(offset, k, np.zeros(size))
        return known if matrix is None else known + at(matrix, k) @ _decimals(np.atleast_1d(u[k]))

    def limit(cov):
        cov = cov.astype(float)
        return np.where(abs(cov) > 1e75, np.copysign(np.inf, cov), cov)

    def extended(mean, cov, load, offset, noise):
        cross = load @ cov[-n:]
        joint = np.block([[cov, cross.T], [cross, cross[:, -n:] @ load.T + noise]])
        return np.concatenate([mean, load @ mean[-n:] + offset]), joint

    with decimal.localcontext(prec=400):
        kappa = decimal.Decimal("1e150")
        diffuse = np.isin(range(n), getattr(model.prior, "only", ()))
        mean, cov = at(model.prior.mean, 0), at(model.prior.cov, 0) + kappa * np.diag(diffuse)
        for k, reading in enumerate(y):
            m, term, scores = len(reading), 0.0, np.full(len(reading), np.nan)
            row = {"predicted_mean": mean[-n:], "predicted_cov": limit(cov[-n:, -n:])}
            offset = forcing(model.D, model.observation_offset, k, m)
            mean, cov = extended(mean, cov, at(model.H, k), offset, at(model.R, k))
            row |= {"predicted_output": mean[-m:], "innovation_cov": limit(cov[-m:, -m:])}
            for i in np.flatnonzero(~np.isnan(reading)):
                error, s = decimal.Decimal(float(reading[i])) - mean[i - m], cov[i - m, i - m]
                if s > 1e-100:
                    gain = cov[i - m] / s
                    mean, cov = mean + gain * error, cov - np.outer(gain, cov[i - m])
                    term -= (np.log(2 * np.pi * float(s / kappa if s > 1e75 else s))) / 2
                    term -= float(error**2 / s) / 2
                    scores[i] = np.nan if s > 1e75 else error / s.sqrt()
            mean, cov = mean[:-m], cov[:-m, :-m]
            row |= {"mean": mean[-n:], "cov": limit(cov[-n:, -n:])}
            rows.append(row | {"step_log_likelihood": term, "standardized_innovation": scores})
            if k + 1 < len(y):
                G, offset = at(model.G, k, np.eye(n)), forcing(model.B, model.state_offset, k, n)
                mean, cov = extended(mean, cov, at(model.F, k), offset, G @ at(model.Q, k) @ G.T)
                kept = np.r_[: len(mean) - (n if k in smoothed else 2 * n), -n:0]
                mean, cov = mean[kept], cov[np.ix_(kept, kept)]
    fields = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    blocks = np.arange(len(smoothed) * n).reshape(-1, n)
    return fields | {
        "log_likelihood": fields["step_log_likelihood"].sum(),
        "smoothed_mean": mean[blocks].astype(float),
        "smoothed_cov": np.array([limit(cov[np.ix_(block, block)]) for block in blocks]),
    }


def unscented_transform(function, mean, cov, alpha, beta, kappa):
    """Van der Merwe's weighted sums: the mean, the covariance and the cross-covariance."""
    n = len(mean)
    spread = alpha**2 * (n + kappa)
    root = np.linalg.cholesky(spread * cov).T
    points = mean + np.concatenate([np.zeros((1, n)), root, -root])
    weights = np.r_[1 - n / spread, np.full(2 * n, 0.5 / spread)]
    values = np.stack([function(point) for point in points])
    centre = weights @ values
    weights[0] += 1 - alpha**2 + beta
    scaled = weights[:, None] * (values - centre)
    return centre, (values - centre).T @ scaled, (points - mean).T @ scaled


def finite_difference(function, x, step=1e-4):
    """The derivative at a scalar x, by the fourth-order central rule."""
    a, b, c, d = (np.asarray(function(x + i * step)) for i in (-2, -1, 1, 2))
    return (a - 8 * b + 8 * c - d) / (12 * step)


def statsmodels_smoother(entries, y, u, vague=None):
    """`vague` marks the states that are diffuse. The others must then be independent."""

    def time_last(name):
        rank = 1 if name.endswith("offset") else 2
        shape = entries[name].shape[-rank:]
        return np.moveaxis(np.broadcast_to(entries[name], (len(y), *shape)), 0, -1).copy()

    n, q = entries["G"].shape[-2:]
    peer = KalmanSmoother(y.shape[1], n, q, tolerance=0)
    peer.bind(y.copy())
    names = {"transition": "F", "design": "H", "selection": "G", "state_cov": "Q", "obs_cov": "R"}
    for theirs, ours in names.items():
        peer[theirs] = time_last(ours)
    peer["state_intercept"] = np.einsum("ijt,tj->it", time_last("B"), u) + time_last("state_offset")
    peer["obs_intercept"] = np.einsum("ijt,tj->it", time_last("D"), u) + time_last(
        "observation_offset"
    )
    if vague is None:
        peer.initialize_known(entries["mean"], entries["cov"])
    else:
        peer.initialization = start = Initialization(n)
        for i in np.flatnonzero(vague):
            start.set(int(i), "diffuse")
        known = np.flatnonzero(~vague)
        for i in known:
            start.set(
                int(i),
                "known",
                constant=entries["mean"][[i]],
                stationary_cov=entries["cov"][[i]][:, [i]],
            )
    return peer.smooth()
