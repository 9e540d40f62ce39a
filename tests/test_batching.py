import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as jd
from jaxda import batching
from tests.problems import FIVE, KEY, random_walk


def draw(item):
    key, scale = item
    return {"x": scale * jax.random.normal(key, (2,)), "none": None, "fixed": 1}


@pytest.mark.parametrize(("count", "chunk"), [(0, None), (1, None), (7, None), (7, 3), (300, None)])
def test_it_equals_vmap(count, chunk):
    args = jax.random.split(KEY, count), np.arange(count, dtype=float)
    expected = jax.vmap(draw)(args)
    chex.assert_trees_all_close(jd.batch(draw, args, chunk=chunk), expected)
    chex.assert_trees_all_close(jax.jit(lambda a: jd.batch(draw, a, chunk=chunk))(args), expected)


def test_a_grid_of_filters_compiles_once():
    def run(filter):
        return jd.assimilate(KEY, random_walk(1.0, 2.0), filter, FIVE, [1.0, 2.0])

    found = jd.batch(run, jd.ESRF(inflation=[1, 1.1, 1.2]))
    np.testing.assert_allclose(found.mean[2], run(jd.ESRF(inflation=1.2)).mean)
    before = batching._in_chunks._cache_size()
    jd.batch(lambda filter: run(filter), jd.ESRF(inflation=[1.3, 1.4, 1.5]))
    assert batching._in_chunks._cache_size() == before


def test_a_change_in_what_the_function_reads_is_seen():
    def scaled(x):
        return x * factor

    for factor in 2.0, 3.0, np.array([4.0]), np.array([5.0]):
        np.testing.assert_allclose(jd.batch(scaled, np.ones((2, 1))), np.full((2, 1), factor))


def test_gradients_pass_through_closures_and_arguments():
    def total(rate, xs):
        return jd.batch(lambda x: jnp.sin(rate * x), xs).sum()

    xs = np.arange(3.0)
    assert jax.grad(total)(0.3, xs) == pytest.approx((xs * np.cos(0.3 * xs)).sum())
    np.testing.assert_allclose(jax.grad(total, 1)(0.3, xs), 0.3 * np.cos(0.3 * xs))


def test_chunks_fit_the_memory_that_a_device_reports():
    program = batching._Program.of(lambda x: x * jnp.arange(1000.0), 1.0)
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 160_000})
    assert 5 <= batching._items_that_fit(program, 1.0, device) <= 10


@pytest.mark.parametrize("args", [(np.ones(2), np.ones(3)), 1.0, [1, 2], None])
def test_arguments_without_one_leading_axis_are_refused(args):
    with pytest.raises(ValueError, match="leading axis"):
        jd.batch(draw, args)
