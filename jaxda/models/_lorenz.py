"""The Lorenz models of 1963 and 1996."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda import checks
from jaxda.checks import Scalar
from jaxda.models._stepping import floating, like, require_shape, rk4
from jaxda.pytree import Module


class Lorenz63(Module):
    """Lorenz's (1963) convection model."""

    _: KW_ONLY
    dt: Scalar
    steps: int
    sigma: Scalar = 10.0
    rho: Scalar = 28.0
    beta: Scalar = 8 / 3

    def __post_init__(self) -> None:
        self.dt = checks.real("dt", self.dt, checks.POSITIVE)
        self.steps = checks.count("steps", self.steps)
        self.sigma = checks.real("sigma", self.sigma)
        self.rho = checks.real("rho", self.rho)
        self.beta = checks.real("beta", self.beta)

    def __call__(self, x: Any, key: Any = None, u: Any = None) -> Array:
        return self._advance_members(floating(x)[None], key, u)[0]

    def _advance_members(self, members: Array, keys: Any, u: Any) -> Array:
        require_shape(self, members.shape[1:], members.shape[1:] == (3,), "(3,)")
        dt, sigma, rho, beta = like(members, self.dt, self.sigma, self.rho, self.beta)

        def tendency(state: Array) -> Array:
            x, y, z = state
            return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

        return jax.lax.fori_loop(0, self.steps, lambda _, x: rk4(tendency, x, dt), members.T).T


class Lorenz96(Module):
    """Lorenz's (1996) model."""

    _: KW_ONLY
    dt: Scalar
    steps: int
    forcing: Scalar = 8.0

    def __post_init__(self) -> None:
        self.dt = checks.real("dt", self.dt, checks.POSITIVE)
        self.steps = checks.count("steps", self.steps)
        self.forcing = checks.real("forcing", self.forcing)

    def __call__(self, x: Any, key: Any = None, u: Any = None) -> Array:
        return self._advance_members(floating(x)[None], key, u)[0]

    def _advance_members(self, members: Array, keys: Any, u: Any) -> Array:
        shape = members.shape[1:]
        require_shape(self, shape, len(shape) == 1 and shape[0] >= 4, "(d,) with d >= 4")
        dt, forcing = like(members, self.dt, self.forcing)

        def tendency(x: Array) -> Array:
            ring = jnp.concatenate([x[-2:], x, x[:1]])
            return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing

        return jax.lax.fori_loop(0, self.steps, lambda _, x: rk4(tendency, x, dt), members.T).T
