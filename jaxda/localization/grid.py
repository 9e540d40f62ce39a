"""`Localization`: the coordinates of a problem, and the tables built from them."""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxda._base import checks
from jaxda._base.pytree import Constant, Module, evolve, static, traceable
from jaxda._base.status import warn
from jaxda._problem.layout import Layout
from jaxda.localization import coordinates, search, settings
from jaxda.localization.adjacent import adjacent_places
from jaxda.localization.coordinates import Arrangement, Coordinates
from jaxda.localization.geometry import Geometry
from jaxda.localization.places import group_by_place
from jaxda.localization.tapers import TAPERS, support

_WORTH_A_BAR = 1 << 16
"""The number of places from which one analysis takes long enough to show its progress."""


class Localization(Module):
    r"""Where the state's components and the observations are, and how far each one reaches.

    Components with equal coordinates form a *place*, and share one analysis. An observation's
    weight there is the taper of $z = \text{distance} / \text{radius}$, or with a radius for each
    axis of $z = \sqrt{\sum_a (\text{distance}_a / \text{radius}_a)^2}$. A coordinate that is
    `ANYWHERE` has distance 0 along its axis; a point with one that is NaN is out of reach.

    Args:
        state_coords: `(d,)` or `(d, k)`. For a state that is not a vector they may have its
            structure, each leaf with a last axis of k coordinates unless k is 1. They broadcast
            over a leaf's other axes.
        obs_coords: The same for the observations, or a function of the cycle's input `u`.
        radius: The taper's half-width, which may be infinite. Tapers end at `2 * radius`, the
            boxcar at `radius`. A tuple gives one for each axis, an array one for each place.
        period: The period of every axis, or one for each axis with None where it is open.
        metric: `"euclidean"`, or `"haversine"` for (latitude, longitude, further axes) in degrees
            and a radius of (kilometers, further axes).
        taper: `"gaspari_cohn"`, `"linear"`, `"gaussian"` or `"boxcar"`.
        max_radius: The largest radius that the neighbor tables serve. Give it if `radius` is
            traced or will be tuned, or so that all radii up to it share one compilation.
        scale: A factor on the radius for each observation: a number, `(p,)`, or a function of `u`.
        impact: Maps keys of the state to a factor in [0, 1] on the taper between that variable and
            each observation: a number, `(p,)`, or a function of `u`.

    >>> ring = Localization(range(40), range(0, 40, 2), 2.0, period=40)
    >>> ring.replace(radius=3.0).radius
    3.0
    """

    radius: Any
    metric: str
    taper: str
    scale: Any
    impact: Any
    _geometry: Geometry = static()
    _moving: Any
    _tables: dict[str, Any]
    _widths: Any = static()
    _bounded: bool
    _places: Any = static()
    _arrangements: Any = static()
    _state_labels: Any = static()
    _obs_labels: Any = static()

    def __init__(
        self,
        state_coords: Any,
        obs_coords: Any,
        radius: Any,
        *,
        period: Any = None,
        metric: str = "euclidean",
        taper: str = "gaspari_cohn",
        max_radius: Any = None,
        scale: Any = None,
        impact: Any = None,
    ) -> None:
        self.metric = checks.choice("metric", metric, ("euclidean", "haversine"))
        self.taper = checks.choice("taper", taper, TAPERS)
        self._moving = traceable(obs_coords) if callable(obs_coords) else None

        sphere, sites, axes = metric == "haversine", None, len(period) if np.ndim(period) else None
        if self._moving is None:
            obs_coords = coordinates.in_column_order_of(state_coords, obs_coords)
            sites = coordinates.read("obs_coords", obs_coords, None)
            axes = sites.values.shape[1]
        state = coordinates.read("state_coords", state_coords, axes)
        if sphere and self._moving is not None and state.values.shape[1] == 1:
            state = coordinates.read("state_coords", state_coords, 2)
        self._arrangements = state.arrangement, sites and sites.arrangement
        self._state_labels, self._obs_labels = state.labels, sites and sites.labels
        radius = settings.aligned("radius", radius, "state_coords", self._state_labels)
        self.scale = (
            scale
            if scale is None
            else settings.factor("scale", scale, checks.POSITIVE, self._obs_labels)
        )
        self.impact = settings.impacts(impact, self._obs_labels)
        self._bounded = max_radius is not None
        periods = settings.periods_of(period, state.values.shape[1], sphere)
        for given in (state, sites) if sphere else ():
            if given and (wrong := settings.beyond_a_pole(given.arrangement.name, given.values)):
                raise ValueError(wrong)

        groups = group_by_place(state.values, state.values)
        places = groups["slots"].shape[1] if groups else len(state.values)
        axes, bounds = len(periods) - sphere, {"radius": radius, "max_radius": max_radius}
        separate = [settings.is_per_axis(*bound, axes, places, sphere) for bound in bounds.items()]
        if sphere and axes > 1 and not separate[0]:
            raise ValueError(
                f"radius must be a tuple of {axes}, in kilometers and then in the unit of each "
                f"further axis, as there are {len(periods)} coordinates; got {radius}"
            )
        if any(separate) and not separate[0] and isinstance(radius, tuple):
            radius = np.asarray(radius)
        origin = settings.origin_of(state.values, sphere) if sites is None else ()
        self._geometry = Geometry(sphere, periods, any(separate), origin)
        self.radius, limit = settings.radii(radius, max_radius, axes if any(separate) else None)

        settings.warn_of_names(state_coords, obs_coords, sites and sites.values, sphere, limit)
        self._tables = {"coords": Constant(state.values), "limit": Constant(limit)}
        if sites is not None:
            self._tables["sites"] = Constant(sites.values)
        self._tables, self._widths = self._tabulate(state.values, groups)
        # Which components share a place, kept static so that filters can compare it when traced.
        self._places = places, self._tables.get("position"), *sorted(self.impact or ())
        if sites is not None:
            self._warn_of_slips(sites.values, self.scale)

    def _table(self, name: str) -> Any:
        table = self._tables.get(name)
        return table.value if isinstance(table, Constant) else table

    @property
    def _radii(self) -> tuple[Any, ...]:
        """One radius for each of the geometry's distances."""
        return self.radius if self._geometry.separate else (self.radius,)

    def _tabulate(
        self, coords: np.ndarray, groups: dict[str, np.ndarray], near: bool = False
    ) -> tuple[dict[str, Any], Any]:
        """The tables for components at `coords`, and the widths of the buckets if sites are listed.

        Sites that move or have a `scale` are not listed here, but searched for in each cycle.
        """
        geometry, sites, widths = self._geometry, self._table("sites"), None
        reach = list(support(self.taper) * np.atleast_1d(self._table("limit")))
        coords = geometry.from_origin(np.where(np.isfinite(coords), coords, np.nan), np)
        points = geometry.points(coords, np)
        places = points[:, groups["slots"][0]] if groups else points
        tables = groups | {"places": places}
        if sites is not None and self.scale is None:
            sites = geometry.points(np.where(np.isfinite(sites), sites, np.nan), np)
            pairs = search.find_pairs(geometry, places, sites, reach)
            lists, widths = search.as_tables(pairs, sites.shape[1])
            tables |= lists
        if near:
            pairs = search.find_pairs(geometry, places, points, reach)
            tables["near_index"], tables["near_distance"] = search.as_columns(pairs)
        given = {
            name: self._tables[name]
            for name in ("coords", "limit", "sites")
            if name in self._tables
        }
        return given | {name: Constant(table) for name, table in tables.items()}, widths

    def _with_state_neighbors(self) -> Self:
        """A copy that also knows the components near each place."""
        if "near_index" in self._tables:
            return self
        groups = {name: self._table(name) for name in ("slots", "position") if name in self._tables}
        tables = self._tabulate(self._table("coords"), groups, True)[0]
        return evolve(self, _tables=self._tables | tables)

    def _with_adjacent(self) -> Self:
        """A copy that also knows the places next to each place."""
        if "adjacent" in self._tables:
            return self
        coords, slots = self._table("coords"), self._table("slots")
        places = coords if slots is None else coords[slots[0]]
        table = adjacent_places(self._geometry, places, np.zeros(len(places)))
        return evolve(self, _tables=self._tables | {"adjacent": Constant(table)})

    def _for_run(self, layout: Layout) -> Self:
        """A copy for a state of this layout, whose tables are arguments of the compiled run."""
        if "coords" not in self._tables:
            return self
        tables, widths = self._tables, self._widths
        if self._arrangements[0].match(layout) is not None or self.impact:
            bare = evolve(self, radius=None, _moving=None, impact=dict.fromkeys(self.impact or ()))
            bare = evolve(bare, scale=None if self.scale is None else ())
            tables, widths = _fitted(jax.tree.structure(bare), layout)
        tables = {name: table.value for name, table in tables.items() if name != "coords"}
        return evolve(self, _tables=tables, _widths=widths, _state_labels=None, _obs_labels=None)

    def _with_progress(self) -> Self:
        """A copy whose analysis, if it is long, has a progress bar of its own."""
        large = self._table("places").shape[1] >= _WORTH_A_BAR
        return evolve(self, _tables=self._tables | {"bar": None}) if large else self

    @property
    def _shows_progress(self) -> bool:
        return "bar" in self._tables

    def _check_track(self, inputs: Any, cycles: int) -> None:
        """Warn of slips in the positions of sites that move, if they are known by now."""
        if self._moving is None or not cycles or checks.is_traced((inputs, self)):
            return

        def at(u: Any) -> Any:
            axes = len(self._geometry.periods)
            sites = coordinates.read("obs_coords", self._moving(u), axes, traced=True).values
            return sites, self.scale(u) if callable(self.scale) else self.scale

        with jax.ensure_compile_time_eval():
            sites, scale = jax.vmap(at, axis_size=cycles)(inputs)
        if not checks.is_traced((sites, scale)):
            sites = np.asarray(sites, float).reshape(-1, sites.shape[-1])
            if self._geometry.sphere and (wrong := settings.beyond_a_pole("obs_coords", sites)):
                warn(f"{wrong}. Latitude and longitude may be swapped")
            else:
                self._warn_of_slips(sites, scale)

    def _warn_of_slips(self, sites: np.ndarray, scale: Any) -> None:
        if callable(scale) or checks.is_traced((self.radius, scale)):
            return
        scales = [np.asarray(leaf) for leaf in jax.tree.leaves(scale)] or [np.ones(())]
        widest = max(leaf.max(where=leaf > 0, initial=1e-30) for leaf in scales)
        reach = [support(self.taper) * float(widest * np.max(radius)) for radius in self._radii]
        coords, slots = self._table("coords"), self._table("slots")
        places = coords if slots is None else coords[slots[0]]
        settings.warn_of_slips(self._geometry, places, sites, reach)

    def _has_places_of(self, other: "Localization") -> bool:
        return self._places == other._places

    def _is_valid(self) -> Any:
        valid = True
        for radius, limit in zip(self._radii, jnp.atleast_1d(self._table("limit")), strict=True):
            valid &= jnp.all((radius > 0) & (radius <= limit.astype(jnp.result_type(radius))))
        return valid

    def __repr__(self) -> str:
        more = "".join(
            f", {name}={value!r}"
            for name in ("scale", "impact")
            if (value := vars(self)[name]) is not None
        )
        return (
            f"Localization(radius={self.radius}, metric={self.metric!r}, "
            f"taper={self.taper!r}{more})"
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed. A new radius within `max_radius` is free."""
        limit = self._table("limit").tolist()
        limit, axes = (tuple(limit), len(limit)) if self._geometry.separate else (limit, None)
        bounded = self._bounded or checks.is_traced(changes.get("radius", self.radius))
        if changes.keys() == {"radius"} and bounded:
            radius = changes["radius"]
            if len(radius) == axes if isinstance(radius, tuple) else not axes:
                return evolve(self, radius=settings.radii(radius, limit, axes)[0])
        state, sites = self._arrangements
        arguments = {
            "state_coords": Coordinates(self._table("coords"), state, self._state_labels),
            "obs_coords": self._moving
            or Coordinates(self._table("sites"), sites, self._obs_labels),
            "radius": self.radius,
            "period": [period or None for period in self._geometry.periods],
            "metric": self.metric,
            "taper": self.taper,
            "max_radius": limit if bounded else None,
            "scale": self.scale,
            "impact": self.impact,
        }
        return type(self)(**arguments | changes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_arrangements" not in state:  # release 0.1.0 kept other tables
            tables = {name: table.value for name, table in state["_tables"].items()}
            built = Localization(
                tables["coords"],
                state["_moving"] or tables["sites"],
                state["radius"],
                period=[period or None for period in state["_geometry"].periods],
                metric=state["metric"],
                taper=state["taper"],
                max_radius=float(tables["limit"]) if state["_bounded"] else None,
            )
            state = vars(built._with_state_neighbors() if "near_index" in tables else built)
        vars(self).update(state)


@functools.lru_cache(maxsize=8)
def _fitted(structure: Any, layout: Layout) -> tuple[dict[str, Constant], Any]:
    """The tables of a localization whose coordinates broadcast, or whose impacts split places."""
    grid: Localization = structure.unflatten([])
    arrangement: Arrangement = grid._arrangements[0]
    source, position = arrangement.match(layout), grid._table("position")
    source = np.arange(layout.size) if source is None else source
    place = source if position is None else position[source] % grid._table("slots").shape[1]

    names, paths = sorted(grid.impact), coordinates.paths_of(layout)
    kinds = np.zeros(len(paths), np.int32)
    for kind, name in enumerate(names, 1):
        chosen = [".".join((*path, "")).startswith(f"{name}.") for path in paths]
        if not any(chosen):
            keys = [".".join(path) for path in paths if path]
            raise ValueError(f"impact has the key {name!r}, and the state's keys are {keys}")
        kinds[chosen] = kind
    kinds = np.repeat(kinds, list(map(math.prod, layout.shapes)))

    coords = grid._table("coords")[source]
    groups = group_by_place(np.stack([place, kinds], 1), coords)
    tables, widths = grid._tabulate(coords, groups, "near_index" in grid._tables)
    first = groups["slots"][0] if groups else slice(None)
    more = {"kind": kinds[first], "origin": place[first].astype(np.int32)}
    if "adjacent" in grid._tables:
        more["adjacent"] = adjacent_places(grid._geometry, coords[first], kinds[first])
    return tables | {name: Constant(table) for name, table in more.items()}, widths
