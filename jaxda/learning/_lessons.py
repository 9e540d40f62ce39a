"""The twins that training learns from, each of which gives a loss and a gradient in every step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda._protocol.filter import Filter
from jaxda._xla.lapack import one_matrix_at_a_time
from jaxda.batching._cores import cores
from jaxda.learning._damping import Damped
from jaxda.learning._network import with_weights
from jaxda.learning._twins import ERROR_WEIGHT, Twin, Twins

_SMALL = 1000
"""A CPU takes ensembles of up to so many numbers by `vmap`, and larger ones in turn."""


class Lessons:
    """Twins that run on from step to step, in a group for each core.

    `batch` would split and join them in every step, which takes longer than the step.

    Args:
        key: Decides the twins.
        twins: Their problem.
        filter: With a network in each learner.
        count: How many twins there are.
        lost: The error at which a twin has lost the track, and starts again.
        each: A `map` on the cores.
    """

    def __init__(
        self, key: Array, twins: Twins, filter: Filter, count: int, lost: float, each: Callable
    ) -> None:
        on_cpu = jax.default_backend() == "cpu"
        parts = max(k for k in range(1, cores() + 1) if count % k == 0) if on_cpu else 1
        at_once = not on_cpu or len(twins.inverse_unit) * len(twins.first.weights) <= _SMALL
        filter = Damped.of(filter, twins)
        self._given = twins, filter, jnp.asarray(lost, twins.inverse_unit.dtype)
        self._groups = _started(twins, filter, jax.random.split(key, count), parts)
        self._at_once, self._each, self._compiled = at_once, each, False

    def next(self, weights: Any) -> list[tuple[Array, Any]]:
        """Each group's losses and gradients in its next stretch. A failed twin's loss is inf."""

        def run(group: Twin) -> Any:
            return jax.block_until_ready(_group(self._given, weights, group, self._at_once))

        if not self._compiled:  # once, before the threads would each do so
            self._each(run, self._groups[:1])
            self._compiled = True
        found = self._each(run, self._groups)
        self._groups = [group for group, _ in found]
        return [lessons for _, lessons in found]


@functools.partial(jax.jit, static_argnames="parts")
def _started(twins: Twins, filter: Filter, keys: Array, parts: int) -> list[Twin]:
    started = jax.vmap(lambda key: twins.start(key, filter))(keys)
    # The first runs are cut short, so that the twins do not all meet the same inputs at once.
    ends = [twins.length * (k + 1) // len(keys) for k in range(len(keys))]
    started = started._replace(end=jnp.array(ends, jnp.int32))
    return [jax.tree.map(lambda x, k=k: x[k::parts], started) for k in range(parts)]


@functools.partial(jax.jit, static_argnames="at_once")
def _group(given: Any, weights: Any, group: Twin, at_once: bool) -> Any:
    def lessons(given: Any, weights: Any, group: Twin) -> Any:
        lesson = functools.partial(_lesson, *given, weights)
        return jax.vmap(lesson)(group) if at_once else jax.lax.map(lesson, group)

    return one_matrix_at_a_time(lessons, given, weights, group)


def _lesson(twins: Twins, filter: Filter, lost: Array, weights: Any, twin: Twin) -> Any:
    def loss(weights: Any) -> Any:
        moved, found = twins.advance(with_weights(filter, weights), twin)
        return found.score + ERROR_WEIGHT * found.error, (moved, found)

    (value, (moved, found)), gradient = jax.value_and_grad(loss, has_aux=True)(weights)
    moved = twins.continued(filter, moved, found.ok & (found.error < lost))
    return moved, (jnp.where(found.ok, value, jnp.inf), gradient)
