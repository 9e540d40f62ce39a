"""The places next to each place, along each axis."""

import numpy as np

from jaxda._base.anywhere import ANYWHERE
from jaxda.localization.geometry import Geometry

STEPS = 2
"""How many places are listed in each direction."""


def adjacent_places(geometry: Geometry, coords: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """`(2 k STEPS, G)` the places that follow each one down and up each of k axes, or -1.

    Distances are measured in ranks along each axis, so units and stretched levels do not matter.
    Only places of one kind are adjacent, and none is to a place without a position.
    """
    count, axes = coords.shape
    periods = list(geometry.periods)
    if geometry.sphere:
        periods[1] = 360.0
    table = np.full((2 * axes, count), -1, np.int32)
    anywhere = coords == ANYWHERE
    group = np.unique(np.c_[kinds, anywhere], axis=0, return_inverse=True)[1].ravel()
    group[~np.isfinite(coords).all(1)] = -1
    for each in np.unique(group[group >= 0]):
        (own,) = np.nonzero(group == each)
        found = _next_along_axes(coords[own], periods)
        table[:, own] = np.where(found >= 0, own[found], -1)
    steps = [table]
    for _ in range(STEPS - 1):
        steps.append(np.where(steps[-1] >= 0, np.take_along_axis(table, steps[-1], 1), -1))
    return np.concatenate(steps)


def _next_along_axes(coords: np.ndarray, periods: list[float]) -> np.ndarray:
    """The nearest point within 45 degrees of each direction, among the few nearest of all."""
    from scipy.spatial import KDTree

    count, axes = coords.shape
    ranks, box = np.empty(coords.shape), np.empty(axes)
    for axis, period in enumerate(periods):
        values = coords[:, axis] % period if period else coords[:, axis]
        distinct, ranks[:, axis] = np.unique(values, return_inverse=True)
        # A regional grid on a periodic axis does not close.
        closes = period and period - np.ptp(distinct) <= 1.5 * np.diff(distinct).max(initial=0)
        box[axis] = len(distinct) * (1 if closes else 3)
    near = KDTree(ranks, boxsize=box).query(ranks, min(count, 4 * axes + 1))[1]
    near = np.reshape(near, (count, -1))
    offset = (ranks[near] - ranks[:, None] + box / 2) % box - box / 2
    largest, found = np.abs(offset).max(2), []
    for axis in range(axes):
        for sign in (-1, 1):
            ahead = (sign * offset[..., axis] == largest) & (largest > 0)
            found.append(np.where(ahead.any(1), near[np.arange(count), ahead.argmax(1)], -1))
    return np.stack(found)
