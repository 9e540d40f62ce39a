"""Small array operations that stay accurate on accelerators and finite under `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.numerics.products import matmul, row_products


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative 0 where `x <= 0`. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_divide(a: Array | float, b: Array) -> Array:
    """`a / b`, with value and derivative 0 where `b == 0`."""
    zero = b == 0
    return jnp.where(zero, 0, a / jnp.where(zero, 1, b))


def total(values: Array) -> Array:
    """The sum over the leading axis.

    For a few long rows, XLA's CPU reduction takes up to ten times as long as a product with ones.
    """
    if len(values) > 64 or values.size < 1 << 11:
        return values.sum(0)
    rows = values.reshape(len(values), -1)
    return matmul(jnp.ones(len(values), values.dtype), rows).reshape(values.shape[1:])


def running_sum(values: Array) -> Array:
    """`cumsum` of a vector. XLA's takes five kernels, which a short one need not."""
    if len(values) > 32:
        return jnp.cumsum(values, dtype=values.dtype)
    return jnp.where(np.tri(len(values), dtype=bool), values, 0).sum(1, dtype=values.dtype)


def ascending_order(values: Array) -> Array:
    """The stable `argsort` of finite values. For a few, comparing all pairs is faster."""
    if len(values) > 32:
        return jnp.argsort(values).astype(jnp.int32)
    earlier, index = np.tri(len(values), k=-1, dtype=bool), np.arange(len(values), dtype=np.int32)
    below = jnp.where(earlier, values <= values[:, None], values < values[:, None])
    rank = below.sum(1, dtype=jnp.int32)
    return jnp.where(rank == index[:, None], index, 0).sum(1, dtype=jnp.int32)


def counts(*masks: Array) -> tuple[Array, ...]:
    """How many entries of each of these vectors are true.

    XLA's CPU backend takes three kernels for a plain reduction of more than 32 entries. It leaves
    one of several operands alone, as a single loop fused with whatever feeds it.
    """
    operands = [mask.astype(jnp.int32) for mask in (masks * 2 if len(masks) == 1 else masks)]
    sums = jax.lax.reduce(
        operands, [jnp.int32(0)] * len(operands), lambda a, b: list(map(jnp.add, a, b)), (0,)
    )
    return (jnp.minimum(*sums),) if len(masks) == 1 else tuple(sums)


def center(members: Array, log_weights: Array | None = None) -> tuple[Array, Array]:
    """The mean over the leading axis, and the members minus it: exactly 0 if they are equal.

    `log_weights` has the members on its first axis and any places on its last.
    """
    if log_weights is None:
        origin = jax.lax.stop_gradient(members[0])
        offset = total(members - origin) / len(members)
    else:
        axes = range(1, 1 + members.ndim - log_weights.ndim)
        weights = jnp.expand_dims(jnp.exp(log_weights), tuple(axes))
        log_weights = log_weights.reshape(weights.shape)
        # Measured from the heaviest member, so that a runaway of weight 0 costs no digits.
        heaviest = jnp.where(log_weights < log_weights.max(0), -jnp.inf, members)
        origin = jax.lax.stop_gradient(heaviest).max(0)
        offset = total(weights * (members - origin))
    return origin + offset, members - origin - offset


def squared_distances(points: Array) -> Array:
    """`(N, N)` squared distances between the rows of `points`, with no `N x N x d` array."""
    _, anomalies = center(points)
    if points.shape[1] <= 4:
        return sum((column[:, None] - column) ** 2 for column in anomalies.T)  # pyright: ignore
    gram = row_products(anomalies)
    norms = jnp.diagonal(gram)
    return norms[:, None] + norms - 2 * gram
