"""The filters of the rows `learned`: their stored weights, and the training that gave them.

`jaxda train all --out jaxda/experiments/weights` writes the weights again. docs/learning.md has
the scores.
"""

from pathlib import Path
from typing import NamedTuple

import jax

from jaxda import ESRF, LESRF, Learned, Observation, load, select, train
from jaxda.experiments._experiment import Experiment
from jaxda.experiments._grids import ring

WEIGHTS = Path(__file__).with_name("weights")
SEED = 1000
"""The tables report seeds from 0."""

_RADIUS, _POINTS = 8.0, 40
"""One network serves every place, so Lorenz 96 is trained on a ring of a third of the size."""


class Recipe(NamedTuple):
    """The options of `train`."""

    steps: int
    twins: int
    horizon: int


RECIPES = {"lorenz63": Recipe(20_000, 32, 12), "lorenz96": Recipe(5_000, 4, 6)}


def untrained(name: str) -> Learned:
    """The row's filter without its network."""
    # The network needs no inflation, but the filter that it fades to does.
    if name == "lorenz63":
        return Learned(ESRF(inflation=1.05))
    return Learned(LESRF(ring(_RADIUS), inflation=1.03), hidden=32)


def stored(name: str) -> Learned:
    """The row's filter."""
    return load(WEIGHTS / name, like=untrained(name))


def trained(experiment: Experiment, seed: int, steps: int | None, progress: bool) -> Learned:
    """The row's filter, trained anew. That is in float32, which is faster and as good."""
    recipe, final = RECIPES[experiment.name], untrained(experiment.name)
    options = recipe._replace(steps=steps or recipe.steps)._asdict()
    with jax.enable_x64(False):
        system, filter, members = experiment.system, final, experiment.twin(seed, cycles=1).ensemble
        if experiment.name == "lorenz96":
            seen = Observation(select(range(0, _POINTS, 2)), variance=system.observation.variance)
            system, members = system.replace(observation=seen), members[:, :_POINTS]
            filter = final.replace(filter=final.filter.replace(localization=ring(_RADIUS, _POINTS)))
        found = train(jax.random.key(seed), system, filter, members, progress=progress, **options)
    return final.replace(network=found.network)
