"""Every filter, and the small problem on which the contract is checked.

A new filter joins the contract suite by one line in `filters`.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as jd
from jaxda._base.pytree import modules_in
from tests.networks import with_random_weights

KEY = jax.random.key(0)


def normal_like(key, x):
    """Drawn in float32, so that both precisions see the same."""
    return jax.random.normal(key, x.shape, jnp.float32).astype(x.dtype)


class OwnFilter(jd.Filter):
    """A user's filter, from public names alone: the EnKF, as the textbooks write it."""

    _: dataclasses.KW_ONLY
    inflation: float = 1.0

    def update(self, key, state, likelihood):
        anomalies = state.ensemble - state.ensemble.mean(0, keepdims=True)
        members = state.ensemble + (self.inflation - 1) * anomalies
        y, innovation = likelihood.whitened(members)
        root = (len(y) - 1) ** 0.5
        noise = jnp.where(likelihood.observed[None], normal_like(key, y), 0)
        product = functools.partial(jnp.matmul, precision="highest")
        total = jnp.eye(y.shape[1], dtype=y.dtype) + product(y.T, y)
        gain = jnp.linalg.solve(total, product(y.T, self.inflation * anomalies) / root)
        members += product(innovation[None] - root * y + noise, gain)
        evidence = jax.nn.logsumexp(likelihood.log_prob(state.ensemble), b=1 / len(y))
        return state.replace(ensemble=members), jd.Info(evidence)


def filters(grid, inflation=1.0, rejuvenation=0.0):
    """By name. With the defaults, each of them is consistent as N grows."""
    kalman, particle = {"inflation": inflation}, {"rejuvenation": rejuvenation}
    esrf, lesrf = jd.ESRF(**kalman), jd.LESRF(grid, **kalman)
    exact, netf = jd.ETPF(transport=jd.Exact(), **particle), jd.NETF(**kalman)
    smooth = jd.ESS(0.6, softness=0.1) | jd.IQR(0.5, softness=0.3)
    points = len(grid._table("coords"))
    return {
        "ESRF": esrf.replace(rotate=True),
        "EnKF": jd.EnKF(**kalman),
        "EnKF-local": jd.EnKF(localization=grid, **kalman),
        "Bootstrap": jd.Bootstrap(**particle),
        "Bootstrap-carry": jd.Bootstrap(threshold=0.4, resampler="residual", jitter=rejuvenation),
        "ETPF": jd.ETPF(**particle),
        "FPF": jd.FPF(**particle),
        "LESRF": lesrf.replace(rotate=True),
        "LETPF": jd.LETPF(grid, second_order=True, **particle),
        "LETPF-local": jd.LETPF(grid, cost="local", second_order=True, **particle),
        "ETPF-ESRF": jd.Tempered(exact, esrf, when=jd.IQR(0.5) | jd.ESS(0.6)),
        "ESRF-Bootstrap": jd.Tempered(
            jd.Bootstrap(threshold=0.7, **particle), esrf, when=jd.Always(), secondary_first=True
        ),
        "smooth": jd.Tempered(netf, OwnFilter(**kalman), alpha=0.4, when=smooth),
        "local-rule": jd.Tempered(
            jd.LNETF(grid, **kalman), lesrf, alpha=jd.SkewKurtosis(jd.LinearESS()), when=jd.IQR(0.2)
        ),
        "target-rule": jd.Tempered(netf, esrf, alpha=jd.TargetESS(0.8), when=jd.Always()),
        "Schedule": jd.Schedule([esrf, netf, jd.EnKF()], exponents=[0.5, 0.3, 0.2]),
        "AdaptiveSchedule": jd.AdaptiveSchedule(netf, target=0.8, max_stages=3, last=esrf),
        "wrappers": jd.Relaxed(
            jd.AdditiveInflation(
                jd.AdaptiveInflation(lesrf, initial=inflation, minimum=0.9, maximum=1.5),
                rejuvenation**2,
            ),
            spread=rejuvenation,
            perturbations=rejuvenation,
        ),
        "Nudged": jd.Nudged(netf, 0.3),
        "EnKFN": jd.EnKFN(rotate=True),
        "EnKFN-local": jd.EnKFN(localization=grid),
        "EAKF-ESMDA": jd.Schedule([jd.EAKF(**kalman), jd.ESMDA(steps=2)]),
        "EAKF-local": jd.EAKF(localization=grid, rotate=True, **kalman),
        "Bounded": jd.Bounded(jd.EAKF(marginal="rank_histogram", **kalman), lower=-9.0),
        "IEnKS": jd.IEnKS(lag=2, rotate=True, **kalman),
        "IEnKS-local": jd.IEnKS(localization=grid, **kalman),
        "Learned": with_random_weights(jd.Learned(esrf, hidden=3)),
        "Learned-local": with_random_weights(jd.Learned(lesrf, hidden=3), np.zeros((12, points))),
        "learned-rule": with_random_weights(
            jd.Tempered(
                netf, esrf, alpha=jd.LearnedRule(hidden=3), when=jd.LearnedCriterion(hidden=3)
            )
        ),
        "Var3D": jd.Var3D(0.5, ensemble_weight=1 - rejuvenation, localization=grid),
        "Var4D": jd.Var4D(0.5 * np.eye(4) + 0.1, lag=2, ensemble_weight=1 - rejuvenation),
    }


def step(rate, x, key, u):
    return x + rate * jnp.sin(jnp.roll(x, 1) - x) + jnp.asarray(u, x.dtype) * normal_like(key, x)


def operator(x, u):
    return jnp.stack([x[0], x[2] + 0.2 * jnp.sin(x[1] - x[2])])


def system(rate=0.3, variance=(0.5, 0.8)):
    return jd.System(jax.tree_util.Partial(step, rate), jd.Observation(operator, variance=variance))


GRID = jd.Localization(range(4), [0.0, 2.0], 1.3, period=4, max_radius=2.0)
FILTERS = filters(GRID, inflation=1.05, rejuvenation=0.1)
ENSEMBLE = np.random.default_rng(0).normal(size=(12, 4))
OBSERVATIONS = np.array([[0.3, -0.6], [np.nan, 1.9], [np.nan, np.nan], [-1.2, 0.4]])
NOISE = np.full(4, 0.3)
"""The inputs: the size of the model's noise in each cycle."""


def run(filter, *, key=KEY, system=system(), ensemble=ENSEMBLE, y=OBSERVATIONS, noise=NOISE):  # noqa: B008
    """The contract's problem. Calls with like shapes share one compilation."""
    return jd.assimilate(key, system, filter, ensemble, y, inputs=noise)


def has(filter, *kinds):
    return any(isinstance(module, kinds) for module in modules_in(filter))


IN_FLOAT32 = ["ETPF", "FPF", "LETPF", "ESRF-Bootstrap", "local-rule", "Schedule", "wrappers"]
"""The tests in float32 share a program. These filters hold every kind of analysis between them."""

REPEATED = ["EnKFN-local", "EAKF-local", "IEnKS-local", "Var3D", "EAKF-ESMDA"]
"""Other forms of filters that tests/filters checks by default. They need `--exhaustive`."""


def each(condition=lambda filter: True, *, only=None):
    """Run a test over the filters. Those of one filter share a worker, and so its compilations.

    A test that compiles more than `run` does names a few filters in `only`. It runs for the
    others with `--exhaustive`.
    """
    names = [name for name, filter in FILTERS.items() if condition(filter)]
    assert set(only or ()) <= set(names), f"no such cases: {set(only) - set(names)}"
    cases = []
    for name in names:
        marks = [pytest.mark.xdist_group(name)]
        if name in REPEATED or (only is not None and name not in only):
            marks.append(pytest.mark.exhaustive)
        cases.append(pytest.param(name, marks=marks))
    return pytest.mark.parametrize("name", cases)
