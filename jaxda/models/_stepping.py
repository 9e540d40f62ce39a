"""What the models share: the check of a state and the Runge-Kutta step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


def floating(x: Any) -> Array:
    """`x` as an array; integers become the default floating type."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def like(x: Array, *parameters: Any) -> tuple[Array, ...]:
    """The parameters in the dtype of `x`, so that they never promote a float32 run."""
    return tuple(jnp.asarray(value, x.dtype) for value in parameters)


def require_shape(model: object, came: tuple[int, ...], fits: bool, expected: str) -> None:
    """Refuse a member's state of the wrong shape."""
    if not fits:
        raise ValueError(
            f"{type(model).__name__} steps one state of shape {expected}, got shape {came}"
        )


def rk4(tendency: Callable[[Array], Array], x: Array, dt: Array) -> Array:
    """One step of the classical fourth-order Runge-Kutta method."""
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
