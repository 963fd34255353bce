"""`Method`, the public base of all filters."""

import abc
from collections.abc import Callable
from typing import Any

import jax

from jaxkf.backend import register_attributes


class Method(abc.ABC):
    """A Gaussian filter, defined by how it makes f and h linear. Subclass it to write your own.

        fn(x) ≈ value + slope (x − mean) + e,    e ~ N(0, error_cov)

    The Kalman filter then runs with F or H = slope, and with `error_cov` added to Q or R. Gaps,
    smoothing, outliers, gradients, fits and sweeps come with that. An instance is a pytree, whose
    leaves are its float and array attributes.

    Args:
        outliers: A `Gate` or a `StudentT`. By default every reading is taken at its word.

    Example:
        >>> class Extended(kf.Method):
        ...     def linearize(self, fn, mean, cov):
        ...         return fn(mean), jax.jacfwd(fn)(mean), None
        >>> model = kf.NonlinearModel(
        ...     f=lambda x, u, p, k: x, h=lambda x, u, p, k: x**2, Q=0, R=4, prior=kf.Gaussian(1, 1)
        ... )
        >>> kf.filter(model, [3.0], method=Extended()).mean.tolist()
        [[1.5]]
    """

    outliers: Any = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        register_attributes(cls)  # Only now, as a decorator may have registered it in its own way.
        return super().__new__(cls)

    def __init__(self, *, outliers: Any = None) -> None:
        if outliers is not None:
            self.outliers = outliers

    @abc.abstractmethod
    def linearize(
        self, fn: Callable[[jax.Array], jax.Array], mean: jax.Array, cov: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """Approximate `fn` around the belief N(mean, cov). It is traced, like f and h.

        Args:
            fn: The f or h of this step, as a function from shape (n,) to (m,). If the noise w is
                not additive, f takes [x; w], and the belief is about both.
            mean: Shape (n,).
            cov: Shape (n, n). It is singular if the model makes it so.

        Returns:
            `value`, of shape (m,), `slope`, of shape (m, n), and `error_cov`, of shape (m, m) or
            None for no error.
        """
