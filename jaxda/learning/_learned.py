"""A filter whose analysis a small network corrects."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda._base.pytree import evolve
from jaxda._base.status import Status, flag_if
from jaxda._problem.layout import Layout
from jaxda._problem.likelihood import Likelihood
from jaxda._problem.state import Info, State, log_weights_of
from jaxda._protocol.wrapper import Wrapper
from jaxda.learning import _familiarity as familiarity
from jaxda.learning import _layers as layers
from jaxda.learning._network import Learner, Network
from jaxda.learning._places import Grid, Whole, fit_of, kinds_of, stencil_size
from jaxda.localization import Localization
from jaxda.numerics.arrays import safe_divide, safe_sqrt
from jaxda.numerics.weights import mean_and_spread, reweigh

_INPUTS_A_VARIABLE, _INPUTS_A_PLACE, _OUTPUTS_A_VARIABLE = 7, 3, 3


class Learned(Wrapper, Learner):
    """A filter followed by a correction that a small network makes. Untrained, it equals `filter`.

    The network sees the forecast, the analysis and the members' likelihoods, and shifts, stretches
    and pulls each member. With a local filter one network serves every place, and also sees the
    places next to it. Far from the conditions of its training the correction fades:
    `details["trust"]` falls from 1 to 0, and below one half the status has `UNFAMILIAR`. Like
    all details it is also 0, with no flag, in a cycle without an analysis.

    Attributes:
        filter: Any filter that can be differentiated.
        hidden: The width of the network's layers.
        network: None, until `train` or `load` gives one.

    Examples:
        >>> import jaxda
        >>> Learned(jaxda.ESRF(inflation=1.05)).network is None
        True
    """

    _: dataclasses.KW_ONLY
    hidden: int = 48
    network: Network | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (grid := self._reach) is not None:
            ready = grid._with_adjacent()
            self.filter = jax.tree.map(
                lambda node: ready if node is grid else node,
                self.filter,
                is_leaf=lambda node: isinstance(node, Localization),
            )

    def initial_memory(self, ensemble: Array) -> dict[str, Any] | None:
        memory, network = super().initial_memory(ensemble), self.network
        if network is None:
            return memory
        memory = (memory or {}) | familiarity.initial_memory(network.scales)
        if network.survey:
            memory[network.survey] = familiarity.blank_survey(network.scales)
        return memory

    def update(self, key: Array, state: State, likelihood: Likelihood) -> tuple[State, Info]:
        new, info = self.run_filter(key, state, likelihood)
        if (network := self.network) is None:
            return new, info
        grid, layout, scales = self._reach, likelihood.layout.member, network.scales
        _check_fit(network, fit_of(grid, layout))
        places = Whole(likelihood) if grid is None else Grid(likelihood, grid)
        kinds, now = kinds_of(grid, layout)[0], slice(-layout.size, None)  # a window's last time

        forecast, analysis = (places.group(each.ensemble[:, now]) for each in (state, new))
        mean, std = places.group(jnp.stack([scales["mean"], scales["std"]])[:, kinds])
        mean_f, spread_f = mean_and_spread(forecast, _by_place(state.log_weights))
        mean_a, spread_a = mean_and_spread(analysis, _by_place(new.log_weights))
        standard = safe_divide(forecast - mean[None], std[None])
        anomalies = safe_divide(forecast - mean_f[None], spread_f[None])
        relative = safe_divide(spread_f, std)

        log_prob, residual, signal = places.evidence(state.ensemble, anomalies)
        prior = log_weights_of(state)[:, None]
        wide, sharp = (jnp.exp(reweigh(prior, each)[0]) for each in log_prob)
        size = len(forecast)
        inputs = [
            standard,
            anomalies,
            safe_divide(analysis - mean_a[None], spread_a[None]),
            jnp.arcsinh(safe_divide(analysis - forecast, spread_f[None])),
            jnp.arcsinh(residual),
            jnp.log(relative + 0.01)[None] + 1,
            2 * jnp.log(safe_divide(spread_a, spread_f) + 0.1)[None],
            jnp.log1p(size * wide)[:, None],
            jnp.log1p(size * sharp)[:, None],
            jnp.log1p(signal)[None, None],
        ]
        rows = jnp.concatenate([jnp.broadcast_to(x, (size, *x.shape[1:])) for x in inputs], 1)
        apply = functools.partial(layers.outputs, network.weights)
        width = max(network.weights["first"].shape)
        found = places.map(apply, jnp.moveaxis(rows, -1, 0), sharp, width)
        shift, stretch, pull = jnp.split(found, _OUTPUTS_A_VARIABLE, 1)
        weighted = mean_f + (sharp[:, None] * (forecast - mean_f[None])).sum(0)
        change = shift * spread_a[None] + stretch * (analysis - mean_a[None]) / 2
        change += pull * (weighted - mean_a)[None]

        misfit = _misfit(state.ensemble, likelihood)
        varying = (forecast != forecast[:1]).any(0)  # land does not, and says nothing
        relative, signal = jnp.where(varying, relative, 0), jnp.where(varying.any(0), signal, 0)
        signs, running = familiarity.signs(standard.mean(0), relative, signal, misfit, state.memory)
        trust, counted = familiarity.trust(scales, signs, size), signal > 0
        gate = jnp.where(counted, trust * jnp.minimum(places.share, 1), 0)
        change = places.ungroup(gate[None, None] * change)
        change = jnp.pad(change, ((0, 0), (new.ensemble.shape[1] - layout.size, 0)))
        members = new.ensemble + jnp.atleast_2d(self.strength_of(likelihood)) * change

        memory = new.memory | running
        if network.survey:
            flat = places.ungroup(standard)
            memory[network.survey] = familiarity.survey(scales, flat, kinds, signs, counted)
        counts = counted.astype(trust.dtype)
        doubt = safe_divide((counts * (1 - trust)).sum(), counts.sum())
        return new.replace(ensemble=likelihood.constrain(members), memory=memory), evolve(
            info,
            status=info.status | flag_if(doubt > 0.5, Status.UNFAMILIAR),
            details=info.details | {"trust": 1 - doubt},
        )

    def _new_network(self, key: Array, layout: Layout, members: Array) -> Network:
        fit, (kinds, count) = fit_of(self._reach, layout), kinds_of(self._reach, layout)
        variables, dtype = fit[0][1], members.dtype
        inputs = stencil_size(self._reach) * (_INPUTS_A_VARIABLE * variables + _INPUTS_A_PLACE)
        weights = layers.initial(key, inputs, self.hidden, _OUTPUTS_A_VARIABLE * variables, dtype)

        def by_kind(values: Array) -> Array:
            sums = (jnp.zeros(count, dtype).at[kinds].add(x) for x in (values.mean(0), 1))
            return safe_divide(*sums)

        # A first guess, which the twins replace.
        mean = by_kind(members)
        std = safe_sqrt(by_kind((members - mean[kinds][None]) ** 2))
        scales = {"mean": mean, "std": jnp.where(std > 0, std, 1)}
        return Network(weights, scales | familiarity.unlimited(len(members), dtype), fit)


def _by_place(log_weights: Array | None) -> Array | None:
    return None if log_weights is None else log_weights[:, None]


def _misfit(members: Array, likelihood: Likelihood) -> Array:
    y, innovation = evolve(likelihood, exponent=1.0).whitened(members)
    count = likelihood.observed.sum().astype(y.dtype)
    return safe_divide((innovation**2 / (1 + (y**2).sum(0))).sum(), count)


def _check_fit(network: Network, fit: tuple[tuple[str, int], ...]) -> None:
    trained, given = dict(network.fit), dict(fit)
    if trained.keys() != given.keys():
        was, is_now = ("global" if "components" in each else "local" for each in (trained, given))
        raise ValueError(
            f"this Learned was trained around a {was} filter, and now wraps a {is_now} one. "
            "Train a new one"
        )
    for name, count in trained.items():
        if given[name] != count:
            raise ValueError(
                f"this Learned was trained where the number of {name} is {count}, and in this "
                f"problem it is {given[name]}. Train a new one on this system"
            )
