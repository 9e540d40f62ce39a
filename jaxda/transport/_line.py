"""Exact transport on a line, where the plan keeps the order of the members."""

import jax
import jax.numpy as jnp
from jax import Array


def transport_1d(values: Array, log_weights: Array, cargo: Array) -> Array:
    """Solve many one-dimensional problems and move `cargo` by their plans."""
    n = len(values)
    index = jnp.arange(n)
    tie = (index[:, None] < index)[..., None]
    before = (values[:, None] < values) | ((values[:, None] == values) & tie)
    mass = n * jax.nn.softmax(log_weights, axis=0)
    rank = before.sum(0).astype(mass.dtype)
    lower = jnp.where(before, mass[:, None], 0).sum(0)
    gap = lower[:, None] - rank
    share = jnp.clip(gap + mass[:, None], 0, 1) - jnp.clip(gap, 0, 1)
    return cargo + jnp.sum(share[..., None] * (cargo[:, None] - cargo), axis=0)
