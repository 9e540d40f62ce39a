"""The optimizer's step from the gradients of many twins, some of which are useless."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.tuning._adapter import adapted
from jaxda.tuning._objective import compiled

_RATE, _RISE = 0.01, 0.02
_CLIP = 4.0
"""A twin's gradient is cut to this times the typical one, since chaos makes some enormous."""
_MEMORY = 0.95


class Descent:
    """Weights, and the optimizer that moves them.

    Attributes:
        weights: The present ones, a dict for each learner.
    """

    def __init__(self, optimizer: Any, weights: Any, steps: int) -> None:
        point, self._structure = jax.tree.flatten(weights)
        optimizer = _default_optimizer(steps) if optimizer is None else optimizer
        self._move, self.weights = compiled(self._moved), weights
        with jax.numpy_rank_promotion("allow"):  # which optax relies on
            self._optimizer = adapted(optimizer, self._structure.unflatten, point)
        self._state = self._optimizer.init(point), jnp.zeros((), point[0].dtype)
        one_twin = jax.tree.map(lambda x: x[None], (self._state[1], weights))
        jax.eval_shape(self._moved, weights, self._state, [one_twin])  # refuses a line search now

    def step(self, lessons: list[tuple[Array, Any]]) -> tuple[float, int]:
        """Returns the mean loss of the twins that gave a gradient, and how many did."""
        self.weights, self._state, loss, count = self._move(self.weights, self._state, lessons)
        return float(loss), int(count)

    def _moved(self, weights: Any, state: Any, lessons: Any) -> Any:
        losses, gradients = jax.tree.map(lambda *xs: jnp.concatenate(xs), *lessons)
        (inner, typical), point = state, jax.tree.leaves(weights)
        gradients, norms = jax.tree.leaves(gradients), jax.vmap(_norm)(gradients)
        good = jnp.isfinite(norms) & jnp.isfinite(losses)
        count = jnp.maximum(good.sum(), 1).astype(norms.dtype)
        median = jnp.nanmedian(jnp.where(good, norms, jnp.nan))
        blend = _MEMORY * typical + (1 - _MEMORY) * jnp.minimum(median, 3 * typical)
        typical = jnp.where(typical > 0, blend, median)
        shares = jnp.where(good & (norms > 0), jnp.minimum(_CLIP * typical / norms, 1), 0) / count

        def mean(each: Array) -> Array:
            share = shares.reshape(-1, *[1] * (each.ndim - 1))
            return jnp.where(share > 0, share * each, 0).sum(0)

        loss = jnp.where(good, losses, 0).sum() / count
        with jax.numpy_rank_promotion("allow"):
            found = loss, list(map(mean, gradients))
            point, inner = self._optimizer.step(point, inner, 1.0, _no_loss, found)
        new, keep = (self._structure.unflatten(point), (inner, typical)), good.any()
        keep &= jnp.isfinite(_norm(point))
        kept = jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, (weights, state))
        return *kept, loss, good.sum()


def _default_optimizer(steps: int) -> Any:
    """Muon for the matrices and Adam for the biases, with a rate that rises and then falls."""
    import optax

    rise = max(round(_RISE * steps), 1)
    rate = optax.warmup_cosine_decay_schedule(_RATE / rise, _RATE, rise, steps + rise)
    return optax.contrib.muon(rate)


def _norm(tree: Any) -> Array:
    return jnp.sqrt(sum((x**2).sum() for x in jax.tree.leaves(tree)))


def _no_loss(_: Any) -> Array:
    raise TypeError(
        "optimizer must step from the gradient alone, as optax.adam(1e-3) does. The twins move on "
        "in every step, so train has no loss for a line search to evaluate again"
    )
