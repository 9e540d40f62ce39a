import dataclasses

import jax
import numpy as np
import pytest

import jaxda
from jaxda import experiments
from jaxda.experiments import _figures
from jaxda.experiments._tables import Job

pytestmark = pytest.mark.xdist_group("experiments")

LANGEVIN = experiments.load("langevin")
FAMILY = ["Bootstrap-ESRF", "ESS-Bootstrap-ESRF", "IQR-Bootstrap-ESRF"]


def test_the_names_say_what_the_filters_are():
    for name in experiments.PAPER:
        for label, row in experiments.load(name).rows.items():
            if label in ("recommended", "learned"):
                assert row.published is None
            elif "-" in label:
                parts = row.filter.when, row.filter.primary, row.filter.secondary
                spelled = "-".join(type(part).__name__ for part in parts)
                assert spelled.removeprefix("Always-") == label
            else:
                assert type(row.filter).__name__ == label


def test_the_scores_are_those_of_a_plain_run_on_the_twin():
    experiment = dataclasses.replace(LANGEVIN, burn_in=5)
    scores = experiments.run(experiment, "IQR-Bootstrap-ESRF", seeds=[7, 3])
    twin, hybrid = experiment.twin(3), experiment.rows["IQR-Bootstrap-ESRF"].filter
    problem = experiment.system, hybrid, twin.ensemble, twin.observations
    result = jaxda.assimilate(twin.key, *problem, record=lambda cycle: cycle.posterior.ensemble)

    members, truth = np.asarray(result.records[5:]), np.asarray(twin.truth[5:])
    error = members.mean(1) - truth
    pairs = np.abs(members[:, :, None] - members[:, None]).mean()
    expected = {
        "rmse": np.sqrt(np.mean(error**2, 1)).mean(),
        "mae": np.abs(error).mean(),
        "spread": np.sqrt(members.var(1, ddof=1).mean(1)).mean(),
        "crps": np.abs(members - truth[:, None]).mean() - pairs / 2,
        "tempered": np.asarray(result.tempered[5:]).mean(),
    }
    assert 0 < expected["tempered"] < 1
    assert {name: getattr(scores, name)[1] for name in expected} == pytest.approx(expected)


def test_rows_that_differ_in_numbers_or_criterion_share_a_compilation(caplog):
    def compilations(filter, seeds=2):
        caplog.clear()
        with jax.log_compiles():
            experiments.run(experiments.load("langevin"), filter, seeds=range(seeds))
        return sum("Compiling" in record.getMessage() for record in caplog.records)

    compilations(FAMILY[0])
    other = LANGEVIN.rows[FAMILY[0]].filter.replace(alpha=0.4, when=jaxda.IQR(0.5))
    assert [compilations(filter) for filter in [*FAMILY[1:], other]] == [0, 0, 0]
    assert compilations(other, seeds=11) > 0  # new shapes to stack: the count does see them


def test_a_seed_has_one_truth_whatever_the_ensemble_and_the_length():
    long, short, other = LANGEVIN.twin(1), LANGEVIN.twin(1, cycles=7, members=5), LANGEVIN.twin(2)
    np.testing.assert_allclose(short.observations, long.observations[:7])
    assert short.ensemble.shape == (5, 2)
    assert not np.allclose(other.truth, long.truth)


@pytest.mark.filterwarnings("error")
def test_a_diverged_seed_is_counted_and_has_no_scores():
    wild = LANGEVIN.rows[FAMILY[0]].filter.replace(secondary=jaxda.ESRF(inflation=1e200))
    summary = experiments.run(LANGEVIN, wild, seeds=range(2)).summary()
    assert (summary["diverged"], summary["rmse"], summary["rmse_ci"]) == (2, None, None)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: experiments.load("nile"), ValueError, "name must be one of 'langevin'"),
        (lambda: experiments.run("langevin", "ESRF"), TypeError, "experiment must be"),
        (lambda: experiments.run(LANGEVIN, "EnKF"), ValueError, "filter must be one of 'ESRF'"),
        (lambda: experiments.run(LANGEVIN, jaxda.ESRF), TypeError, "the class ESRF itself"),
        (lambda: experiments.run(LANGEVIN, "ESRF", seeds=4), TypeError, r"such as range\(8\)"),
        (lambda: experiments.run(LANGEVIN, "ESRF", seeds=[1, 1]), ValueError, "different"),
        (lambda: LANGEVIN.twin(2**32), ValueError, "seed must be at most"),
        (lambda: LANGEVIN.twin(0, members=0), ValueError, "members must be an integer >= 1"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("name", experiments.PAPER)
@pytest.mark.exhaustive
def test_the_figures_are_written(name, tmp_path):
    from matplotlib.image import imread

    # One quick filter stands in for all, which spares their compilations.
    experiment = experiments.load(name)
    quick = dataclasses.replace(experiment.rows["ESRF"], filter=jaxda.Bootstrap())
    experiment = dataclasses.replace(
        experiment, rows=dict.fromkeys(experiment.rows, quick), burn_in=1
    )
    values = np.array([1.0, np.nan, 1.2])
    scores = experiments.Scores(np.arange(3), *[values] * 5, np.isnan(values))
    _figures.draw(tmp_path, [(Job(experiment, "ESRF", range(3), 3, 8), scores)])
    pictures = [imread(file) for file in tmp_path.glob(f"{name}-*.png")]
    assert len(pictures) == len(list(tmp_path.iterdir())) == 2
    assert all(np.mean(picture[..., :3] < 0.9) > 0.01 for picture in pictures)
