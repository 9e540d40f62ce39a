"""From the arguments of `train` to its twins and their scales."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda._base import checks
from jaxda._base.pytree import evolve, modules_in
from jaxda._base.status import warn
from jaxda._problem.external import is_external
from jaxda._problem.system import System
from jaxda._protocol.filter import Filter, check_filter
from jaxda._xla.sharding import ONE_DEVICE
from jaxda.cycle import _arguments as arguments
from jaxda.cycle import _series as series
from jaxda.cycle._alignment import aligned
from jaxda.cycle._dynamics import Dynamics
from jaxda.cycle._members import as_state
from jaxda.learning import _familiarity as familiarity
from jaxda.learning._network import learners, networks, rewritten, with_networks
from jaxda.learning._trial import Trial
from jaxda.learning._twins import Twins

_ENDLESS = 2**30


def prepared(
    key: Array,
    system: System,
    filter: Filter,
    ensemble: Any,
    inputs: Any,
    horizon: int,
    cycles: int | None,
    missing: float,
) -> tuple[Twins, Any]:
    """The problem with its arguments checked, and the filter with a network in each learner."""
    arguments.check_system(system)
    check_filter("filter", filter)
    if not learners(filter):
        name = type(filter).__name__
        raise TypeError(
            f"filter must have something to train, as Learned({name}(...)) has; got a plain "
            f"{name}. To adjust a filter's settings, use jaxda.tune"
        )
    if checks.is_traced((key, system, filter, ensemble, inputs)):
        raise TypeError("train needs values, got traced ones. Call it outside jit, vmap and grad")
    if any(map(is_external, modules_in(system))):
        raise TypeError("train differentiates the system, so it cannot take an external(...) one")
    if system.observation.log_density is not None:
        warn(
            "train's twins have Gaussian errors with the observation's variance, as simulate's do, "
            "and not those of its log_density"
        )
    state, dtype = as_state(ensemble, system, filter)
    system, _, inputs = aligned(system, filter, ensemble, state, None, inputs, series=True)
    system = arguments.as_system(system, state.ensemble, dtype)
    length = _ENDLESS if cycles is None else checks.count("cycles", cycles)
    if leaves := jax.tree.leaves(arguments.arrays("inputs", inputs)):
        rows = max(np.shape(leaves[0])[:1] or (1,)) or 1
        inputs, length = series.as_inputs("inputs", inputs, system, rows), min(length, rows)
    if (missing := checks.real("missing", missing, checks.UNIT)) == 1:
        raise ValueError("missing must be below 1, or nothing is observed")

    dynamics = Dynamics.of(system, state.ensemble, ONE_DEVICE)
    members = jnp.asarray(dynamics.seen(dynamics.carried(state.ensemble)))
    keys = iter(jax.random.split(jax.random.fold_in(key, 3), len(learners(filter))))
    start = rewritten(
        arguments.as_filter(filter, dtype),
        lambda part: part.network or part._new_network(next(keys), dynamics.layout, members),
    )
    horizon, first = min(checks.count("horizon", horizon), length), state.replace(memory=None)
    problem = Twins(system, first, inputs, jnp.ones_like(members[0]), horizon, length, missing)
    return jax.device_put(problem), start


def scaled(key: Array, problem: Twins, given: Filter, start: Any, count: int) -> tuple[Twins, Any]:
    """With the climate of some twins as the unit of the loss and in each new network."""
    trial = Trial.of(key, problem, start, count)
    if not trial.stretches.ok.any():
        what = "the filter fails" if trial.stretches.valid.any() else "the model blows up"
        raise ValueError(
            f"{what} on every twin within {problem.horizon} cycles. Print the Result of assimilate "
            "on the data of simulate, with the untrained filter, to see why"
        )
    if not (std := trial.climate_std()).any():
        raise ValueError("the twins' truths do not vary: ensemble needs members that differ")
    inverse = jnp.asarray(1 / np.where(std > 0, std, math.inf), problem.inverse_unit.dtype)
    # A first guess that is far off, as inside `Bounded`, costs the first survey its digits.
    start = _with_climate(given, start, trial)
    start = _with_climate(given, start, Trial.of(key, problem, start, count))
    return evolve(problem, inverse_unit=inverse), start


def _with_climate(given: Filter, start: Any, trial: Trial) -> Any:
    found = networks(start)
    for k, (old, new) in enumerate(zip(networks(given), found, strict=True)):
        if new.scales and not old:
            climate = familiarity.climate(new.scales, trial.survey(k))
            found[k] = evolve(new, scales=new.scales | climate)
    return with_networks(start, found)
