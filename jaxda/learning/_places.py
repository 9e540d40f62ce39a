"""The places that a correction works on: those of a local filter, or the whole state as one."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda._problem.layout import Layout
from jaxda._problem.likelihood import Likelihood
from jaxda._xla.products import einsum
from jaxda.localization import Chunk, Driver, Localization
from jaxda.localization.adjacent import STEPS
from jaxda.numerics.weights import scale_log

_SHARPER = 4
"""A Gaussian taper to this power has half the radius, at which weights collapse less."""


def fit_of(grid: Localization | None, layout: Layout) -> tuple[tuple[str, int], ...]:
    """What decides the shapes of a network and of its scales."""
    if grid is None:
        return ("components", layout.size), ("leaves in the state", len(layout.shapes))
    slots = grid._for_run(layout)._table("slots")
    return (
        ("variables a place", 1 if slots is None else len(slots)),
        ("axes", len(grid._geometry.periods)),
        ("leaves in the state", len(layout.shapes)),
    )


def kinds_of(grid: Localization | None, layout: Layout) -> tuple[Array, int]:
    """`(d,)` which scale each component has, and how many scales there are.

    On a grid they go by the leaf and the position within a place, and so serve any size of grid.
    """
    if grid is None:
        return jnp.arange(layout.size, dtype=jnp.int32), layout.size
    sizes = list(map(math.prod, layout.shapes))
    leaf = jnp.repeat(
        jnp.arange(len(sizes), dtype=jnp.int32), np.array(sizes), total_repeat_length=layout.size
    )
    ready = grid._for_run(layout)
    if (slots := ready._table("slots")) is None:
        return leaf, len(sizes)
    width, places = slots.shape
    return leaf * width + ready._table("position") // places, len(sizes) * width


def stencil_size(grid: Localization | None) -> int:
    """How many places the network sees at once."""
    return 1 if grid is None else 1 + 2 * STEPS * len(grid._geometry.periods)


class Whole:
    """The state as one place. Grouped values are `(..., v, G)`, here with v = d and G = 1."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.share = jnp.reshape(jnp.asarray(likelihood.exponent, likelihood.y.dtype), 1)

    def group(self, values: Array) -> Array:
        """`(M, d)` as `(M, v, G)`."""
        return values[..., None]

    def ungroup(self, values: Array) -> Array:
        """The inverse of `group`."""
        return values[..., 0]

    def evidence(self, members: Array, anomalies: Array) -> tuple[Array, Array, Array]:
        """What the observations say at each place, in terms that do not depend on their number.

        Args:
            members: The flat forecast.
            anomalies: Its grouped anomalies, each component with variance 1.

        Returns:
            The members' log-likelihoods at the radius and at half of it, `(2, N, G)`; their
            whitened residuals, summed with each observation's correlation to a component,
            `(N, v, G)`; and the whitened variance of the forecast's observations, `(G,)`.
        """
        y, innovation = self.likelihood.whitened(members)
        terms, weight = self.likelihood.log_terms(members), jnp.ones_like(innovation)
        y, innovation, terms, weight = (x[..., None] for x in (y, innovation, terms, weight))
        return _summary(y, innovation, terms, weight, weight, anomalies)

    def map(
        self, function: Callable[[Array, Array], Array], rows: Array, weights: Array, width: int
    ) -> Array:
        """`function` of each place's and the adjacent places' `rows`, and of its `weights`.

        Args:
            function: Takes `(g, N, stencil F)` and `(g, N)` to `(g, N, outputs)`.
            rows: `(G, N, F)`.
            weights: `(N, G)`.
            width: About how many elements it needs for one member.

        Returns:
            `(N, outputs, G)`.
        """
        return jnp.moveaxis(function(rows, weights.T), 0, -1)


class Grid(Whole):
    """The places of a localization."""

    def __init__(self, likelihood: Likelihood, localization: Localization) -> None:
        super().__init__(likelihood)
        self.driver = Driver(localization, likelihood)
        share = 1 if likelihood.share is None else likelihood.share
        self.share = jnp.broadcast_to(self.share * share, self.driver.places)

    def group(self, values: Array) -> Array:
        return self.driver.group(values[:, None])

    def ungroup(self, values: Array) -> Array:
        if (position := self.driver.near.table("position")) is None:
            return values[:, 0]
        return jnp.take(values.reshape(len(values), -1), position, 1, mode="clip")

    def evidence(self, members: Array, anomalies: Array) -> tuple[Array, Array, Array]:
        y, innovation = self.likelihood.whitened(members)
        terms = self.likelihood.log_terms(members)
        both = [(x, self.driver.in_rows(x)) for x in (y, terms)]

        def summary(chunk: Chunk) -> Any:
            y, terms = (chunk.members_near(*pair) for pair in both)
            near = chunk.near(innovation)
            return _summary(y, near, terms, chunk.weight, chunk.taper, chunk.take(anomalies))

        size, width = anomalies.shape[:2]
        return self.driver.map(summary, lambda k: 2 * size * (k + width))

    def map(
        self, function: Callable[[Array, Array], Array], rows: Array, weights: Array, width: int
    ) -> Array:
        places, size = rows.shape[:2]
        index = self.driver.near.table("adjacent")
        index = jnp.concatenate([jnp.arange(places, dtype=jnp.int32)[None], index])
        flat = rows.reshape(places, -1)

        def work(chunk: Chunk) -> Array:
            near = chunk.take(index)
            found = jnp.where(near.T[..., None] >= 0, chunk.rows(flat, jnp.maximum(near, 0)), 0)
            found = found.reshape(len(found), len(index), size, -1).swapaxes(1, 2)
            given = found.reshape(len(found), size, -1), chunk.take(weights).T
            return jnp.moveaxis(function(*given), 0, -1)

        return self.driver.map(work, lambda _: size * width)


def _summary(
    y: Array, innovation: Array, terms: Array, weight: Array, taper: Array, anomalies: Array
) -> tuple[Array, Array, Array]:
    """`Whole.evidence` from the k observations of g places, on the last two axes."""
    size, shape = len(y), (len(y), *weight.shape)
    y, innovation = jnp.broadcast_to(y, shape), jnp.broadcast_to(innovation, weight.shape)
    terms = jnp.broadcast_to(terms, shape)
    weights = weight, weight * taper ** (_SHARPER - 1)
    log_prob = jnp.stack([scale_log(w[None], terms).sum(1) for w in weights])
    variance = (y**2).sum(0)
    residual = innovation[None] - math.sqrt(size - 1) * y
    factor = weight / jnp.sqrt((size - 1) * (variance + 1e-6))
    correlation = einsum("nvg,nkg->vkg", anomalies, y) * factor[None]
    return log_prob, einsum("vkg,nkg->nvg", correlation, residual), (weight * variance).sum(0)
