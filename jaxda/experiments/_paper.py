"""The four experiments of Rammelmüller, Hastermann and de Wiljes (2024), arXiv:2405.14408.

docs/paper.md lists what the paper leaves open, and the choices made here.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda import (
    ESRF,
    ESS,
    ETPF,
    FPF,
    IQR,
    LESRF,
    LETPF,
    Always,
    Bootstrap,
    Exact,
    Filter,
    Localization,
    Observation,
    System,
    Tempered,
    models,
    select,
)
from jaxda.experiments import _grids, _learned, _recommended
from jaxda.experiments._experiment import Experiment, Row
from jaxda.experiments._published import PUBLISHED

INFLATION, REJUVENATION, ALPHA, ESS_THRESHOLD, RADIUS = 1.05, 0.2, 0.2, 0.5, 2.0

_ESRF_AS_PRIMARY = [
    f"{criterion}ESRF-{secondary}"
    for criterion in ("", "ESS-", "IQR-")
    for secondary in ("ETPF", "Bootstrap", "FPF")
]
_SPIN_UP = 200
"""Observation intervals that bring a random state to the attractor: over 20 time units."""


def langevin() -> Experiment:
    step = models.Langevin(dt=0.01, steps=80)
    filters = _filters("langevin", _recommended.langevin(), iqr_factor=1.5)
    return Experiment(
        name="langevin",
        system=System(step, Observation(select([0, 1]), variance=0.5)),
        start=_in_the_right_well,
        cycles=50,
        burn_in=0,
        members=35,
        rows=_rows("langevin", filters, members=35, seeds=64),
    )


def lorenz63() -> Experiment:
    step = models.Lorenz63(dt=0.01, steps=12)
    filters = _filters("lorenz63", _recommended.lorenz63(), iqr_factor=1.5)
    filters["learned"] = _learned.stored("lorenz63")
    return Experiment(
        name="lorenz63",
        system=System(step, Observation(select(0), variance=8.0)),
        start=_on_lorenz63,
        cycles=50_000,
        burn_in=500,
        members=25,
        rows=_rows("lorenz63", filters, members=25, seeds=8),
    )


def lorenz96() -> Experiment:
    step = models.Lorenz96(dt=0.01, steps=11, forcing=8.0)
    filters = _filters("lorenz96", _recommended.lorenz96(), iqr_factor=0.0, grid=_grids.ring)
    filters["learned"] = _learned.stored("lorenz96")
    return Experiment(
        name="lorenz96",
        system=System(step, Observation(select(_grids.RING_OBSERVED), variance=8.0)),
        start=_on_lorenz96,
        cycles=5_000,
        burn_in=50,
        members=35,
        rows=_rows("lorenz96", filters, members=35, seeds=4),
    )


def shallow_water() -> Experiment:
    step = models.ShallowWater(dt=0.02, steps=125)
    # The depths come first in a flattened state.
    depths = Observation(select(_grids.CELLS_OBSERVED), variance=0.01)
    filters = _filters(
        "shallow-water", _recommended.shallow_water(), iqr_factor=0.0, grid=_grids.channel
    )
    return Experiment(
        name="shallow-water",
        system=System(step, depths, constrain=step.constrain),
        start=_with_too_short_a_wave,
        cycles=3,
        burn_in=1,
        members=35,
        rows=_rows("shallow-water", filters, members=35, seeds=64),
        scored=_basin,
    )


def _filters(
    experiment: str,
    recommended: Filter,
    *,
    iqr_factor: float,
    grid: Callable[[float], Localization] | None = None,
) -> dict[str, Filter]:
    """The filters by the paper's names, `[criterion-]primary[-secondary]`."""
    single: dict[str, Filter] = {
        "ESRF": ESRF(inflation=INFLATION),
        "ETPF": ETPF(rejuvenation=REJUVENATION, transport=Exact(), second_order=False),
        "Bootstrap": Bootstrap(rejuvenation=REJUVENATION, resampler="multinomial"),
        "FPF": FPF(rejuvenation=REJUVENATION),
    }
    if grid is not None:
        localization = grid(RADIUS)
        single["LESRF"] = LESRF(localization, inflation=INFLATION)
        single["LETPF"] = LETPF(localization, rejuvenation=REJUVENATION, cost="local")
    criteria = {"ESS": ESS(ESS_THRESHOLD), "IQR": IQR(iqr_factor)}

    def named(name: str) -> Filter:
        if name in single:
            return single[name]
        *criterion, primary, secondary = name.split("-")
        when = criteria[criterion[0]] if criterion else Always()
        return Tempered(single[primary], single[secondary], alpha=ALPHA, when=when)

    names = [*PUBLISHED[experiment], *_ESRF_AS_PRIMARY]
    return {name: named(name) for name in names} | {"recommended": recommended}


def _rows(name: str, filters: Mapping[str, Filter], *, members: int, seeds: int) -> dict[str, Row]:
    return {
        row: Row(filter, published=PUBLISHED[name].get(row), members=members, seeds=seeds)
        for row, filter in filters.items()
    }


def _scattered(key: Array, x0: Array, members: int) -> tuple[Array, Array]:
    return x0, x0[None] + jax.random.normal(key, (members, len(x0)))


def _in_the_right_well(key: Array, step: Any, members: int) -> tuple[Array, Array]:
    return _scattered(key, jnp.array([5.0, 0.0]), members)


def _on_the_attractor(key: Array, step: Any, members: int, size: int) -> tuple[Array, Array]:
    anywhere, scatter = jax.random.split(key)
    spin_up = step.replace(steps=_SPIN_UP * step.steps)
    return _scattered(scatter, spin_up(jax.random.normal(anywhere, (size,))), members)


def _on_lorenz63(key: Array, step: Any, members: int) -> tuple[Array, Array]:
    return _on_the_attractor(key, step, members, 3)


def _on_lorenz96(key: Array, step: Any, members: int) -> tuple[Array, Array]:
    return _on_the_attractor(key, step, members, len(_grids.RING))


def _with_too_short_a_wave(key: Array, step: Any, members: int) -> tuple[Any, Any]:
    starts = 6 + jax.random.normal(key, (members,))
    return step.initial_state(3.0), jax.vmap(step.initial_state)(starts)


def _basin(x: Any) -> Array:
    return x["h"][..., -1:]
