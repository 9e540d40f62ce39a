"""Score learned filters: the figures of docs/learning.md.

    python -m benchmarks.learning [limits] [rule] [others]

Training is in float32 with key 1000. Scores are in float64, on seeds from 2000, and within a table
every filter gets the same data.
"""

import dataclasses
import functools
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxda
from benchmarks._other_models import CYCLES, PROBLEMS, Problem
from benchmarks._studies import run_studies
from jaxda import ESS, IQR, Filter, Learned, TargetESS, experiments, scores
from jaxda._base.pytree import evolve
from jaxda.experiments._learned import SEED
from jaxda.learning._familiarity import unlimited

SEEDS = range(2000, 2004)
STEPS = 1500

_CYCLES = {"lorenz63": 5000, "lorenz96": 500}
_SIZES = {"lorenz63": (5, 10, 100, 400), "lorenz96": (7, 15, 70)}
_PARAMETERS = {"lorenz63": ("sigma", "rho", "beta"), "lorenz96": ("forcing",)}


def limits() -> None:
    """The rows `learned` away from the conditions of their training."""
    for name, cycles in _CYCLES.items():
        experiment = experiments.load(name)
        print(f"\n{name}, {len(SEEDS)} seeds of {cycles} cycles")
        print(f"  {'':24}   base  learned  never fading  trust  UNFAMILIAR")
        case = functools.partial(_case, experiment, cycles)
        case("as trained")
        for members in _SIZES[name]:
            case(f"N = {members}", members=members)
        for factor in 0.01, 0.5, 2.0, 10.0:
            case(f"variance x {factor}", variance=factor)
        for factor in 0.9, 1.1, 1.5:
            case(f"parameters x {factor}", parameters=factor)
        case("half the values missing", missing=0.5)


def _case(
    experiment: experiments.Experiment,
    cycles: int,
    label: str,
    members: int | None = None,
    variance: float = 1.0,
    parameters: float = 1.0,
    missing: float = 0.0,
) -> None:
    """The filter knows the variance, but has the wrong parameters."""
    step, seen = experiment.system.step, experiment.system.observation
    true = experiment.system.replace(observation=seen.replace(variance=variance * seen.variance))
    wrong = {name: parameters * getattr(step, name) for name in _PARAMETERS[experiment.name]}
    believed, late = true.replace(step=step.replace(**wrong)), slice(experiment.burn_in, None)
    learned: Any = experiment.rows["learned"].filter
    scales = learned.network.scales | unlimited(members or experiment.members, np.float32)
    filters = (
        learned.filter,
        learned,
        learned.replace(network=evolve(learned.network, scales=scales)),
    )
    found = []
    for seed in SEEDS:
        twin = dataclasses.replace(experiment, system=true).twin(
            seed, cycles=cycles, members=members
        )
        gaps = np.random.default_rng(seed).random(twin.observations.shape) < missing
        y = np.where(gaps, np.nan, twin.observations)
        with warnings.catch_warnings(action="ignore"):  # a seed that diverges shows as NaN
            runs = [jaxda.assimilate(twin.key, believed, f, twin.ensemble, y) for f in filters]
        errors = [scores.rmse(run.mean[late], twin.truth[late]) for run in runs]
        analyzed = ~gaps.all(1)
        flagged = runs[1].status & jaxda.Status.UNFAMILIAR.value != 0
        found.append([*errors, runs[1].details["trust"][analyzed].mean(), flagged[analyzed].mean()])
    base, own, unfaded, trust, flagged = np.mean(found, 0)
    print(
        f"  {label:24} {base:6.2f} {own:8.2f} {unfaded:13.2f} {trust:6.2f} {flagged:11.0%}",
        flush=True,
    )


def rule() -> None:
    """The paper's hybrid on Lorenz 63, with its decisions set by hand and trained."""
    experiment = experiments.load("lorenz63")
    paper: Any = experiment.rows["ETPF-ESRF"].filter
    filters = {"Always, alpha 0.2": paper}
    filters |= {f"IQR({f}), alpha 0.2": paper.replace(when=IQR(f)) for f in (0.0, 0.75, 1.5)}
    filters |= {f"ESS({t}), alpha 0.2": paper.replace(when=ESS(t)) for t in (0.25, 0.5, 0.75)}
    filters |= {f"Always, alpha {a}": paper.replace(alpha=a) for a in (0.5, 0.8)}
    for target in 0.4, 0.6, 0.8:
        filters[f"Always, TargetESS({target})"] = paper.replace(alpha=TargetESS(target))
    untrained = paper.replace(alpha=jaxda.LearnedRule(), when=jaxda.LearnedCriterion())
    members, began = np.float32(experiment.twin(SEED, cycles=1).ensemble), time.perf_counter()
    # Too little tempering costs the track only much later, which a short horizon does not see.
    filters["learned"] = jaxda.train(
        jax.random.key(SEED), experiment.system, untrained, members, steps=STEPS, horizon=40
    )
    print(f"\nlorenz63, ETPF then ESRF; trained in {time.perf_counter() - began:.0f} s")
    for label, filter in filters.items():
        found = experiments.run(experiment, filter, seeds=SEEDS, cycles=20_000)
        print(
            f"  {label:26} rmse {found.rmse.mean():.2f} "
            f"({found.rmse.min():.2f} to {found.rmse.max():.2f})  "
            f"spread {found.spread.mean():.2f}  crps {found.crps.mean():.2f}  "
            f"tempered {found.tempered.mean():.0%}",
            flush=True,
        )


def others() -> None:
    """`train` with its defaults, against the same base filter with its best inflation."""
    print(f"\n{STEPS} steps; {len(SEEDS)} seeds of {CYCLES} cycles; RMSE over the climate's spread")
    for name, build in PROBLEMS.items():
        problem, key, began = build(), jax.random.key(SEED), time.perf_counter()
        with jax.enable_x64(False):
            members = jax.vmap(problem.draw)(jax.random.split(key, problem.members))
            learned = Learned(problem.filter)
            learned = jaxda.train(
                key, problem.system, learned, members, steps=STEPS, inputs=problem.inputs
            )
        seconds, score = time.perf_counter() - began, functools.partial(_score, problem)
        tuned = {g: score(problem.filter.replace(inflation=g)) for g in (1.0, 1.02, 1.05, 1.1, 1.2)}
        best = min(tuned, key=lambda g: np.nan_to_num(tuned[g], nan=np.inf))
        print(
            f"  {name:8} base {score(problem.filter):.3f}  inflation {best}: {tuned[best]:.3f}  "
            f"learned {score(learned):.3f}  trained in {seconds:.0f} s",
            flush=True,
        )
        if isinstance(problem.filter, jaxda.ESRF):
            many = score(jaxda.Bootstrap(threshold=0.5), 5000)
            print(f"  {'':8} Bootstrap with 5,000 members {many:.3f}", flush=True)


def _score(problem: Problem, filter: Filter, members: int | None = None) -> float:
    def flat(states: Any) -> jax.Array:
        return jnp.hstack([x.reshape(CYCLES, -1) for x in jax.tree.leaves(states)])[100:]

    errors = []
    for key, nature, first, scatter in (jax.random.split(jax.random.key(k), 4) for k in SEEDS):
        given = {"inputs": problem.inputs}
        truth, y = jaxda.simulate(nature, problem.system, problem.draw(first), CYCLES, **given)
        ensemble = jax.vmap(problem.draw)(jax.random.split(scatter, members or problem.members))
        with warnings.catch_warnings(action="ignore"):
            mean = jaxda.assimilate(key, problem.system, filter, ensemble, y, **given).mean
        unit = flat(truth).std(0)
        errors.append(scores.rmse(flat(mean) / unit, flat(truth) / unit))
    return float(np.mean(errors))


if __name__ == "__main__":
    run_studies(__doc__, limits, rule, others)
