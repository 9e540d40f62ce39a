"""A window, a view, structured and periodic observations and departures, for every filter.

The reference has none of them: it is one plain analysis of the members' trajectories, stepped by
hand, with the angles unwrapped.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxda as jd
from tests.contract import catalog
from tests.contract.catalog import ENSEMBLE, KEY, each
from tests.problems import slope, stay

PLACES, TURN = np.arange(4.0), 40.0
Y = np.array([[0.3, -0.6, 0.9], [-0.4, np.nan, 0.2]])
VARIANCE = np.array([0.5, 0.8, 1.5])


def move(x):
    return x + 0.3 * jnp.sin(jnp.roll(x, 1) - x)


def observe(x):
    return jnp.stack([x[0], x[2] + 0.2 * jnp.sin(x[1] - x[2]), x[3]])


def named(values):
    return {"angle": values[..., 0], "levels": values[..., 1:]}


def read(x):
    return jnp.fft.irfft(x["waves"])


def write(x, grid):
    return x | {"waves": jnp.fft.rfft(grid)}


def spectral_step(x, key, u):
    return write(x, move(read(x))) | {"count": x["count"] + 1}


def compass(x, u):
    values = named(observe(x))
    return values | {"angle": values["angle"] % TURN}


def filter_named(name, state_coords, obs_coords):
    grid = jd.Localization(state_coords, obs_coords, 1.3, period=4)
    return catalog.filters(grid, inflation=1.05, rejuvenation=0.1)[name]


def with_options(name, scale, **options):
    errors = {"variance": named(scale * VARIANCE), "period": {"angle": TURN, "levels": None}}
    system = jd.System(spectral_step, jd.Observation(compass, **errors), view=(read, write))
    members = {"waves": np.fft.rfft(ENSEMBLE), "count": np.zeros(len(ENSEMBLE), np.int32)}
    filter = filter_named(name, PLACES, named(np.array([0.0, 2.0, 3.0])))
    y = named(Y + np.array([[TURN, 0, 0], [-TURN, 0, 0]]))
    return jd.assimilate(KEY, system, filter, members, y, window=2, record=jd.departures, **options)


def both_times(x, u):
    return jnp.concatenate([observe(x[:4]), observe(x[4:])])


def by_hand(name, scale):
    """The mean of the last state, and that of the observed members at both times."""
    first = jax.vmap(move)(ENSEMBLE)
    state = jd.State(jnp.hstack([first, jax.vmap(move)(first)]), cycle=1)
    system = jd.System(stay, jd.Observation(both_times, variance=scale * np.tile(VARIANCE, 2)))
    filter = filter_named(name, np.tile(PLACES, 2), np.tile([0.0, 2.0, 3.0], 2))
    state, _ = jd.analysis(KEY, system, filter, state, Y.ravel())
    fitted = jax.vmap(both_times, (0, None))(state.ensemble, None)
    return state.weights @ state.ensemble[:, 4:], (state.weights @ fitted).reshape(2, 3)


def check(result, name, scale):
    mean, fitted = by_hand(name, scale)
    assert result.ok and (result.state.ensemble["count"] == 2).all()
    np.testing.assert_allclose(result.mean[-1], mean, atol=1e-6)
    turns = np.array([[TURN, 0, 0], [-TURN, 0, 0]])
    np.testing.assert_allclose(result.records["posterior_mean"] - turns, fitted, atol=1e-6)


def sees_only_trajectories(filter):
    """The others tell a window's times apart. Their own tests have windows."""
    return not catalog.has(filter, jd.IEnKS, jd.Var3D, jd.Var4D, jd.Learned)


@each(sees_only_trajectories, only=["ESRF"])
def test_they_equal_a_plain_analysis_of_the_trajectories(name):
    check(with_options(name, 1.0), name, 1.0)


@each(sees_only_trajectories, only=[])
def test_they_do_under_jit_vmap_and_grad(name):
    def last(scale):
        result = with_options(name, scale)
        return result.mean[-1, 1], result

    scales = np.array([1.0, 1.7])
    slopes, results = jax.jit(jax.vmap(jax.grad(last, has_aux=True)))(scales)
    for k, scale in enumerate(scales):
        check(jax.tree.map(lambda leaf, k=k: leaf[k], results), name, scale)
        assert np.isfinite(slopes[k])
        if not catalog.has(catalog.FILTERS[name], jd.Bootstrap):  # whose gradient is an estimator
            expected = slope(lambda scale: by_hand(name, scale)[0][1], scale, 1e-5)
            np.testing.assert_allclose(slopes[k], expected, rtol=1e-3, atol=1e-6)
