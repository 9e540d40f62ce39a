"""A small network on a set of members, whose order does not matter."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda._xla.products import einsum

Weights = dict[str, Array]

_BLOCKS = 2


def shapes(inputs: int, hidden: int, outputs: int) -> dict[str, tuple[int, ...]]:
    """The shape of each array of weights."""
    found = {"first": (inputs, hidden), "first bias": (hidden,)}
    for k in range(_BLOCKS):
        found[f"member {k}"], found[f"pooled {k}"] = (hidden, hidden), (2 * hidden, hidden)
        found[f"bias {k}"] = (hidden,)
    return found | {"last": (hidden, outputs), "last bias": (outputs,)}


def initial(key: Array, inputs: int, hidden: int, outputs: int, dtype: Any) -> Weights:
    """Random weights, whose last layer is 0 and so gives 0."""
    weights = {}
    for k, (name, shape) in enumerate(shapes(inputs, hidden, outputs).items()):
        scale = 0.0 if len(shape) == 1 or name == "last" else shape[0] ** -0.5
        weights[name] = scale * jax.random.normal(jax.random.fold_in(key, k), shape, dtype)
    return weights


def outputs(weights: Weights, inputs: Array, importance: Array) -> Array:
    """`(g, N, outputs)` in (-1, 1), for g sets of N members with `importance` `(g, N)`.

    Each residual layer sees a member, the plain mean of all, and their weighted mean.
    """

    def dense(x: Array, name: str) -> Array:
        product = einsum("mi,io->mo", x.reshape(-1, x.shape[-1]), weights[name])
        return product.reshape(*x.shape[:-1], -1)

    hidden = jax.nn.silu(dense(inputs, "first") + weights["first bias"][None, None])
    for k in range(_BLOCKS):
        pooled = jnp.concatenate([hidden.mean(1), (importance[..., None] * hidden).sum(1)], 1)
        shared = dense(pooled, f"pooled {k}") + weights[f"bias {k}"][None]
        hidden += jax.nn.silu(dense(hidden, f"member {k}") + shared[:, None])
    return jnp.tanh(dense(hidden, "last") / 4 + weights["last bias"][None, None])
