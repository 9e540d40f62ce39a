"""The correction, with weights that are set by hand or at random."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as jd
from jaxda._base.pytree import evolve
from tests.networks import with_random_weights
from tests.problems import KEY, analyze, stay, still
from tests.reference import square_root

MEMBERS = np.random.default_rng(0).normal(size=(12, 4))
SEEN, Y, VARIANCE = [0, 2], np.array([0.4, -0.8]), np.array([0.5, 0.8])
SYSTEM = still(jd.select(SEEN), variance=VARIANCE)
RANDOM = with_random_weights(jd.Learned(jd.ESRF(), hidden=5))
OUTPUTS = np.random.default_rng(1).uniform(-0.9, 0.9, (3, 4))


def constant(filter, outputs):
    """With a network that gives every member this shift, stretch and pull."""
    weights = filter.network.weights
    last = {"last": 0 * weights["last"], "last bias": np.arctanh(outputs).ravel()}
    return filter.replace(network=evolve(filter.network, weights=weights | last))


def by_hand(members, y, variance, exponent=1.0):
    seen = np.isfinite(y)
    predicted, y, precision = members[:, SEEN][:, seen], y[seen], exponent / variance[seen]
    analysis = square_root(members, predicted, y, np.diag(precision))
    weights = np.exp(-((predicted - y) ** 2) @ precision / 2)
    (shift, stretch, pull), mean = OUTPUTS, analysis.mean(0)
    change = shift * analysis.std(0, ddof=1) + stretch * (analysis - mean) / 2
    return analysis + exponent * (change + pull * (weights @ members / weights.sum() - mean))


def test_untrained_it_is_the_filter_itself():
    base = jd.EnKF(inflation=1.1)
    plain, wrapped = (analyze(f, SYSTEM, MEMBERS, Y)[0] for f in (base, jd.Learned(base)))
    np.testing.assert_array_equal(wrapped, plain)


@pytest.mark.parametrize(
    ("y", "variance"), [(Y, VARIANCE), (Y * [np.nan, 1], VARIANCE), (Y, 5 * VARIANCE[::-1])]
)
def test_the_correction_is_a_shift_a_stretch_and_a_pull(y, variance):
    system = still(jd.select(SEEN), variance=variance)
    found, info = analyze(constant(RANDOM, OUTPUTS), system, MEMBERS, y)
    np.testing.assert_allclose(found, by_hand(MEMBERS, y, variance), atol=1e-12)
    assert info.details["trust"] == 1 and not info.status


def test_a_stage_corrects_by_its_share_of_the_likelihood():
    stages = jd.Schedule([constant(RANDOM, OUTPUTS), jd.ESRF()], exponents=[0.3, 0.7])
    first = by_hand(MEMBERS, Y, VARIANCE, 0.3)
    expected = square_root(first, first[:, SEEN], Y, np.diag(0.7 / VARIANCE))
    np.testing.assert_allclose(analyze(stages, SYSTEM, MEMBERS, Y)[0], expected, atol=1e-12)


def test_the_constraint_holds_after_the_correction():
    members, system = MEMBERS + 3, SYSTEM.replace(constrain=lambda x, u: jnp.maximum(x, 0))
    down = constant(RANDOM, np.outer([-0.99, 0, 0], np.ones(4)))
    plain = analyze(jd.ESRF(), system, members, Y - 2)[0]
    lowered = plain - 0.99 * plain.std(0, ddof=1)
    assert lowered.min() < 0
    np.testing.assert_allclose(
        analyze(down, system, members, Y - 2)[0], lowered.clip(0), atol=1e-12
    )


def test_the_order_of_the_members_and_the_units_do_not_matter():
    found, order = analyze(RANDOM, SYSTEM, MEMBERS, Y)[0], np.random.default_rng(2).permutation(12)
    assert np.abs(found - analyze(jd.ESRF(), SYSTEM, MEMBERS, Y)[0]).max() > 0.1
    np.testing.assert_allclose(analyze(RANDOM, SYSTEM, MEMBERS[order], Y)[0], found[order])

    unit = np.array([1e-4, 1.0, 1e5, 7.0])
    scaled = with_random_weights(jd.Learned(jd.ESRF(), hidden=5), mean=0.1 * unit, std=1.3 * unit)
    system = still(jd.select(SEEN), variance=VARIANCE * unit[SEEN] ** 2)
    np.testing.assert_allclose(
        analyze(scaled, system, MEMBERS * unit, Y * unit[SEEN])[0], found * unit
    )


@pytest.mark.parametrize(
    ("change", "trust"),
    [
        ({"members": 3}, 1),
        ({"members": 3 / 2**0.5}, 0.5),
        ({"members": 96}, 0),
        ({"mean": 1e6}, 0),
        ({"std": 1e6}, 0),
        ({"high": np.array([9, 9, -3, 9, 9])}, 0),  # the observations were far less precise
        ({"high": np.array([9, 9, 9, 9, -1])}, 0),  # the misfit was far smaller
    ],
)
def test_unfamiliar_conditions_fade_to_the_filter_and_are_flagged(change, trust):
    filter = constant(with_random_weights(jd.Learned(jd.ESRF(), hidden=5), **change), OUTPUTS)
    found, info = analyze(filter, SYSTEM, MEMBERS, Y)
    plain = square_root(MEMBERS, MEMBERS[:, SEEN], Y, np.diag(1 / VARIANCE))
    expected = plain + trust * (by_hand(MEMBERS, Y, VARIANCE) - plain)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert info.details["trust"] == pytest.approx(trust)
    assert trust == 0.5 or info.status == (0 if trust else jd.Status.UNFAMILIAR)


def test_a_window_has_its_last_state_corrected():
    shifted = constant(RANDOM, np.outer([0.5, 0, 0], np.ones(4)))
    plain, found = (
        jd.assimilate(KEY, SYSTEM, f, MEMBERS, np.stack([Y, -Y]), window=2)
        for f in (jd.ESRF(), shifted)
    )
    np.testing.assert_allclose(found.mean[-1], plain.mean[-1] + plain.spread[-1] / 2)


def ring(points, seen, radius=0.4):
    grid = jd.Localization(range(points), seen, radius, period=points)
    return jd.System(stay, jd.Observation(jd.select(seen), variance=0.5)), jd.LESRF(grid)


FIELD = np.random.default_rng(4).normal(size=(12, 9))
LOCAL = with_random_weights(jd.Learned(ring(6, [0, 3])[1], hidden=5), FIELD[:, :6])


def test_one_network_serves_every_place_of_any_ring_and_sees_two_places_each_way():
    system, base = ring(9, range(9))
    filter, y = LOCAL.replace(filter=base), np.linspace(-1, 1, 9)
    found = analyze(filter, system, FIELD, y)[0]
    turned = analyze(filter, system, np.roll(FIELD, 4, 1), np.roll(y, 4))[0]
    np.testing.assert_allclose(turned, np.roll(found, 4, 1), atol=1e-12)
    # No observation reaches another place, so only the network can carry a change there.
    changed = analyze(filter, system, FIELD, y + np.eye(9)[0])[0]
    assert np.flatnonzero(np.abs(changed - found).max(0) > 1e-9).tolist() == [0, 1, 2, 7, 8]
    gap = analyze(filter, system, FIELD, np.where(np.arange(9) == 3, np.nan, y))[0]
    np.testing.assert_array_equal(gap[:, 3], FIELD[:, 3])


def test_land_does_not_make_a_cycle_unfamiliar():
    system, base = ring(9, range(9), radius=1.0)
    strict = with_random_weights(jd.Learned(base, hidden=5), FIELD, low=-3)
    coast = np.where(np.arange(9) < 3, FIELD, 0.7)
    result = jd.assimilate(KEY, system, strict, coast, np.full((3, 9), 0.7))
    np.testing.assert_array_equal(result.details["trust"], 1)
    np.testing.assert_allclose(result.state.ensemble[:, 3:], 0.7, atol=1e-14)


def test_a_problem_that_does_not_fit_is_refused():
    def run(filter, members):
        return jd.assimilate(KEY, still(lambda x, u: x[:1], variance=1.0), filter, members, [[0.0]])

    with pytest.raises(ValueError, match="components is 4, and in this problem it is 9"):
        run(RANDOM, FIELD)
    fields, seen = {"a": MEMBERS[:, :3], "b": MEMBERS[:, 3]}, still(jd.select(0), variance=1.0)
    with pytest.raises(ValueError, match="leaves in the state is 1, and in this problem it is 2"):
        jd.assimilate(KEY, seen, RANDOM, fields, [[0.0]])
    pairs = jd.LESRF(jd.Localization([0, 0, 1, 1], [0], 1.0))
    with pytest.raises(ValueError, match="variables a place is 1, and in this problem it is 2"):
        run(LOCAL.replace(filter=pairs), MEMBERS)
    with pytest.raises(ValueError, match="trained around a global filter, and now wraps a local"):
        run(RANDOM.replace(filter=pairs), MEMBERS)
    with pytest.raises(ValueError, match="hidden must be the trained network's 5, got 6"):
        RANDOM.replace(hidden=6)


def test_a_rule_and_a_criterion_decide_as_their_networks_say():
    untrained = jd.Tempered(
        jd.NETF(rotate=False), jd.ESRF(), alpha=jd.LearnedRule(), when=jd.LearnedCriterion()
    )
    random = with_random_weights(untrained)
    rule, always = (
        constant(random.alpha, np.array([-1 / 3])),
        constant(random.when, np.array([0.9])),
    )
    found, info = analyze(random.replace(alpha=rule, when=always), SYSTEM, MEMBERS, Y)
    expected = analyze(untrained.replace(alpha=0.3, when=jd.Always()), SYSTEM, MEMBERS, Y)[0]
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert info.alpha == pytest.approx(0.3)
