"""Problems that are not the paper's, on which `train` is tried with its defaults."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda import ESRF, LESRF, Filter, Localization, Observation, System, select

CYCLES = 2000


class Problem(NamedTuple):
    """`draw(key)` gives one state at time 0, for the truth and for each member."""

    system: System
    filter: Filter
    draw: Callable[[Array], Any]
    members: int
    inputs: Any = None


def growth() -> Problem:
    """The bimodal model of Gordon et al. (1993): a forcing, much noise, and the square observed."""

    def step(x: Array, key: Array, u: Array) -> Array:
        noise = 10**0.5 * jax.random.normal(key, x.shape, x.dtype)
        return x / 2 + 25 * x / (1 + x**2) + u + noise

    system = System(step, Observation(lambda x, u: x**2 / 20, variance=1.0))
    forcing = 8 * np.cos(1.2 * np.arange(CYCLES))
    return Problem(system, ESRF(), lambda key: 2 * jax.random.normal(key, (1,)), 25, forcing)


def ikeda() -> Problem:
    """A chaotic map of the plane, of which one coordinate is observed."""

    def step(x: Array, key: Array, u: Any) -> Array:
        angle = 0.4 - 6 / (1 + x @ x)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        turned = jnp.stack([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]])
        return jnp.array([1, 0]) + 0.85 * turned + 0.01 * jax.random.normal(key, x.shape, x.dtype)

    system = System(step, Observation(select([0]), variance=0.04))
    return Problem(system, ESRF(inflation=1.05), lambda key: 0.2 * jax.random.normal(key, (2,)), 20)


def insects() -> Problem:
    """Ricker's chaotic population in thousands, beside a rate near 3 that drifts; both positive."""

    def step(x: Any, key: Array, u: Any) -> Any:
        noise = jax.random.normal(key, (2,), x["rate"].dtype)
        births = jnp.exp(x["rate"] * (1 - x["count"] / 5000) + 0.05 * noise[0])
        return {"count": x["count"] * births, "rate": 0.9 * x["rate"] + 0.28 + 0.05 * noise[1]}

    def draw(key: Array) -> Any:
        count, rate = jax.random.uniform(key, (2,))
        return {"count": 2000 + 6000 * count, "rate": 2.6 + 0.4 * rate}

    system = System(
        step,
        Observation(lambda x, u: x["count"][None], variance=2000.0**2),
        constrain=lambda x, u: {
            "count": jnp.maximum(x["count"], 10),
            "rate": jnp.clip(x["rate"], 1, 4),
        },
    )
    return Problem(system, ESRF(), draw, 20)


def flame() -> Problem:
    """The Kuramoto-Sivashinsky equation on 60 points over a length of 60, every third observed."""
    points, dt = 60, 0.2
    waves = 2 * np.pi * np.fft.rfftfreq(points)
    growth = np.exp(dt * (waves**2 - waves**4))

    def step(x: Array, key: Array, u: Any) -> Array:
        def advection(modes: Array) -> Array:
            return -0.5j * dt * waves * (waves < 2.1) * jnp.fft.rfft(jnp.fft.irfft(modes) ** 2)

        def heun(modes: Array, _: None) -> tuple[Array, None]:
            first = advection(modes)
            second = advection(growth * (modes + first))
            return growth * (modes + first / 2) + second / 2, None

        return jnp.fft.irfft(jax.lax.scan(heun, jnp.fft.rfft(x - x.mean()), length=15)[0])

    seen = np.arange(0, points, 3)
    grid = Localization(range(points), seen, 8.0, period=points)
    system = System(step, Observation(select(seen), variance=1.0))
    return Problem(
        system, LESRF(grid, inflation=1.05), lambda key: jax.random.normal(key, (points,)), 16
    )


PROBLEMS = {each.__name__: each for each in (growth, ikeda, insects, flame)}
