"""One filtering problem, as both sides get it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxda
from benchmarks._cases import CASES
from jaxda.experiments import Experiment, Twin, load

Runner = Callable[[int], tuple[Any, Any]]
"""A peer: `run(cycles)` gives the mean and the spread of each of so many first cycles."""

SEED = 0


@dataclasses.dataclass(frozen=True)
class Problem:
    """An experiment, a filter and one seed's data."""

    experiment: Experiment
    filter: Any
    twin: Twin

    @classmethod
    def of(cls, name: str, cycles: int) -> "Problem":
        """That of one of `CASES`."""
        case = CASES[name]
        experiment = load(case.experiment)
        row = experiment.rows[case.row]
        twin = jax.block_until_ready(experiment.twin(SEED, cycles=cycles, members=row.members))
        return cls(experiment, row.filter.replace(**dict(case.changes)), twin)

    @property
    def model(self) -> Any:
        return self.experiment.system.step

    @property
    def variance(self) -> float:
        return float(self.experiment.system.observation.variance)

    @property
    def observed(self) -> np.ndarray:
        """The indices of the observed components."""
        components = jnp.arange(self.twin.ensemble.shape[1], dtype=float)
        return np.asarray(self.experiment.system.observation.operator(components, None), int)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """Those of `jaxda.assimilate`."""
        key, ensemble, observations, _ = self.twin
        return key, self.experiment.system, self.filter, ensemble, observations

    def assimilate(self, **options: Any) -> jaxda.Result:
        """Our side: the call that a user makes, with its checks of the arguments."""
        return jaxda.assimilate(*self.arguments, **options)

    def forecast(self, ensemble: Array | None = None) -> Array:
        """The members after as many cycles of the model alone."""
        key, system, _, first, observations = self.arguments
        return _forecast(key, system, first if ensemble is None else ensemble, len(observations))

    def rmse(self, mean: Any) -> float:
        """Of the means of the first cycles, less the burn-in, or half of them if they are few."""
        errors = np.asarray(mean) - np.asarray(self.twin.truth)[: len(mean)]
        burn_in = self.experiment.burn_in
        late = errors[burn_in if burn_in < len(mean) else len(mean) // 2 :]
        return float(np.sqrt((late**2).mean(1)).mean())


@functools.partial(jax.jit, static_argnames="cycles")
def _forecast(key: Array, system: jaxda.System, ensemble: Array, cycles: int) -> Array:
    return jax.lax.fori_loop(
        0, cycles, lambda _, members: jaxda.forecast(key, system, members).ensemble, ensemble
    )
