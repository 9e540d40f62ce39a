"""The rows `learned`, and the command that trains them."""

import re

import numpy as np
import pytest

import jaxda as jd
from jaxda import cli, experiments
from jaxda.experiments import _learned, _tables
from tests.experiments.test_cli import refusal
from tests.problems import exhaustive


def test_the_weights_are_small():
    assert sum(path.stat().st_size for path in _learned.WEIGHTS.glob("*/*")) < 200_000


@pytest.mark.parametrize(
    ("name", "cycles", "rmse", "crps"),
    [("lorenz63", 2500, 1.40, 1.09), exhaustive("lorenz96", 400, 1.48, 0.83)],
)
def test_the_stored_filter_beats_the_recommended_one(name, cycles, rmse, crps):
    found = experiments.run(experiments.load(name), "learned", seeds=range(2), cycles=cycles)
    assert found.rmse.mean() < rmse and found.crps.mean() < crps


@pytest.fixture
def halved(monkeypatch):
    """Training halves the stored weights, and a row scores the size of its first bias."""

    def trained(experiment, seed, steps, progress):
        filter = experiment.rows["learned"].filter
        weights = {name: x / 2 for name, x in filter.network.weights.items()}
        return filter.replace(network=filter.network.replace(weights=weights))

    def run(experiment, name, *, seeds, cycles, members):
        size = np.abs(experiment.rows[name].filter.network.weights["first bias"]).sum()
        return experiments.Scores(np.arange(2), *[np.full(2, 10 * size)] * 5, np.zeros(2, bool))

    monkeypatch.setattr(_learned, "trained", trained)
    monkeypatch.setattr(_tables, "run", run)


def test_the_command_saves_and_scores_what_it_trained(halved, tmp_path, capsys):
    assert cli.main(["train", "all", "--out", str(tmp_path / "new")]) == 0
    scores = re.findall(r"^(?:learned|retrained) +(\S+)", capsys.readouterr().out, re.M)
    assert np.float64(scores[::2]) == pytest.approx(2 * np.float64(scores[1::2]), abs=0.02)
    for name in "lorenz63", "lorenz96":
        new = jd.load(tmp_path / "new" / name, like=_learned.untrained(name)).network
        assert (2 * new.weights["last"] == _learned.stored(name).network.weights["last"]).all()


def test_bad_arguments_are_refused_before_any_training(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_learned, "trained", pytest.fail)
    (tmp_path / "lorenz96").write_text("mine")
    command = "train", "all", "--out", tmp_path
    assert "holds something else" in refusal(capsys, *command)
    assert "--steps must be an integer >= 1" in refusal(capsys, *command, "--steps", 0)
    assert "the seeds below are scored" in refusal(capsys, *command, "--seed", 3)
    assert "--cycles must be more than the 500" in refusal(capsys, *command, "--cycles", 9)
    assert (tmp_path / "lorenz96").read_text() == "mine"


@pytest.mark.exhaustive
def test_a_short_training_of_both(tmp_path, capsys):
    short = "--steps", "100", "--seeds", "1", "--cycles", "800"
    assert cli.main(["train", "all", "--out", str(tmp_path), *short]) == 0
    scores = re.findall(r"^retrained +(\S+)", capsys.readouterr().out, re.M)
    assert (np.float64(scores) < [2.4, 1.6]).all()
