"""The Lorenz model of 1963."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxda import checks
from jaxda.checks import Scalar
from jaxda.models._stepping import floating, repeat, require_shape, scalars, with_derivative_of
from jaxda.pytree import Module


class Lorenz63(Module):
    """Lorenz's (1963) model of convection, by the classical Runge-Kutta method.

        x' = sigma (y - x),   y' = x (rho - z) - y,   z' = x y - beta z

    A state is the vector `(x, y, z)`. There is no noise and no input.

    Attributes:
        dt: The time step.
        steps: Time steps from one observation to the next.
        sigma: The Prandtl number.
        rho: The scaled Rayleigh number.
        beta: The geometric factor.

    Examples:
        >>> Lorenz63(dt=0.01, steps=12)([1.0, 1.0, 1.0]).shape
        (3,)
    """

    _: KW_ONLY
    dt: Scalar
    steps: int
    sigma: Scalar = 10.0
    rho: Scalar = 28.0
    beta: Scalar = 8 / 3

    ranges: ClassVar = {
        "dt": checks.POSITIVE,
        "sigma": checks.FINITE,
        "rho": checks.FINITE,
        "beta": checks.FINITE,
    }

    def __post_init__(self) -> None:
        checks.settings(self)
        self.steps = checks.count("steps", self.steps)

    def __call__(self, x: Any, key: Any = None, u: Any = None) -> Array:
        """One member, `steps` time steps later."""
        return self._advance_members(floating(x)[None], key, u)[0]

    @jax.jit
    def _advance_members(self, members: Array, keys: Any, u: Any) -> Array:
        require_shape(self, members.shape[1:], members.shape[1:] == (3,), "(3,)")
        parameters = scalars(self, members.dtype, "dt", "sigma", "rho", "beta")
        advance = with_derivative_of(partial(_by_rows, self.steps), partial(_by_blocks, self.steps))
        return advance(members, parameters)


def _rk4(state: Sequence[Array], parameters: Sequence[Array]) -> list[Array]:
    dt, sigma, rho, beta = parameters

    def tendency(x: Array, y: Array, z: Array) -> list[Array]:
        return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]

    def moved(time: Array, slope: list[Array]) -> list[Array]:
        return [value + time * rate for value, rate in zip(state, slope, strict=True)]

    slope = total = tendency(*state)
    for time, weight in (dt / 2, 2), (dt / 2, 2), (dt, 1):
        slope = tendency(*moved(time, slope))
        total = [so_far + weight * rate for so_far, rate in zip(total, slope, strict=True)]
    return moved(dt / 6, total)


def _by_rows(steps: int, members: Array, parameters: Sequence[Array]) -> Array:
    return jnp.stack(repeat(lambda rows: _rk4(rows, parameters), list(members.T), steps), axis=1)


def _by_blocks(steps: int, members: Array, parameters: Sequence[Array]) -> Array:
    # A CPU kernel of XLA has one output, so three rows cost three whole Runge-Kutta steps. With
    # one output of shape (blocks, 3, width), LLVM unrolls the two short axes and shares the work.
    size = len(members)
    width = 8 if size >= 64 else 1
    padded = jnp.pad(members, ((0, -size % width), (0, 0)))
    component = jnp.arange(3)[:, None]

    def step(blocks: Array) -> Array:
        x, y, z = _rk4([blocks[:, i : i + 1] for i in range(3)], parameters)
        return jnp.where(component == 0, x, jnp.where(component == 1, y, z))

    blocks = repeat(step, padded.reshape(-1, width, 3).mT, steps)
    return blocks.mT.reshape(-1, 3)[:size]
