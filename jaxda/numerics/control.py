"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_in_batch(predicate: Array) -> Array:
    """A boolean scalar itself; under `vmap`, whether it holds anywhere in the batch."""
    return predicate


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: Any, predicate: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(predicate)), False


def select(predicate: Array, on_true: T, on_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), on_true, on_false)


def run_if(predicate: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `predicate` holds, else `otherwise`, through `lax.cond`.

    A batched `lax.cond` runs both branches. This skips `compute` unless some element of the
    batch needs it; then it runs for all of them, so it must end and have a finite derivative
    on inputs that do not.
    """
    return jax.lax.cond(
        any_in_batch(predicate), lambda: select(predicate, compute(), otherwise), lambda: otherwise
    )
