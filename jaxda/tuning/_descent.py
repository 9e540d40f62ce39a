"""One step of an optimizer, and the way back from a bad one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.tuning._objective import Objective, compiled
from jaxda.tuning._optimizer import default_optimizer, default_pace

_RECOVERY = 1.5


class Descent:
    """An optimizer at its current point, and the last point from which it could go on.

    Attributes:
        point: The coordinates from which the next step sets out.
        sloped: For each of them, whether any gradient so far was not 0.
    """

    def __init__(
        self, objective: Objective, optimizer: Any, start: list[Array], steps: int
    ) -> None:
        import optax

        self._steps = steps if optimizer is None else None
        optimizer = default_optimizer() if optimizer is None else optimizer
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                f"optimizer must be an optax optimizer such as optax.adam(0.1), got {optimizer!r}"
            )
        self._objective, self._optimizer = objective, optax.with_extra_args_support(optimizer)
        self._propose, self._state = compiled(self._proposal), optimizer.init(start)
        self._good, self._share, self._trust = start, 1.0, 1.0
        self.point, self.sloped = start, np.zeros(len(start), bool)

    def advance(self, step: int, key: Array) -> tuple[float, bool]:
        """Take a step if it can. Returns the loss at the point before, and whether it could."""
        pace = self._trust * (1.0 if self._steps is None else default_pace(step, self._steps))
        value, finite, sloped, new = self._propose(self.point, self._state, key, pace)
        if finite:
            self._good, self._share, self._trust = (
                self.point,
                1.0,
                min(1.0, _RECOVERY * self._trust),
            )
            self.point, self._state = new
            self.sloped |= np.asarray(sloped)
        elif self.point is not self._good and self._propose(self._good, self._state, key, pace)[1]:
            # The key serves at the last good point, so this point is to blame: go back, faster
            # each time. The optimizer knows nothing of it and would come again, hence the trust.
            self._share, self._trust = self._share / 2, self._trust / 2
            pairs = zip(self._good, self.point, strict=True)
            self.point = [good + self._share * (bad - good) for good, bad in pairs]
        return float(value), bool(finite)

    def _proposal(self, point: list[Array], state: Any, key: Array, pace: Array) -> tuple[Any, ...]:
        value, gradient = self._objective.value_and_grad(point, key)
        # Line searches and Polyak steps ask for these; other optimizers ignore them.
        extras = {"value": value, "grad": gradient}
        extras["value_fn"] = lambda point: self._objective.value(point, key)
        updates, state = self._optimizer.update(gradient, state, point, **extras)
        new = jax.tree.map(lambda z, dz: (z + pace * dz).astype(z.dtype), point, updates)
        finite = jnp.stack([jnp.isfinite(x).all() for x in (value, *gradient, *new)]).all()
        return value, finite, jnp.stack([(x != 0).any() for x in gradient]), (new, state)
