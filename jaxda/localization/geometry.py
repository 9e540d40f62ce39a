"""Distances between coordinates, and the search for neighbors."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.numerics.arrays import safe_sqrt

EARTH_RADIUS = 6371.0
"""In kilometers."""

_QUERY_ROWS = 1 << 16
_MAX_PAIRS = 1 << 28


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Euclidean space, each axis with a period or 0 for none, or the Earth's surface."""

    sphere: bool
    periods: tuple[float, ...]

    def embed(self, coords: Any, xp: Any = np) -> Any:
        """Coordinates `(n, k)` as points whose straight distances order like the true ones."""
        if not self.sphere:
            return coords
        lat, lon = xp.radians(coords[:, 0]), xp.radians(coords[:, 1])
        flat = xp.cos(lat)
        return EARTH_RADIUS * xp.stack([flat * xp.cos(lon), flat * xp.sin(lon), xp.sin(lat)], 1)

    def between(self, a: Array, b: Array) -> Array:
        """All distances between two sets of coordinates, `(len(a), len(b))`, on the device."""
        a, b = self.embed(a, jnp), self.embed(b, jnp)
        total = jnp.zeros((len(a), len(b)), a.dtype)
        for axis in range(a.shape[1]):
            gap = a[:, axis, None] - b[:, axis]
            if not self.sphere and (period := self.periods[axis]):
                gap -= period * jnp.round(gap / period)
            total += gap**2
        return self._arc(safe_sqrt(total), jnp)

    def _arc(self, chord: Any, xp: Any) -> Any:
        if not self.sphere:
            return chord
        return 2 * EARTH_RADIUS * xp.arcsin(xp.minimum(chord / (2 * EARTH_RADIUS), 1 - 1e-7))

    def neighbors(
        self, places: np.ndarray, sites: np.ndarray, reach: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sites closer to each place than `reach`: indices and distances, both `(k, G)`.

        k is the most that any place has. Unused entries have distance -1. A site with a NaN
        coordinate is no one's neighbor.
        """
        from scipy.spatial import KDTree

        (known,) = np.nonzero(np.isfinite(sites).all(1))
        places, sites, box = self._boxed(self.embed(places), self.embed(sites[known]))
        if self.sphere:
            half = reach / (2 * EARTH_RADIUS)
            reach = 2 * EARTH_RADIUS * math.sin(half) if half < math.pi / 2 else math.inf
        tree: Any = KDTree(sites, boxsize=box)
        counts = tree.query_ball_point(places, reach * (1 - 1e-12), return_length=True)
        most = max(1, int(counts.max()))
        if most * len(places) > _MAX_PAIRS:
            raise ValueError(
                f"radius puts up to {most:,} neighbors in reach of each of {len(places):,} "
                f"places, and the limit is {_MAX_PAIRS:,} pairs. Use a smaller radius or "
                "max_radius, thin the observations, or use a global filter."
            )
        index = np.zeros((most, len(places)), np.int32)
        distance = np.empty((most, len(places)))
        lookup = np.append(known, 0)
        for start in range(0, len(places), _QUERY_ROWS):
            rows = slice(start, start + _QUERY_ROWS)
            found, which = tree.query(places[rows], range(1, most + 1), distance_upper_bound=reach)
            index[:, rows] = lookup[which.T]
            distance[:, rows] = np.where(np.isfinite(found), self._arc(found, np), -1).T
        return index, distance

    def _boxed(self, places: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Both sets inside the periodic box that the KD-tree wants; open axes get a wide one."""
        if not any(self.periods):
            return places, sites, None
        both = np.concatenate([places, sites])
        periods = np.array(self.periods)
        box = np.where(periods > 0, periods, 4 * np.ptp(both, axis=0) + 1)
        both = np.mod(both - np.where(periods > 0, 0, both.min(0)), box)
        both[both >= box] = 0  # the remainder of a tiny negative number rounds up to the period
        return both[: len(places)], both[len(places) :], box


def group_by_place(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Group components with equal coordinates; None if each has a place of its own.

    Returns:
        The components of each of G places, `(v, G)`, and each component's position in that
        table when raveled. Spare entries repeat a component. If that would make it more than 8 d,
        the most crowded places are listed several times instead.
    """
    order = np.lexsort(coords.T[::-1])
    first = np.append(True, (np.diff(coords[order], axis=0) != 0).any(1))
    if first.all():
        return None
    rank = np.arange(len(coords)) - np.flatnonzero(first)[np.cumsum(first) - 1]
    width = min(rank.max() + 1, 8 * len(coords) // first.sum())
    row = rank % width
    place = np.cumsum(row == 0) - 1
    slots = np.tile(order[row == 0], (width, 1)).astype(np.int32)
    slots[row, place] = order
    position = np.empty(len(coords), np.int32)
    position[order] = row * slots.shape[1] + place
    return slots, position
