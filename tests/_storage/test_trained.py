"""A trained filter on disk."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxda as jd
from jaxda._storage import trained
from tests.networks import with_random_weights
from tests.problems import analyze, still

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "networks-1"
GRID = jd.Localization(range(4), [0, 2], 1.3, period=4)


def built(hidden=3, inflation=1.05):
    """Every kind of network in one filter."""
    local = jd.Learned(jd.LESRF(GRID), hidden=3)
    decisions = {"alpha": jd.LearnedRule(hidden=3), "when": jd.LearnedCriterion(hidden=3)}
    hybrid = jd.Tempered(jd.ESRF(inflation=inflation), local, **decisions)
    return jd.Learned(hybrid, hidden=hidden)


def analysis_of(filter):
    members = np.sin(np.arange(48.0) ** 2).reshape(12, 4)
    return analyze(filter, still(jd.select([0, 2]), variance=0.5), members, [0.4, -0.8])[0]


@pytest.fixture
def saved(tmp_path):
    jd.save(tmp_path / "filter", with_random_weights(built()))
    return tmp_path / "filter"


def test_it_comes_back_bit_for_bit_also_in_32_bit_mode(saved):
    filter = with_random_weights(built())
    for x64 in True, False:
        with jax.enable_x64(x64):
            loaded = jd.load(saved, like=built())
        assert jax.tree.structure(loaded) == jax.tree.structure(filter)
        jax.tree.map(np.testing.assert_array_equal, loaded, filter)


def test_stored_networks_of_version_1_keep_their_meaning():
    """If this fails, the networks' inputs or layers have changed: that needs a new version."""
    found = analysis_of(jd.load(VERSION_1 / "filter", like=built()))
    expected = json.loads((VERSION_1 / "analysis.json").read_text())
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_like_must_have_the_same_networks_and_should_have_the_same_settings(saved):
    with pytest.raises(ValueError, match=r"holds a trained filter: use load\(path, like="):
        jd.load(saved)
    with pytest.raises(ValueError, match=r"it holds .*Learned\(hidden=3\), and like has .*=4\)"):
        jd.load(saved, like=built(hidden=4))
    with pytest.raises(ValueError, match="like has nothing that learns"):
        jd.load(saved, like=jd.ESRF())
    with pytest.warns(jd.InputWarning, match=r"with ESRF\(inflation=1.05\), and like has 1.2"):
        jd.load(saved, like=built(inflation=1.2))


def test_a_setting_that_was_none_counts_too(tmp_path):
    jd.save(tmp_path, with_random_weights(jd.Learned(jd.Bounded(jd.ESRF(), upper=9.0), hidden=3)))
    with pytest.warns(jd.InputWarning, match=r"lower=None\), and like has 0.5"):
        jd.load(tmp_path, like=jd.Learned(jd.Bounded(jd.ESRF(), lower=0.5, upper=9.0), hidden=3))


def test_a_filter_and_a_state_are_not_taken_for_each_other(saved, tmp_path):
    state, filter = jd.State(np.eye(3)), jd.load(saved, like=built())
    jd.save(tmp_path / "state", state)
    with pytest.raises(FileExistsError, match="holds a trained filter, which a state does not"):
        jd.save(saved, state)
    with pytest.raises(FileExistsError, match="holds a state, which a trained filter does not"):
        jd.save(tmp_path / "state", filter)
    with pytest.raises(ValueError, match="holds the state of a run, and like is a filter"):
        jd.load(tmp_path / "state", like=built())
    with pytest.raises(ValueError, match="no trained network to store"):
        jd.save(saved, built())
    assert repr(jd.load(saved, like=built())) == repr(filter)


def test_a_later_version_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(trained, "_VERSION", 2)
        jd.save(tmp_path / "filter", with_random_weights(built()))
    with pytest.raises(ValueError, match=r"networks of version 2.*Upgrade jaxda"):
        jd.load(tmp_path / "filter", like=built())
