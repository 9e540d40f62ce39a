"""What the models share: checks of a state, and the loop over time steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def floating(x: Any) -> Array:
    """`x` as an array; integers become the default floating type."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def scalars(model: object, dtype: Any, *names: str) -> tuple[Array, ...]:
    """A model's parameters in the state's dtype, so that they never promote a float32 run."""
    values = tuple(jnp.asarray(getattr(model, name), dtype) for name in names)
    for name, value in zip(names, values, strict=True):
        if value.ndim:
            raise ValueError(
                f"{type(model).__name__}'s {name} must be one number, got shape {value.shape}. "
                "Use jax.vmap for a batch of models"
            )
    return values


def require_shape(model: object, came: Any, fits: bool, expected: str) -> None:
    """Refuse a member's state of the wrong shape."""
    if not fits:
        raise ValueError(
            f"{type(model).__name__} steps one state of shape {expected}, got shape {came}"
        )


def repeat(step: Callable[[T], T], x: T, steps: int) -> T:
    """`step` applied `steps` times. Reverse mode keeps one state a step and recomputes the rest."""
    if steps == 1:
        return step(x)
    step = jax.checkpoint(step, prevent_cse=False)
    return jax.lax.scan(lambda x, _: (step(x), None), x, length=steps)[0]
