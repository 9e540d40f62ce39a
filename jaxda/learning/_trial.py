"""A filter on twins that it is not trained on: its scores, and the scales that it meets."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxda._base.pytree import evolve
from jaxda._protocol.filter import Filter
from jaxda.batching import batch
from jaxda.learning._network import networks, with_networks
from jaxda.learning._twins import ERROR_WEIGHT, Stretch, Twin, Twins

_CYCLES = 600
_FAILED = 10.0
"""The score of a stretch in which the filter fails, in units in which the climate's is below 1."""
_SURE = 2.0
"""The standard errors by which a filter must be ahead."""


class Trial(NamedTuple):
    """The stretches of some twins, on the first two axes."""

    stretches: Stretch

    @classmethod
    def of(cls, key: Array, twins: Twins, filter: Filter, count: int) -> "Trial":
        """Run `count` twins. The same key gives every filter the same ones."""
        named = [evolve(each, survey=f"survey {k}") for k, each in enumerate(networks(filter))]
        run = jax.tree_util.Partial(_run, twins, with_networks(filter, named))
        return cls(jax.device_get(batch(run, jax.random.split(key, count))))

    def each(self, name: str) -> np.ndarray:
        """The mean of a score for each twin, over the stretches in which its truth is finite."""
        found = self.stretches
        values = np.where(found.ok, np.minimum(getattr(found, name), _FAILED), _FAILED)
        valid = found.valid[found.valid.any(1)]
        return (values[found.valid.any(1)] * valid).sum(1) / valid.sum(1)

    @property
    def loss(self) -> float:
        """What training lowers."""
        return float((self.each("score") + ERROR_WEIGHT * self.each("error")).mean())

    @property
    def failures(self) -> int:
        """In how many stretches the filter failed, and the truth did not."""
        return int((self.stretches.valid & ~self.stretches.ok).sum())

    def beats(self, other: "Trial") -> bool:
        """Whether the score is better beyond doubt, and the error and the failures no worse."""
        gain = other.each("score") - self.each("score")
        sure = len(gain) > 1 and gain.mean() > _SURE * gain.std(ddof=1) / math.sqrt(len(gain))
        accurate = self.each("error").mean() <= other.each("error").mean()
        return bool(sure and accurate and self.failures <= other.failures)

    def __str__(self) -> str:
        score, error = (self.each(name).mean() for name in ("score", "error"))
        return f"a score of {score:.4g}, an error of {error:.4g} and {self.failures} failures"

    def climate_std(self) -> np.ndarray:
        """`(d,)` the standard deviation of the truths."""
        mean, variance = self.stretches.moments[self.stretches.valid].astype(float).swapaxes(0, 1)
        std = np.sqrt(variance.mean(0) + mean.var(0))
        round_off = 4 * np.finfo(self.stretches.moments.dtype).eps * np.abs(mean).max(0)
        return np.where(std > round_off, std, 0)

    def survey(self, index: int) -> Any:
        """The reports of that learner in all sound cycles, on one axis, if it makes any."""
        ok, reports = self.stretches.ok, self.stretches.surveys.get(f"survey {index}")
        return jax.tree.map(lambda x: x[ok].reshape(-1, *x.shape[3:]), reports)


@jax.jit
def _run(twins: Twins, filter: Filter, key: Array) -> Stretch:
    def stretch(twin: Twin, _: None) -> tuple[Twin, Stretch]:
        twin, found = twins.advance(filter, twin)
        return twins.continued(filter, twin, found.ok), found

    return jax.lax.scan(stretch, twins.start(key, filter), length=-(-_CYCLES // twins.horizon))[1]
