"""Whether a cycle is like those of the training, and so how far its correction is trusted."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.numerics.arrays import safe_divide

SIGNS = ("distance from the climate", "spread", "precision", "usual spread", "misfit")
"""Each is the logarithm of a ratio: of standard deviations, but the misfit of variances.

The first three belong to a place and a cycle, and vary widely. The last two are running means over
all places, and so tell smaller changes.
"""
_SPREAD, _PRECISION, _USUAL, _MISFIT = 1, 2, 3, 4

_SPREAD_RATE, _MISFIT_RATE = 0.05, 0.005
"""A running mean goes back about 1 / rate cycles."""
_WORST_MISFIT = 25
"""So that one wild observation is not remembered for long."""
_FAMILIAR_SIZES = 4
"""The factor by which N may differ from that of the training."""
_FADE = math.log(2)
_UNLIMITED = 1e30
_FLOOR = 1e-12


def unlimited(members: int, dtype: Any) -> dict[str, Array]:
    """Scales under which everything is familiar to so many members."""
    high = jnp.full(len(SIGNS), _UNLIMITED, dtype)
    return {"low": -high, "high": high, "members": jnp.asarray(members, dtype)}


def initial_memory(scales: dict[str, Array]) -> dict[str, Any]:
    """The running means, which begin as familiar ones. In training, the spread is not known yet."""
    return {"spread": scales["low"][_USUAL] + _FADE, "misfit": 1.0}


def signs(
    standard: Array, relative: Array, signal: Array, misfit: Array, memory: dict[str, Any]
) -> tuple[Array, dict[str, Any]]:
    """`SIGNS` at each place, `(5, G)`, and the running means after this cycle.

    Args:
        standard: `(v, G)` the forecast's mean, standardized by the climate.
        relative: `(v, G)` its spread over the climate's.
        signal: `(G,)` the whitened variance of its observations.
        misfit: This cycle's.
        memory: Has the running means before it.
    """
    varying = (relative > 0).astype(relative.dtype)

    def mean_square(values: Array) -> Array:
        return safe_divide((varying * values**2).sum(0), varying.sum(0)) + _FLOOR

    spread, counts = mean_square(relative), (signal > 0).astype(signal.dtype)
    own = jnp.log(jnp.stack([1 + mean_square(standard), spread, signal / spread + _FLOOR])) / 2
    usual, before = memory["spread"], memory["misfit"]
    now = safe_divide((counts * own[_SPREAD]).sum(), counts.sum())
    usual = jnp.where(usual > -_UNLIMITED / 2, usual + _SPREAD_RATE * (now - usual), now)
    misfit = before + _MISFIT_RATE * (jnp.minimum(misfit, _WORST_MISFIT) - before)
    shared = (jnp.broadcast_to(x, (1, len(signal))) for x in (usual, jnp.log(misfit + _FLOOR)))
    return jnp.concatenate([own, *shared]), {"spread": usual, "misfit": misfit}


def trust(scales: dict[str, Array], signs: Array, members: int) -> Array:
    """`(G,)` 1 within the range of the training, and 0 from a factor of 2 outside it."""
    beyond = jnp.maximum(scales["low"][:, None] - signs, signs - scales["high"][:, None])
    size = jnp.abs(jnp.log(members / scales["members"])) - math.log(_FAMILIAR_SIZES)
    return _fade(beyond).prod(0) * _fade(size)


def _fade(excess: Array) -> Array:
    x = jnp.clip(excess / _FADE, 0, 1)
    return 1 - x**2 * (3 - 2 * x)


def blank_survey(scales: dict[str, Array]) -> dict[str, Array]:
    """The report of a learner that has not run yet."""
    zeros, limit = jnp.zeros_like(scales["mean"]), jnp.full_like(scales["low"], _UNLIMITED)
    return {"sums": jnp.stack([zeros] * 3), "low": limit, "high": -limit}


def survey(
    scales: dict[str, Array], standard: Array, kinds: Array, signs: Array, counted: Array
) -> dict[str, Array]:
    """One cycle's report, from the standardized members `(N, d)` and the places that count."""
    varying = (standard != standard[:1]).any(0).astype(standard.dtype)  # which leaves out land
    powers = varying[None] * jnp.stack([varying, standard.mean(0), (standard**2).mean(0)])
    return {
        "sums": blank_survey(scales)["sums"].at[:, kinds].add(powers),
        "low": jnp.where(counted[None], signs, _UNLIMITED).min(1),
        "high": jnp.where(counted[None], signs, -_UNLIMITED).max(1),
    }


def climate(scales: dict[str, Array], reports: dict[str, np.ndarray]) -> dict[str, Any]:
    """The mean and standard deviation, from reports on their first axis made under `scales`."""
    count, first, second = reports["sums"].astype(float).sum(0)
    mean, square = first / np.maximum(count, 1), second / np.maximum(count, 1)
    ratio = np.sqrt(np.maximum(square - mean**2, 1e-6 * square))
    std = np.asarray(scales["std"])
    found = {"mean": scales["mean"] + std * mean, "std": std * np.where(ratio > 0, ratio, 1)}
    return {name: jnp.asarray(value, std.dtype) for name, value in found.items()}


def familiar_range(base: dict[str, np.ndarray], trained: dict[str, np.ndarray]) -> dict[str, Any]:
    """The least and the largest of each sign, from the reports before and after the training."""
    base, trained = map(_of_analyses, (base, trained))
    low = np.concatenate([base["low"], trained["low"]]).min(0)
    high = np.concatenate([base["high"], trained["high"]]).max(0)
    # It may never have varied, and half or twice the variance does no harm.
    low[_PRECISION], high[_PRECISION] = low[_PRECISION] - _FADE / 2, high[_PRECISION] + _FADE / 2
    # A large spread or misfit is a lost track, even if training saw it. But the base filter's
    # usual one must be familiar, or a correction that has faded would never return.
    for sign, share in (_USUAL, 0.9), (_MISFIT, 0.99):
        before, after = base["high"][:, sign], trained["high"][:, sign]
        high[sign] = max(np.median(before), np.quantile(after, share))
    least = min(np.median(base["low"][:, _USUAL]), np.quantile(trained["low"][:, _USUAL], 0.1))
    low[_USUAL], low[_MISFIT] = least - _FADE, -_UNLIMITED
    return {"low": jnp.asarray(low), "high": jnp.asarray(high)}


def _of_analyses(reports: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Without the reports of cycles in which no place had an observation, unless all are such."""
    counted = reports["low"][:, 0] <= reports["high"][:, 0]
    return {name: x[counted] for name, x in reports.items()} if counted.any() else reports
