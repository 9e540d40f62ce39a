"""A limit on the gradient that later cycles pass back to each member.

Where a model stretches errors faster than the filter removes them, that gradient grows with every
cycle, and its noise drowns what the present cycle has to teach.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxda._problem.likelihood import Likelihood
from jaxda._problem.state import Info, State
from jaxda._protocol.filter import Filter
from jaxda._protocol.wrapper import Wrapper
from jaxda.learning._twins import Twins

_LIMIT = 30.0
"""As a multiple of what the loss of one cycle can give. Much less leaves too little spread."""


class Damped(Wrapper):
    """`filter`, where the gradient by a member, times `unit` `(d,)`, has a norm of at most 1."""

    unit: Array

    @classmethod
    def of(cls, filter: Filter, twins: Twins) -> "Damped":
        """For the loss of these twins."""
        counted, inverse = twins.inverse_unit > 0, twins.inverse_unit
        share = twins.horizon * len(twins.first.weights) * math.sqrt(counted.sum())
        return cls(filter, jnp.where(counted, share / _LIMIT / inverse, 0))

    def update(self, key: Array, state: State, likelihood: Likelihood) -> tuple[State, Info]:
        new, info = self.run_filter(key, state, likelihood)
        return new.replace(ensemble=_limited(new.ensemble, self.unit)), info


@jax.custom_vjp
def _limited(members: Array, unit: Array) -> Array:
    return members


def _backward(unit: Array, gradient: Array) -> tuple[Array, None]:
    size = jnp.sqrt(((gradient[:, -len(unit) :] * unit[None]) ** 2).sum(1, keepdims=True))
    return gradient / jnp.maximum(size, 1), None


_limited.defvjp(lambda members, unit: (members, unit), _backward)
