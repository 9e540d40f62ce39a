"""Training a filter's networks on twins of a system."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxda._base import checks
from jaxda._base.optional import progress_bar
from jaxda._base.pytree import evolve
from jaxda._base.status import warn
from jaxda._problem.system import System
from jaxda._protocol.filter import Filter
from jaxda.batching._cores import cores
from jaxda.batching._workers import workers
from jaxda.cycle import _arguments as arguments
from jaxda.learning import _familiarity as familiarity
from jaxda.learning._descent import Descent
from jaxda.learning._lessons import Lessons
from jaxda.learning._network import networks, with_networks, with_weights
from jaxda.learning._preparation import prepared, scaled
from jaxda.learning._trial import Trial
from jaxda.learning._twins import Twins

F = TypeVar("F", bound=Filter)

_CHECKS, _FEWEST_HELD_OUT = 8, 8
_PATIENCE = 20
"""The steps in a row without any gradient after which training stops."""


def train(
    key: Array,
    system: System,
    filter: F,
    ensemble: Any,
    *,
    steps: int,
    inputs: Any = None,
    optimizer: Any = None,
    progress: bool = False,
    twins: int | None = None,
    horizon: int = 12,
    cycles: int | None = None,
    missing: float = 0.0,
) -> F:
    """Train the networks in a filter on twin experiments, through the filter and the model.

    Each twin draws a truth between two of the members, observes it as `simulate` does, and runs
    on from step to step. One that blows up or loses the track starts again. Other twins choose the
    best weights, and fresh ones then compare them with `filter`. Unless they are clearly better,
    `filter` itself is returned, with a `RuntimeWarning`.

    Args:
        key: A random key.
        system: The model and its observations, both written in JAX.
        filter: A `Learned`, or any filter that holds one, a `LearnedRule` or a `LearnedCriterion`.
            One that is already trained goes on from its weights.
        ensemble: The members at time 0, as many as the filter will run with.
        steps: How many steps the optimizer takes. A few hundred show a gain; thousands add to it.
        inputs: As for `assimilate`. A twin starts again when it has used them up.
        optimizer: An optax optimizer that steps from the gradient alone.
        progress: Show a progress bar.
        twins: How many twins each step takes. By default 32 for a small state, down to 4.
        horizon: How many cycles of each twin a step differentiates.
        cycles: Start each twin again after so many cycles, if the early ones are what matters.
        missing: Leave out this share of the observations at random, to prepare for gaps.

    Raises:
        ValueError: If no twin stays finite, or none gives a finite gradient at the start.
    """
    with arguments.public_call():
        key, steps = arguments.as_key(key), checks.count("steps", steps)
        problem, start = prepared(key, system, filter, ensemble, inputs, horizon, cycles, missing)
        size, hidden = len(problem.inverse_unit), not checks.flag("progress", progress)
        count = min(max(96 // size * 2, 4), 32) if twins is None else checks.count("twins", twins)
        descent = Descent(optimizer, [each.weights for each in networks(start)], steps)
        practice, choice, verdict = (jax.random.fold_in(key, k) for k in range(3))
        with progress_bar(total=steps, desc="train", unit="step", disable=hidden) as bar:
            problem, start = scaled(choice, problem, filter, start, max(count, _FEWEST_HELD_OUT))
            trained = _best((practice, choice), problem, start, descent, steps, count, bar)
            fresh = 2 * max(count, _FEWEST_HELD_OUT)
            new, old = (Trial.of(verdict, problem, each, fresh) for each in (trained, start))
    if new.beats(old):
        return with_networks(filter, networks(trained))
    warn(
        f"train returns the filter that it was given: on fresh twins it has {old}, and the "
        f"trained one, with {new}, is not clearly better. Try more steps or twins, or a longer "
        "horizon. On a nearly linear and Gaussian problem there may be nothing to gain",
        RuntimeWarning,
    )
    return filter


def _best(
    keys: Any, problem: Twins, start: Filter, descent: Descent, steps: int, count: int, bar: Any
) -> Filter:
    """The filter with the weights that did best on held-out twins, and the range that they met."""
    size = len(problem.first.weights)
    learner = _with_ranges(start, lambda _, dtype: familiarity.unlimited(size, dtype))

    def held_out() -> Trial:
        filter = with_weights(learner, descent.weights)
        return Trial.of(keys[1], problem, filter, max(count, _FEWEST_HELD_OUT))

    best = first = held_out()
    weights, idle, lost = descent.weights, 0, max(1.0, 2 * float(np.median(first.each("error"))))
    with workers(cores()) as each:
        lessons = Lessons(keys[0], problem, learner, count, lost, each)
        for step in range(1, steps + 1):
            loss, used = descent.step(lessons.next(descent.weights))
            idle = 0 if used else idle + 1
            if idle == step == min(steps, _PATIENCE):
                raise ValueError(
                    "no twin gave a finite gradient. Check that jax.grad passes through the "
                    "system's step and operator, which a square root at 0 prevents, or try a "
                    "shorter horizon"
                )
            due = step * _CHECKS // steps > (step - 1) * _CHECKS // steps
            if (due or idle == _PATIENCE) and (now := held_out()).loss < best.loss:
                best, weights = now, descent.weights
            if idle == _PATIENCE:
                warn(f"train stopped at step {step}: no twin gives a gradient", RuntimeWarning)
                break
            bar.set_postfix(loss=loss, held_out=best.loss, at_start=first.loss, refresh=False)
            bar.update()
    return _with_ranges(
        with_weights(learner, weights),
        lambda k, _: familiarity.familiar_range(first.survey(k), best.survey(k)),
    )


def _with_ranges(filter: Any, ranges: Any) -> Any:
    """With `ranges(index, dtype)` as the familiar conditions of each network that has scales."""
    return with_networks(
        filter,
        [
            evolve(each, scales=each.scales | ranges(k, each.scales["low"].dtype))
            if each.scales
            else each
            for k, each in enumerate(networks(filter))
        ],
    )
