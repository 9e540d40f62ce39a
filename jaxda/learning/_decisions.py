"""A criterion and a rule for `Tempered` that are trained, and not set by hand."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxda._problem.layout import Layout
from jaxda._protocol.evidence import Evidence
from jaxda.learning import _layers as layers
from jaxda.learning._network import Learner, Network
from jaxda.numerics.arrays import safe_divide, safe_sqrt
from jaxda.numerics.weights import mean_and_spread
from jaxda.tempering import Criterion, Rule

_INPUTS = 10
_REACH = 0.6
"""An output in (-1, 1) times this, plus one half, can reach 0 and 1 exactly."""


class _Decision(Learner):
    _: dataclasses.KW_ONLY
    hidden: int = 16
    network: Network | None = None

    def _new_network(self, key: Array, layout: Layout, members: Array) -> Network:
        return Network(layers.initial(key, _INPUTS, self.hidden, 1, members.dtype), {})

    def _share(self, evidence: Evidence) -> Any:
        if self.network is None:
            return 0.5
        inputs = jnp.stack(_summaries(evidence), -1)
        rows = inputs.reshape(-1, 1, _INPUTS)
        found = layers.outputs(self.network.weights, rows, jnp.ones_like(rows[..., 0]))
        return jnp.clip(0.5 + _REACH * found.reshape(inputs.shape[:-1]), 0, 1)


class LearnedCriterion(_Decision, Criterion):
    """When to temper, as a degree from 0 to 1 that a small network gives. Untrained, it is 1/2.

    The network sees the effective sample size, the innovations and the shape of the forecast.
    These have no units, so a trained criterion fits every problem, although it may not suit it.

    Attributes:
        hidden: The width of the network's layers.
        network: None, until `train` or `load` gives one.
    """

    def fires(self, evidence: Evidence) -> Array:
        return self._share(evidence)


class LearnedRule(_Decision, Rule):
    """How much to temper: an alpha from a network like `LearnedCriterion`'s. Untrained, it is 1/2.

    Attributes:
        hidden: The width of the network's layers.
        network: None, until `train` or `load` gives one.

    Examples:
        >>> from jaxda import ESRF, ETPF, Tempered
        >>> hybrid = Tempered(ETPF(), ESRF(), alpha=LearnedRule(), when=LearnedCriterion())
    """

    def choose(self, evidence: Evidence) -> Array:
        return self._share(evidence)


def _summaries(evidence: Evidence) -> list[Array]:
    likelihood, weights = evidence.likelihood, jnp.exp(evidence.log_weights)[:, None]
    predicted = likelihood.whiten(evidence.predicted - likelihood.y[None])
    mean, spread = mean_and_spread(predicted, evidence.log_weights)
    standard = safe_divide(predicted - mean[None], spread[None])
    skewness, kurtosis = ((weights * standard**power).sum(0) for power in (3, 4))
    surprise = mean / jnp.sqrt(1 + spread**2)
    outside = safe_divide(mean, spread)
    return [
        4 * evidence.ess() / evidence.size - 2,
        4 * evidence.ess(0.25) / evidence.size - 3,
        jnp.log(evidence.average(spread) + 0.01),
        safe_sqrt(evidence.average(surprise**2)) - 1,
        jnp.arcsinh(jnp.maximum(evidence.largest(jnp.abs(surprise)), 0)),
        jnp.arcsinh(evidence.average(jnp.abs(outside))) - 1,
        jnp.arcsinh(jnp.maximum(evidence.largest(jnp.abs(outside)), 0)) - 1,
        evidence.average(jnp.abs(skewness)),
        evidence.average(skewness * jnp.tanh(outside)),  # whether the tail points to y
        jnp.log(evidence.average(kurtosis) + 0.1) - 1,
    ]
