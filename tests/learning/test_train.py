"""`train`, on a linear problem whose best filter is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxda as jd
from jaxda.learning._damping import _limited
from jaxda.learning._descent import Descent
from tests.problems import KEY, exhaustive, identity
from tests.reference import kalman, rms

MEAN, F, Q, R = 5000.0, 0.8, 60.0**2, 100.0**2
MEMBERS = MEAN + 100 * np.random.default_rng(0).normal(size=(10, 1))
OVERBLOWN = jd.Learned(jd.ESRF(inflation=2.0), hidden=6)
QUICK = {"twins": 4, "horizon": 4}


def step(risk, x, key, u):
    """With that risk for each member and the truth, it blows up."""
    noise, fate = jax.random.normal(key, (2,), x.dtype)
    return MEAN + F * (x - MEAN) + jnp.where(fate > risk, jnp.nan, Q**0.5 * noise)


def system(risk=3.0):
    return jd.System(jax.tree_util.Partial(step, risk), jd.Observation(identity, variance=R))


@pytest.fixture(scope="module")
def trained():
    return jd.train(KEY, system(), OVERBLOWN, MEMBERS, steps=300, **QUICK)


def test_it_undoes_a_bad_inflation_although_twins_blow_up(trained):
    sound, key = system(99.0), jax.random.key(1)
    _, y = jd.simulate(key, sound, np.array([MEAN]), 400)
    exact = kalman(0.0, 100.0**2, y - MEAN, F, Q, 1.0, R)
    before, after = (jd.assimilate(key, sound, f, MEMBERS, y) for f in (OVERBLOWN, trained))
    assert rms(before.mean - MEAN - exact.mean) > 0.6 * rms(exact.spread)
    # Ten members alone put the mean 1 / sqrt(10) of the spread off.
    assert rms(after.mean - MEAN - exact.mean) < 0.35 * rms(exact.spread)
    assert rms(after.spread) == pytest.approx(rms(exact.spread), rel=0.15)
    assert after.ok and after.details["trust"].mean() > 0.99


def test_its_scales_are_those_of_the_untrained_filters_forecasts(trained):
    sound, key, scales = system(99.0), jax.random.key(1), trained.network.scales
    _, y = jd.simulate(key, sound, np.array([MEAN]), 400)
    run = jd.assimilate(key, sound, OVERBLOWN, MEMBERS, y, record=lambda c: c.prior.ensemble)
    assert scales["mean"] == pytest.approx(MEAN, abs=15)
    assert scales["std"] == pytest.approx(float(run.records.std()), rel=0.15)


@pytest.mark.parametrize(
    ("variance", "error", "familiar"), [(2, 0, True), (40, 0, False), (1, 300, False)]
)
def test_other_instruments_or_a_wrong_model_are_unfamiliar(trained, variance, error, familiar):
    other = system(99.0).replace(observation=jd.Observation(identity, variance=variance * R))
    _, y = jd.simulate(KEY, other, np.array([MEAN]), 400)
    late = jd.assimilate(KEY, other, trained, MEMBERS, y + error * np.sin(np.c_[:400])).status[300:]
    assert (late == (0 if familiar else jd.Status.UNFAMILIAR.value)).all()


@pytest.mark.parametrize("rate", [-0.05, exhaustive(1e300)])
def test_it_returns_what_it_was_given_if_the_optimizer_does_harm(rate, capsys):
    options = {"optimizer": optax.sgd(rate), "progress": True, **QUICK}
    with pytest.warns(RuntimeWarning, match="returns the filter that it was given"):
        assert jd.train(KEY, system(), OVERBLOWN, MEMBERS, steps=16, **options) is OVERBLOWN
    assert "16/16" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_the_same_key_gives_the_same_weights_and_more_training_keeps_the_scales(trained):
    assert repr(jd.train(KEY, system(), OVERBLOWN, MEMBERS, steps=300, **QUICK)) == repr(trained)
    rough = jd.train(KEY, system(), OVERBLOWN, MEMBERS, steps=8, **QUICK)
    better = jd.train(KEY, system(), rough, MEMBERS, steps=300, **QUICK)
    assert better is not rough and better.network.scales["std"] == rough.network.scales["std"]


@pytest.mark.exhaustive
def test_a_trained_filter_learns_on_for_far_more_members(trained):
    many = MEAN + 100 * np.random.default_rng(1).normal(size=(100, 1))
    found = jd.train(KEY, system(99.0), trained, many, steps=50, **QUICK)
    assert found.network.scales["members"] == 100


@pytest.mark.exhaustive
def test_inside_bounded_the_scales_are_those_of_probits():
    bounded = jd.Bounded(OVERBLOWN, lower=0.0)
    found = jd.train(KEY, system(99.0), bounded, MEMBERS, steps=100, **QUICK)
    assert 0.5 < found.filter.network.scales["std"][0] < 1.1


def test_a_model_that_always_blows_up_is_refused():
    with pytest.raises(ValueError, match="the model blows up on every twin within 4 cycles"):
        jd.train(KEY, system(-99.0), OVERBLOWN, MEMBERS, steps=5, **QUICK)


@pytest.mark.exhaustive
def test_a_model_without_a_derivative_is_refused():
    rooted = system().replace(step=lambda x, key, u: step(99.0, x, key, u) + jnp.sqrt(0 * x))
    with pytest.raises(ValueError, match="no twin gave a finite gradient"):
        jd.train(KEY, rooted, OVERBLOWN, MEMBERS, steps=5, **QUICK)


@pytest.mark.exhaustive
def test_a_local_hybrid_on_two_fields_with_inputs_and_gaps():
    def fields(x, key, u):
        a = step(99.0, x["a"], key, u) + u
        return {"a": a, "b": (a - MEAN) / 1e6}

    grid = jd.Localization({"a": np.arange(6), "b": np.arange(6)}, range(6), 1.0)
    two = jd.System(fields, jd.Observation(lambda x, u: x["a"], variance=R))
    members = {"a": np.tile(MEMBERS, 6), "b": np.zeros((10, 6))}
    hybrid = jd.Tempered(jd.LNETF(grid), jd.LESRF(grid, inflation=2.0), alpha=jd.LearnedRule())
    options = {"inputs": 10 * np.sin(np.arange(50)), "missing": 0.2, **QUICK}
    found = jd.train(KEY, two, jd.Learned(hybrid, hidden=6), members, steps=100, **options)
    std = found.network.scales["std"]
    assert found.filter.alpha.network is not None
    assert std.max() / std[std < 1].max() == pytest.approx(1e6, rel=0.01)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"filter": jd.ESRF()}, TypeError, r"as Learned\(ESRF\(...\)\) has.*jaxda.tune"),
        ({"steps": 0}, ValueError, "steps must be an integer >= 1"),
        ({"missing": 1.0}, ValueError, "missing must be below 1"),
        ({"optimizer": "adam"}, TypeError, "optimizer must be an optax optimizer"),
        ({"optimizer": optax.lbfgs()}, TypeError, "must step from the gradient alone"),
    ],
)
def test_bad_arguments(change, error, message):
    given = {"system": system(), "filter": OVERBLOWN, "ensemble": MEMBERS, "steps": 5}
    with pytest.raises(error, match=message):
        jd.train(KEY, **given | change)


def test_a_step_leaves_out_failed_twins_and_clips_wild_ones():
    descent = Descent(optax.sgd(1.0), [{"w": jnp.zeros(1)}], 10)
    losses, gradients = np.array([1, 2, 3, np.inf, 5]), np.array([[1, 1, 1e9, 1, np.nan]]).T
    assert descent.step([(losses, [{"w": gradients}])]) == (2.0, 3)
    assert descent.weights[0]["w"] == pytest.approx(-(1 + 1 + 4) / 3)
    assert descent.step([(losses, [{"w": np.nan * gradients}])])[1] == 0
    assert descent.weights[0]["w"] == pytest.approx(-2)


def test_only_the_members_with_too_large_a_gradient_are_damped():
    slopes, unit = np.array([[0.3, 0.04], [30.0, 4.0]]), jnp.array([1.0, 10.0])
    found = jax.grad(lambda x: (slopes * _limited(x, unit)).sum())(jnp.ones((2, 2)))
    np.testing.assert_allclose(found, [[0.3, 0.04], [0.6, 0.08]])
