"""The default optimizer, whose steps do not depend on the size of the gradient.

Adam's mean square never forgets the one gradient of 1e10 that a filter gives when it loses the
track, and Rprop's steps die out in noise. So each gradient is measured against the geometric mean
of the earlier ones and clipped, and the step size follows Rprop's rule with mild factors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_FIRST_STEP, _LONGEST_STEP = 0.1, 0.5
_GROW, _SHRINK = 1.2, 0.8
_MOMENTUM, _MEMORY = 0.5, 0.85
_CLIP = 2.0


class _Memory(NamedTuple):
    momentum: Array
    typical: Array
    step: Array


def default_optimizer() -> Any:
    """An optax optimizer for a list of arrays in which a change of 0.1 is moderate."""
    import optax

    def init(params: Any) -> Any:
        zeros = map(jnp.zeros_like, params)
        return [_Memory(zero, zero, zero + _FIRST_STEP) for zero in zeros]

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        state = list(map(_remember, updates, state))
        return [-memory.step * memory.momentum for memory in state], state

    return optax.GradientTransformation(init, update)


def default_pace(step: int, steps: int) -> float:
    """The factor on its steps, which falls to 0 over the second half so that noise averages out."""
    return min(1.0, 2 * (1 - step / steps))


def _remember(gradient: Array, memory: _Memory) -> _Memory:
    size = jnp.abs(gradient)
    typical = jnp.where(memory.typical > 0, memory.typical, size)
    push = jnp.where(size > 0, jnp.clip(gradient / typical / _CLIP, -1, 1), 0)
    agreement = push * memory.momentum
    step = jnp.where(agreement > 0, _GROW * memory.step, memory.step)
    step = jnp.where(agreement < 0, _SHRINK * step, step)
    momentum = _MOMENTUM * memory.momentum + (1 - _MOMENTUM) * push
    return _Memory(
        momentum,
        jnp.where(size > 0, typical**_MEMORY * size ** (1 - _MEMORY), typical),
        # The limit is on the move, so that a gradient that fades steadily does not slow it.
        jnp.minimum(step, _LONGEST_STEP / jnp.maximum(jnp.abs(momentum), 0.1)),
    )
