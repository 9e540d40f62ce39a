"""Every filter gives the same numbers however it is run."""

import inspect

import chex
import jax
import numpy as np

import jaxda as jd
from jaxda._base.pytree import modules_in
from tests.compiling import compilations
from tests.contract.catalog import (
    ENSEMBLE,
    FILTERS,
    IN_FLOAT32,
    KEY,
    NOISE,
    OBSERVATIONS,
    each,
    run,
    system,
)
from tests.networks import in_a_climate_moved_by

FIELDS = ("mean", "spread", "log_likelihood", "ess", "tempered", "alpha", "status", "misfit")


def series(result, cycles=slice(None)):
    return {field: np.asarray(getattr(result, field), float)[cycles] for field in FIELDS}


def test_the_catalog_has_every_public_filter():
    public = {kind for name in jd.__all__ if isinstance(kind := getattr(jd, name), type)}
    public = {kind for kind in public if issubclass(kind, jd.Filter)}
    bases = {kind for kind in public if inspect.isabstract(kind)} | {jd.Wrapper}
    assert public - bases <= set(map(type, modules_in(FILTERS)))


@each()
def test_shapes_and_ranges(name):
    result = run(FILTERS[name])
    assert result.ok
    chex.assert_shape([result.mean, result.spread], (4, 4))
    chex.assert_shape([getattr(result, field) for field in FIELDS[2:]], (4,))
    assert result.state.cycle == 4
    np.testing.assert_allclose(result.state.weights.sum(), 1)
    np.testing.assert_allclose(result.state.weights @ result.state.ensemble, result.mean[-1])
    assert np.all((result.ess >= 1) & (result.ess <= 12 + 1e-9))
    assert np.all((result.alpha >= 0) & (result.alpha <= 1))
    assert np.all(result.alpha[~result.tempered] == 1) or name in ("smooth", "learned-rule")


@each()
def test_new_numbers_compile_nothing(name):
    run(FILTERS[name])
    keys = {k: jax.random.key(k) for k in range(1, 21)}  # making the first one compiles
    with compilations() as compiled:
        for k, key in keys.items():
            filter = jax.tree.map(lambda x, k=k: x * (1 - k / 1000), FILTERS[name])
            gaps = np.roll(OBSERVATIONS, k, axis=0)
            run(filter, key=key, system=system(k / 50, (k, 2)), y=gaps)
    assert not compiled


@each(only=["Bootstrap-carry", "wrappers"])  # those that carry weights, and a memory
def test_a_run_cut_in_two_equals_the_whole(name):
    whole = run(FILTERS[name])
    first = run(FILTERS[name], y=OBSERVATIONS[:2], noise=NOISE[:2])
    second = run(FILTERS[name], ensemble=first.state, y=OBSERVATIONS[2:], noise=NOISE[2:])
    chex.assert_trees_all_close(series(first), series(whole, slice(2)), atol=1e-11)
    chex.assert_trees_all_close(series(second), series(whole, slice(2, 4)), atol=1e-11)
    chex.assert_trees_all_close(second.state, whole.state, atol=1e-11)


@each(only=[])
def test_an_eager_loop_of_the_halves_equals_the_jitted_run(name):
    whole, state = run(FILTERS[name]), ENSEMBLE
    with jax.disable_jit():
        for k in range(2):
            state = jd.forecast(KEY, system(), state, NOISE[k], filter=FILTERS[name])
            state, info = jd.analysis(
                KEY, system(), FILTERS[name], state, OBSERVATIONS[k], NOISE[k]
            )
            np.testing.assert_allclose(state.weights @ state.ensemble, whole.mean[k], atol=1e-8)
            np.testing.assert_allclose(info.log_likelihood, whole.log_likelihood[k], atol=1e-8)
            assert info.status == whole.status[k]


@each(only=["ETPF-ESRF", "AdaptiveSchedule"])
def test_vmap_equals_a_loop_and_a_diverged_run_leaves_the_others_whole(name):
    keys = jax.random.split(KEY, 3)
    filters = jax.tree.map(lambda x: np.multiply.outer([1, 0.99, 0.98], x), FILTERS[name])
    noises = np.stack([NOISE, NOISE * [1, np.inf, 1, 1], 3 * NOISE])

    def one(filter, key, noise):
        return run(filter, key=key, noise=noise)

    batched = jax.jit(jax.vmap(one))(filters, keys, noises)
    assert batched.ok.tolist() == [True, False, True]
    assert batched.status[1, 1] & jd.Status.DIVERGED
    for k in (0, 2):
        alone = one(*jax.tree.map(lambda x, k=k: x[k], (filters, keys, noises)))
        chex.assert_trees_all_close(series(batched, k), series(alone), atol=1e-8)


@each(only=IN_FLOAT32)
def test_float32_stays_float32_and_agrees_far_from_the_origin(name):
    # A residual resampler draws in the run's precision, so its two runs part at once.
    cycles = slice(0 if name == "Bootstrap-carry" else None)
    exact = run(FILTERS[name])
    for offset, tolerance in (0, 2e-3), (1000, 2e-2):
        members = (ENSEMBLE + offset).astype(np.float32)
        filter = in_a_climate_moved_by(offset, FILTERS[name])
        result = run(filter, ensemble=members, y=OBSERVATIONS + offset)
        assert result.ok
        kept = (result.state.trail or {}).get("inputs")  # which stay as they were given
        made = [x for x in jax.tree.leaves(result) if x is not kept]
        assert {str(x.dtype) for x in made} <= {"float32", "int32", "bool"}
        np.testing.assert_allclose(result.mean[cycles] - offset, exact.mean[cycles], atol=tolerance)
        np.testing.assert_allclose(result.spread[cycles], exact.spread[cycles], atol=tolerance)
        np.testing.assert_allclose(
            result.log_likelihood[0], exact.log_likelihood[0], atol=tolerance
        )
