"""Filters whose networks do something, without the cost of training them."""

import jax
import numpy as np

from jaxda._base.pytree import evolve
from jaxda._problem.layout import Layout
from jaxda.learning._network import rewritten


def with_random_weights(filter, like=None, **scales):
    """For members like these, by default 12 of 4 components. Nearly every cycle is familiar."""
    members = np.zeros((12, 4)) if like is None else like
    layout, rng = Layout.of(members, 1), np.random.default_rng(3)
    flat = np.zeros((len(jax.tree.leaves(members)[0]), layout.size))

    def random(learner):
        blank = jax.eval_shape(lambda: learner._new_network(jax.random.key(0), layout, flat))
        weights = {name: rng.normal(0, 0.4, x.shape) for name, x in blank.weights.items()}
        given = {"mean": 0.1, "std": 1.3, "members": len(flat), "low": -9, "high": 9} | scales
        found = {name: np.full(x.shape, given[name], float) for name, x in blank.scales.items()}
        return evolve(blank, weights=weights, scales=found)

    return rewritten(filter, random)


def in_a_climate_moved_by(offset, filter):
    def moved(learner):
        scales = learner.network.scales
        return evolve(learner.network, scales=scales and scales | {"mean": scales["mean"] + offset})

    return rewritten(filter, moved)
