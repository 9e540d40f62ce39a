"""Twin experiments that run on in short stretches, and start again when they must."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxda._base.pytree import Module
from jaxda._problem.state import State
from jaxda._problem.system import System
from jaxda._protocol.filter import Filter
from jaxda._xla.sharding import ONE_DEVICE
from jaxda.cycle import Cycle, assimilate
from jaxda.cycle._dynamics import Dynamics
from jaxda.cycle._simulate import run_truth
from jaxda.numerics.arrays import safe_sqrt
from jaxda.numerics.weights import mean_and_spread

ERROR_WEIGHT = 0.3
"""The loss is the score plus this times the RMSE of the mean."""

_SHIFTS = 4
"""How many cyclic shifts of the members estimate their mean distance from each other."""


class Twin(NamedTuple):
    """One experiment between two stretches.

    Attributes:
        key: Decides all that follows.
        truth: The model's state, as an ensemble of one.
        state: The filter's.
        row: The number of cycles since the start.
        end: The number at which it starts again.
    """

    key: Array
    truth: Any
    state: State
    row: Array
    end: Array


class Stretch(NamedTuple):
    """Means over some cycles of one twin, in the units of `Twins.inverse_unit`.

    Attributes:
        score: The energy score, or under a local filter each component's CRPS.
        error: The RMSE of the mean.
        valid: Whether the truth stayed finite.
        ok: Whether the filter did not fail either.
        moments: `(2, d)` the mean and variance of the truth, in its own units.
        surveys: What the learners report of each cycle, by name.
    """

    score: Array
    error: Array
    valid: Array
    ok: Array
    moments: Array
    surveys: dict[str, Any]


class Twins(Module):
    """The problem that all twins share.

    Attributes:
        first: The state from which each filter starts.
        inverse_unit: `(d,)` one over the scale of each component's error, or 0 to leave it out.
        horizon: The cycles of a stretch.
        length: The cycles after which a twin starts again.
        missing: The share of the observations that are left out at random.
    """

    system: System
    first: State
    inputs: Any
    inverse_unit: Array
    horizon: int
    length: int
    missing: Any

    def start(self, key: Array, filter: Filter) -> Twin:
        """A twin whose truth lies between two members, and so is as physical as they are."""
        key, pick, blend = jax.random.split(key, 3)
        dynamics = Dynamics.of(self.system, self.first.ensemble, ONE_DEVICE)
        members = dynamics.carried(self.first.ensemble)
        seen = dynamics.seen(members)
        pair = jax.random.choice(pick, len(seen), (2,), replace=False, p=self.first.weights)
        share = jax.random.uniform(blend, dtype=seen.dtype)
        between = seen[pair[:1]] + share * (seen[pair[1:]] - seen[pair[:1]])
        truth = dynamics.returned(dynamics.written(members, between, pair[:1], jnp.array(True)))
        # A run of no cycles gives the state the structure that it has between runs.
        y, u = self._observations(key, truth, 0, 0)[2:]
        state = assimilate(key, self.system, filter, self.first, y, inputs=u).state
        return Twin(key, truth, state, jnp.int32(0), jnp.int32(self.length))

    def advance(self, filter: Filter, twin: Twin) -> tuple[Twin, Stretch]:
        """The next stretch."""
        key, nature, draws = jax.random.split(twin.key, 3)
        last, truth, y, u = self._observations(nature, twin.truth, twin.row, self.horizon)
        layout = Dynamics.of(self.system, self.first.ensemble, ONE_DEVICE).layout

        def record(cycle: Cycle) -> Any:
            state = cycle.posterior
            return layout.flatten(state.ensemble), state.log_weights, _surveys(state.memory)

        result = assimilate(draws, self.system, filter, twin.state, y, inputs=u, record=record)
        (members, log_weights, surveys), truth = result.records, layout.flatten(truth)
        errors = (members - truth[:, None]) * self.inverse_unit[None, None]
        local = filter._reach is not None
        scores = jax.vmap(lambda x, w: self._scores(x, w, local))(errors, log_weights).mean(0)
        valid = jnp.isfinite(truth).all()
        ok = valid & result.ok & jnp.isfinite(scores).all()
        moments = jnp.stack([truth.mean(0), truth.var(0)])
        moved = Twin(key, last, result.state, twin.row + self.horizon, twin.end)
        return moved, Stretch(scores[0], scores[1], valid, ok, moments, surveys)

    def continued(self, filter: Filter, twin: Twin, sound: Array) -> Twin:
        """`twin`, or a new one if it is not `sound` or has no room for another stretch."""
        goes_on = sound & (twin.row <= twin.end - self.horizon)
        fresh = self.start(twin.key, filter)
        return jax.tree.map(lambda a, b: jax.lax.select(goes_on, a, b), twin, fresh)

    def _observations(self, key: Array, truth: Any, row: Any, cycles: int) -> tuple[Any, ...]:
        u = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, row, cycles), self.inputs)
        last, (truth, y, _) = run_truth(key, self.system, truth, u, cycles)
        leaves, structure = jax.tree.flatten(y)
        for k, leaf in enumerate(leaves):
            gaps = jax.random.bernoulli(jax.random.fold_in(key, k), self.missing, leaf.shape)
            leaves[k] = jnp.where(gaps, math.nan, leaf)
        return last, truth, structure.unflatten(leaves), u

    def _scores(self, errors: Array, log_weights: Array | None, local: bool) -> Array:
        size, count = len(errors), (self.inverse_unit > 0).sum().astype(errors.dtype)

        def norm(x: Array) -> Array:
            return safe_sqrt((x**2).sum(-1) / count)

        def distance(x: Array) -> Array:
            return jnp.abs(x).sum(-1) / count if local else norm(x)

        weights = jnp.full(size, 1 / size, errors.dtype)
        weights = weights if log_weights is None else jnp.exp(log_weights)
        shifts = range(1, min(size, _SHIFTS + 1))
        pairs = sum(
            (weights * jnp.roll(weights, k) * distance(errors - jnp.roll(errors, k, 0))).sum()
            for k in shifts
        )
        score = (weights * distance(errors)).sum() - pairs * ((size - 1) / len(shifts) / 2)
        return jnp.stack([score, norm(mean_and_spread(errors, log_weights)[0])])


def _surveys(memory: Any) -> dict[str, Any]:
    found = {}
    for name, value in memory.items() if isinstance(memory, dict) else ():
        found |= {name: value} if str(name).startswith("survey") else _surveys(value)
    return found
