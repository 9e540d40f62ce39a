"""What training leaves in a filter, and how the parts that learn are found in one."""

import abc
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxda._base import checks
from jaxda._base.pytree import Module, evolve, static
from jaxda._problem.layout import Layout
from jaxda.learning._layers import Weights

T = TypeVar("T")


class Network(Module):
    """Weights, with the scales and the conditions that they were trained for.

    Attributes:
        weights: What the optimizer changes.
        scales: What training measures: the climate, and the range of familiar conditions.
        fit: Pairs of a name and a count, which a problem must match.
        survey: In training, a name under which each cycle reports what `scales` come from.
    """

    weights: Weights
    scales: dict[str, Array]
    fit: tuple[tuple[str, int], ...] = static(default=())
    survey: str | None = None

    def __repr__(self) -> str:
        """With a checksum, since a stored row of `jaxda reproduce` is recognized by this text."""
        leaves = jax.tree.leaves(self)
        if checks.is_traced(leaves) or not all(hasattr(leaf, "dtype") for leaf in leaves):
            return "<network>"
        digest = zlib.crc32(b"".join(np.asarray(leaf, "<f4").tobytes() for leaf in leaves))
        return f"<{sum(x.size for x in self.weights.values()):,} weights, {digest:08x}>"


class Learner(checks.Checked):
    """A part of a filter that has the fields `hidden` and `network`, and that `train` trains."""

    def __post_init__(self: Any) -> None:
        super().__post_init__()
        self.hidden = checks.count("hidden", self.hidden)
        if self.network is not None:
            checks.instance("network", self.network, Network, "train gives")
            if (width := self.network.weights["first"].shape[-1]) != self.hidden:
                raise ValueError(f"hidden must be the trained network's {width}, got {self.hidden}")

    @abc.abstractmethod
    def _new_network(self, key: Array, layout: Layout, members: Array) -> Network:
        """A network that changes nothing yet, for flat members like these."""


def rewritten(tree: T, change: Callable[[Any], Any]) -> T:
    """`tree` with the network of each learner replaced by `change(learner)`, inner ones first."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Learner):
            return node
        if (inner := vars(node).get("filter")) is not None:
            node = evolve(node, filter=rewritten(inner, change))
        return evolve(node, network=change(node))

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Learner))


def learners(tree: Any) -> list[Any]:
    """The learners in `tree`, in the order of `rewritten`."""
    found = []
    rewritten(tree, found.append)
    return found


def networks(tree: Any) -> list[Network]:
    """Their networks."""
    return [learner.network for learner in learners(tree)]


def with_networks(tree: T, new: list[Network]) -> T:
    """The inverse of `networks`."""
    remaining = iter(new)
    return rewritten(tree, lambda _: next(remaining))


def with_weights(tree: T, weights: list[Weights]) -> T:
    """`tree` with these weights in its networks."""
    pairs = zip(networks(tree), weights, strict=True)
    return with_networks(tree, [evolve(network, weights=each) for network, each in pairs])
