"""The shallow water equations, discretized in space as by Audusse et al. (2004).

Cells lie along the first axis and members along the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

COURANT_LIMIT = 0.5
"""Up to this Courant number the second-order scheme keeps every depth nonnegative."""


class Channel(NamedTuple):
    """What stays fixed in time. `left` and `right` are -1 at a wall and 1 at an open end."""

    widths: Array
    bottom: Array
    gravity: Array
    dry_depth: Array
    left: int
    right: int


def positive_part(x: Array) -> Array:
    """`max(x, 0)`, with the whole derivative at 0, where `jnp.maximum` gives half."""
    return jnp.where(x < 0, 0, x)


def velocity(h: Array, hu: Array, dry_depth: Array) -> Array:
    """`hu / h`, brought continuously to 0 in water shallower than `dry_depth`."""
    return hu * h / jnp.maximum(h, dry_depth) ** 2


def tendency(h: Array, hu: Array, channel: Channel) -> tuple[Array, Array, Array]:
    """The rates of change of `h` and `hu`, and each member's Courant number per unit time."""
    widths, bottom, g, dry_depth, left, right = channel
    h_in, h_out = _reconstruct(h, widths, 1, 1)
    top_in, top_out = _reconstruct(h + bottom, widths, 1, 1)
    u_in, u_out = _reconstruct(velocity(h, hu, dry_depth), widths, left, right)

    h_l, h_r = _both_sides(h_in, h_out, 1, 1)
    top_l, top_r = _both_sides(top_in, top_out, 1, 1)
    u_l, u_r = _both_sides(u_in, u_out, left, right)

    # Hydrostatic reconstruction: only the water above the higher bottom crosses a face.
    sill = jnp.maximum(top_l - h_l, top_r - h_r)
    over_l, over_r = positive_part(top_l - sill), positive_part(top_r - sill)
    mass, momentum, speed = _hll(over_l, u_l, over_r, u_r, g, dry_depth)

    # Pressure and bottom slope together act as the slope of the surface, which is 0 at rest.
    leaving, entering = (momentum - g / 2 * over_l**2)[1:], (momentum - g / 2 * over_r**2)[:-1]
    slope = g / 2 * (h_in + h_out) * (top_out - top_in)
    rate = jnp.max(jnp.maximum(speed[:-1], speed[1:]) / widths, axis=0)
    return (mass[:-1] - mass[1:]) / widths, (entering - leaving - slope) / widths, rate


def _reconstruct(q: Array, widths: Array, left: int, right: int) -> tuple[Array, Array]:
    """The values at each cell's left and right face, by minmod slopes."""
    padded = jnp.concatenate([left * q[:1], q, right * q[-1:]])
    sizes = jnp.concatenate([widths[:1], widths, widths[-1:]])
    slopes = (padded[1:] - padded[:-1]) * (2 / (sizes[1:] + sizes[:-1]))
    low, high = jnp.minimum(slopes[:-1], slopes[1:]), jnp.maximum(slopes[:-1], slopes[1:])
    change = jnp.where(low > 0, low, jnp.where(high < 0, high, 0)) * (widths / 2)
    return q - change, q + change


def _both_sides(q_in: Array, q_out: Array, left: int, right: int) -> tuple[Array, Array]:
    """The values left and right of each face, the two ends included."""
    return jnp.concatenate([left * q_in[:1], q_out]), jnp.concatenate([q_in, right * q_out[-1:]])


def _hll(
    h_l: Array, u_l: Array, h_r: Array, u_r: Array, g: Array, dry_depth: Array
) -> tuple[Array, Array, Array]:
    """The Harten-Lax-van Leer fluxes of mass and momentum, and the fastest wave's speed."""
    # The floor keeps the root's derivative finite and the two speeds apart on dry land.
    c_l, c_r = (jnp.sqrt(g * jnp.maximum(h, dry_depth)) for h in (h_l, h_r))
    slow = jnp.minimum(jnp.minimum(u_l - c_l, u_r - c_r), 0)
    fast = jnp.maximum(jnp.maximum(u_l + c_l, u_r + c_r), 0)

    def flux(q_l: Array, f_l: Array, q_r: Array, f_r: Array) -> Array:
        return (fast * (f_l - slow * q_l) - slow * (f_r - fast * q_r)) / (fast - slow)

    hu_l, hu_r = h_l * u_l, h_r * u_r
    momentum = flux(hu_l, hu_l * u_l + g / 2 * h_l**2, hu_r, hu_r * u_r + g / 2 * h_r**2)
    return flux(h_l, hu_l, h_r, hu_r), momentum, jnp.maximum(fast, -slow)
