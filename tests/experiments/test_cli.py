import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from jaxda import cli, experiments
from jaxda.experiments import _figures, _tables

SHORT = ["reproduce", "langevin", "--seeds", "3", "--cycles", "10"]
KEYS = {"experiment", "filter", "rmse", "rmse_ci", "mae", "spread", "tempered", "diverged", "paper"}


@pytest.fixture
def ran(monkeypatch):
    """Replace the filters by made-up scores, whose second seed diverged, and list the rows run."""
    names = []

    def run(experiment, name, *, seeds, cycles, members):
        names.append(name)
        diverged = np.arange(len(seeds)) == 1
        values = np.where(diverged, np.nan, len(name) + np.array(seeds) / 7)
        return experiments.Scores(np.array(seeds), *[values] * 5, diverged)

    monkeypatch.setattr(_tables, "run", run)
    monkeypatch.setattr(_figures, "draw", lambda folder, rows: None)
    return names


def printed(capsys, *arguments):
    assert cli.main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        cli.main(list(map(str, arguments)))
    out, err = capsys.readouterr()
    assert (stopped.value.code, out) == (2, "")
    return err


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_command_prints_the_float64_scores_and_nothing_else():
    command = [sys.executable, "-m", "jaxda", *SHORT, "--filters=ESRF", "--first-seed=4", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    (row,) = json.loads(done.stdout)
    expected = experiments.run(experiments.load("langevin"), "ESRF", seeds=[4, 5, 6], cycles=10)
    assert set(row) >= KEYS
    assert row["rmse"] == pytest.approx(expected.rmse.mean(), rel=1e-9)
    assert row["paper"] == 0.41761
    assert "1/1 rows" in done.stderr


def test_all_has_the_papers_rows_at_the_papers_lengths(ran, capsys):
    rows = printed(capsys, "reproduce", "all")
    sizes = [(row["experiment"], row["cycles"], row["members"]) for row in rows]
    assert sizes == (
        13 * [("langevin", 50, 35)]
        + 13 * [("lorenz63", 50_000, 25)]
        + 24 * [("lorenz96", 5000, 35)]
        + 15 * [("shallow-water", 3, 35)]
    )
    assert all(row["paper"] > 0 and row["seeds"] >= 2 for row in rows)


def test_a_filter_runs_once_in_each_experiment_that_has_it(ran, capsys):
    rows = printed(capsys, "reproduce", "all", "--filters", "LESRF, recommended,LESRF")
    assert [row["experiment"] for row in rows if row["filter"] == "LESRF"] == [
        "lorenz96",
        "shallow-water",
    ]
    assert [row["paper"] for row in rows if row["filter"] == "recommended"] == [None] * 4


def test_diverged_seeds_are_counted_and_left_out(ran, capsys):
    (row,) = printed(capsys, *SHORT, "--filters", "ESRF")
    assert (row["diverged"], row["seeds"]) == (1, 3)
    assert row["rmse"] == pytest.approx(4 + 1 / 7)
    # Student's t with one degree of freedom.
    assert row["rmse_ci"] == pytest.approx(4 + (1 + np.array([-12.7062, 12.7062])) / 7, rel=1e-5)
    assert printed(capsys, *SHORT, "--filters", "ESRF", "--seeds", 2)[0]["rmse_ci"] is None

    assert cli.main([*SHORT, "--filters", "ESRF"]) == 0
    header, line = capsys.readouterr().out.splitlines()[1:3]
    assert header.split()[:4] == ["filter", "RMSE", "MAE", "paper"]
    assert line.split()[:8] == ["ESRF", "4.14", "+-", "1.82", "4.14", "+-", "1.82", "0.42"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lorenz", "invalid choice: 'lorenz'"),
        ("lorenz63 --filters LESRF", "lorenz63 has no filter 'LESRF'. It has ESRF, ETPF"),
        ("lorenz63 --filters ESRF,", "recommended"),
        ("lorenz63 --cycles 500", "--cycles must be more than the 500 that lorenz63 leaves out"),
        ("all --cycles 100", "--cycles must be more than the 500"),
        ("langevin --seeds 0", "--seeds must be an integer >= 1, got 0"),
        ("langevin --seeds many", "invalid int value"),
        ("langevin --first-seed -1", "--first-seed must be an integer >= 0"),
        ("langevin --first-seed 2147483647", "the last seed must be at most"),
        ("langevin --members 1", "--members must be an integer >= 2"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(ran, capsys, arguments, message):
    assert message in refusal(capsys, "reproduce", *arguments.split())
    assert not ran


def test_an_interrupted_run_goes_on(ran, capsys, monkeypatch, tmp_path):
    whole = printed(capsys, *SHORT, "--out", tmp_path / "whole")
    names, run, out = ran.copy(), _tables.run, tmp_path / "cut"
    ran.clear()

    def interrupted(*arguments, **options):
        if len(ran) == 5:
            raise KeyboardInterrupt
        return run(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(_tables, "run", interrupted)
        assert cli.main([*SHORT, "--out", str(out)]) == 130
    assert [row["filter"] for row in read(out / "table.csv")] == names[:5]

    assert printed(capsys, *SHORT, "--out", out) == whole
    assert ran == names
    for name in "table.csv", "seeds.csv":
        assert read(out / name) == read(tmp_path / "whole" / name)
    assert float(read(out / "table.csv")[0]["rmse_low"]) == whole[0]["rmse_ci"][0]
    first, second = read(out / "seeds.csv")[:2]
    assert (first["rmse"], second["seed"], second["rmse"], second["diverged"]) == (
        "4.0",
        "1",
        "",
        "1",
    )


def test_a_folder_gathers_the_rows_of_several_commands(ran, capsys, tmp_path):
    printed(capsys, "reproduce", "shallow-water", "--filters", "LETPF", "--out", tmp_path)
    for name in "FPF", "ESRF":
        assert len(printed(capsys, *SHORT, "--filters", name, "--out", tmp_path)) == 1
    assert [row["filter"] for row in read(tmp_path / "table.csv")] == ["ESRF", "FPF", "LETPF"]


@pytest.mark.parametrize("option", ["--seeds", "--first-seed", "--cycles", "--members"])
def test_rows_with_other_settings_are_never_mixed(ran, capsys, tmp_path, option):
    printed(capsys, *SHORT, "--filters", "ESRF", "--out", tmp_path)
    before = read(tmp_path / "table.csv")
    for name in "ESRF", "FPF":
        error = refusal(capsys, *SHORT, "--filters", name, option, 7, "--out", tmp_path)
        assert f"other settings: {option}" in error
    assert read(tmp_path / "table.csv") == before


def test_a_changed_or_damaged_row_is_named(ran, capsys, tmp_path):
    command = [*SHORT, "--filters", "ESRF", "--out", tmp_path]
    printed(capsys, *command)
    file = tmp_path / "rows" / "langevin.ESRF.json"
    good = file.read_text()
    file.write_text(good.replace("inflation=1.05", "inflation=1.1"))
    assert f"{file} was made with another definition" in refusal(capsys, *command)
    for bad in good[:40], "[]", good.replace('"rmse": [4.0, ', '"rmse": ['):
        file.write_text(bad)
        assert f"{file} is damaged" in refusal(capsys, *command)


def test_other_files_are_left_alone(ran, capsys, tmp_path):
    mine = tmp_path / "table.csv"
    mine.write_text("mine")
    assert "would be overwritten" in refusal(capsys, *SHORT, "--out", tmp_path)
    assert "--out must be a folder" in refusal(capsys, *SHORT, "--out", mine)
    assert mine.read_text() == "mine"


def test_without_matplotlib_the_tables_are_still_written(ran, capsys, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert cli.main([*SHORT, "--out", str(tmp_path)]) == 0
    assert "jaxda[plot]" in capsys.readouterr().err
    assert len(read(tmp_path / "table.csv")) == 13
