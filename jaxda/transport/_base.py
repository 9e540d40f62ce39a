"""What the transport solvers share: their interface and their cost."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxda import checks
from jaxda.numerics.arrays import center, matmul, safe_divide
from jaxda.pytree import Module


class Transport(Module):
    """A solver that couples weighted members with the same members, equally weighted."""

    @abc.abstractmethod
    def __call__(self, points: Array, log_weights: Array) -> tuple[Array, Array]:
        """Find the coupling of least squared distance.

        Args:
            points: The members' coordinates, `(N, m)`.
            log_weights: Normalized log-weights, `(N,)`; `-inf` is allowed.

        Returns:
            The plan, `(N, N)`, whose rows sum to the weights and whose columns sum to `1 / N`,
            and an int32 scalar of `Status` flags. Input that is not finite gives a plan of NaN.
        """


def as_problem(points: Array, log_weights: Array) -> tuple[Array, Array]:
    """Both as arrays of one floating dtype, with their shapes and their size checked."""
    points, log_weights = jnp.asarray(points), jnp.asarray(log_weights)
    if points.ndim != 2 or 0 in points.shape or log_weights.shape != points.shape[:1]:
        raise ValueError(
            "points must have shape (N, m) and log_weights (N,), "
            f"got {points.shape} and {log_weights.shape}"
        )
    checks.matrix_fits(
        "The transport plan", len(points), "Use fewer members, or Bootstrap, which is linear in N."
    )
    dtype = jnp.result_type(points, 1.0)
    return points.astype(dtype), log_weights.astype(dtype)


def standardize(points: Array) -> Array:
    """The points, centered and scaled so that the mean squared distance of two is 1, or is 0."""
    anomalies = center(points)[1]
    # Dividing by the largest entry first keeps the squares within the range of float32.
    anomalies = safe_divide(anomalies, jnp.abs(jax.lax.stop_gradient(anomalies)).max())
    mean_cost = 2 * jnp.sum(anomalies**2) / len(points)
    return anomalies * jax.lax.rsqrt(jnp.where(mean_cost == 0, 1, mean_cost))


def squared_distances(points: Array) -> Array:
    """All squared distances between centered points, `(N, N)`."""
    if points.shape[1] <= 4:
        return sum((x[:, None] - x) ** 2 for x in points.T)  # pyright: ignore[reportReturnType]
    norms = jnp.sum(points**2, axis=1)
    return norms[:, None] + norms - 2 * matmul(points, points.T)
