"""Score the alternatives to the recommended filters: the figures of docs/choosing.md.

    python -m benchmarks.remedies [lorenz63] [lorenz96] [inflation] [half] [local]

Runs are in float64, on seeds from 2000: neither those on which the recommended filters were chosen
nor those that `jaxda reproduce` reports. Within a table every filter gets the same data.
"""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

from benchmarks._studies import run_studies
from jaxda import (
    ESRF,
    ETPF,
    FPF,
    IQR,
    LESRF,
    LETPF,
    LNETF,
    NETF,
    AdaptiveInflation,
    Always,
    Bootstrap,
    Exact,
    Filter,
    Localization,
    Observation,
    System,
    TargetESS,
    Tempered,
    assimilate,
    experiments,
    models,
    scores,
    select,
    simulate,
)
from jaxda.experiments import Experiment, Twin
from jaxda.experiments._grids import ring

FIRST_SEED = 2000
WRONG_FORCING = 7.0


def lorenz63() -> None:
    """Each half of the recommended switch alone, and the second-order particle filters."""
    row = _table("lorenz63", seeds=4, cycles=10_000)
    row("recommended", "recommended")
    for rejuvenation in 0.04, 0.12, 0.2, 0.35:
        row(f"FPF, rejuvenation {rejuvenation}", FPF(rejuvenation=rejuvenation))
    particles = ETPF(rejuvenation=0.2, transport=Exact())
    row("second-order ETPF, ESRF, TargetESS(0.8)", _always(particles, ESRF(), TargetESS(0.8)))
    row("NETF, ESRF, TargetESS(0.6)", _always(NETF(inflation=1.03), ESRF(), TargetESS(0.6)))
    row("Bootstrap, 1,000 members", Bootstrap(threshold=0.3, jitter=0.35), members=1000)


def lorenz96() -> None:
    """The recommended hybrid with one part changed at a time."""
    row = _table("lorenz96", seeds=2, cycles=1000)
    hybrid = experiments.load("lorenz96").rows["recommended"].filter
    assert isinstance(hybrid, Tempered)
    row("recommended", hybrid)
    row("first-order LETPF", hybrid.replace(primary=hybrid.primary.replace(second_order=False)))
    row("alpha 0.8", hybrid.replace(alpha=0.8))
    row("LESRF alone, radius 7, inflation 1.03", LESRF(ring(7.0), inflation=1.03))
    kalman = LESRF(ring(7.0), inflation=1.045, rotate=True)
    particles = LNETF(ring(6.0), rotate=False)
    for target in 0.8, 0.6:
        row(f"LNETF, LESRF, TargetESS({target})", _always(particles, kalman, TargetESS(target)))


def inflation() -> None:
    """`AdaptiveInflation` with its defaults against a grid, when the filter's forcing is wrong."""
    points = np.arange(40)
    small = LESRF(Localization(points, points, 4.0, period=len(points)))
    wide = (1.1, 1.125, 1.15, 1.175, 1.2, 1.25, 1.3)
    cases = [
        ("dapper-lorenz96", ESRF(rotate=True), 24, 2000, wide),
        ("dapper-lorenz96", small, 7, 2000, wide),
        ("lorenz96", LESRF(ring(2.0)), 35, 1000, (1.0, 1.01, 1.02, 1.03, 1.05)),
    ]
    for name, plain, members, cycles, grid in cases:
        experiment = experiments.load(name)
        twins = _twins(experiment, 2, cycles=cycles, members=members)
        score = functools.partial(_with_wrong_forcing, experiment, twins)
        fixed = {factor: score(plain.replace(inflation=factor)) for factor in grid}
        adaptive, best = score(AdaptiveInflation(plain)), min(fixed.values())
        print(f"\n{name}, {type(plain).__name__}, {members} members, 2 seeds of {cycles} cycles")
        print("  fixed:", ", ".join(f"{factor}: {rmse:.3f}" for factor, rmse in fixed.items()))
        print(f"  adaptive: {adaptive:.3f}, {adaptive / best - 1:+.1%} from the best", flush=True)


def half() -> None:
    """A factor for each grid point against single ones, with only half of the ring observed."""
    seen, seeds, cycles, late = slice(0, 20), 6, 1500, slice(500, None)
    right = System(models.Lorenz96(dt=0.05, steps=1), Observation(select(seen), variance=1.0))
    wrong, twins = right.replace(step=right.step.replace(forcing=WRONG_FORCING)), []
    for key in map(jax.random.key, range(FIRST_SEED, FIRST_SEED + seeds)):
        truth, y = simulate(key, right, 8 + jax.random.normal(key, (40,)), 200 + cycles)
        twins.append((key, truth[199] + jax.random.normal(key, (20, 40)), y[200:], truth[200:]))

    plain = LESRF(Localization(range(40), range(20), 5.0, period=40))
    filters = {
        f"fixed {g}": plain.replace(inflation=g) for g in (1.01, 1.02, 1.035, 1.05, 1.065, 1.08)
    }
    filters["adaptive"] = AdaptiveInflation(plain)
    filters["adaptive, local"] = AdaptiveInflation(plain, local=True)
    print(f"\nLorenz 96, half observed, LESRF, 20 members, {seeds} seeds of {cycles} cycles")
    for label, filter in filters.items():
        errors = []
        for key, ensemble, y, truth in twins:
            with warnings.catch_warnings(action="ignore"):  # a seed that diverges shows as NaN
                mean = assimilate(key, wrong, filter, ensemble, y).mean
            errors.append([scores.rmse(mean[late, k], truth[late, k]) for k in (slice(None), seen)])
        whole, observed = np.transpose(errors)
        print(
            f"  {label:16} rmse {whole.mean():.2f} {whole.round(2)}  "
            f"observed half {observed.mean():.2f} {observed.round(2)}",
            flush=True,
        )


def local() -> None:
    """How much of Lorenz 96 the IQR rule tempers, decided once a cycle or at each place."""
    experiment, grid = experiments.load("lorenz96"), ring(2.0)
    twins, late = _twins(experiment, 2, cycles=1000), slice(experiment.burn_in, None)
    stages = LETPF(grid, rejuvenation=0.2), LESRF(grid, inflation=1.05)
    print("\nlorenz96, IQR-LETPF-LESRF, 2 seeds of 1000 cycles")
    for each_place in False, True:
        for factor in 0.0, 1.5, 3.0:
            hybrid = Tempered(*stages, alpha=0.2, when=IQR(factor), local=each_place)
            found = []
            for key, ensemble, observations, truth in twins:
                result = assimilate(key, experiment.system, hybrid, ensemble, observations)
                # `alpha` is the mean over places of 0.2 where the rule fired and 1 elsewhere.
                share = (1 - result.alpha[late].mean()) / (1 - hybrid.alpha)
                found.append([share, scores.rmse(result.mean[late], truth[late])])
            share, rmse = np.mean(found, 0)
            rule = f"{'local' if each_place else 'global'} IQR({factor})"
            print(f"  {rule:16} tempered {share:6.1%}  rmse {rmse:.2f}", flush=True)


def _always(primary: Filter, secondary: Filter, alpha: TargetESS) -> Filter:
    return Tempered(primary, secondary, alpha=alpha, when=Always())


def _table(name: str, *, seeds: int, cycles: int) -> Callable[..., None]:
    """Print a heading, and return the function that scores and prints one row."""
    experiment = experiments.load(name)
    print(f"\n{name}, {seeds} seeds of {cycles} cycles")

    def row(label: str, filter: str | Filter, members: int | None = None) -> None:
        numbers = range(FIRST_SEED, FIRST_SEED + seeds)
        found = experiments.run(experiment, filter, seeds=numbers, cycles=cycles, members=members)
        # A seed that diverged is NaN, and shows as such.
        print(
            f"  {label:40} rmse {found.rmse.mean():.2f} "
            f"({found.rmse.min():.2f} to {found.rmse.max():.2f})  "
            f"spread {found.spread.mean():.2f}  crps {found.crps.mean():.2f}",
            flush=True,
        )

    return row


def _twins(experiment: Experiment, seeds: int, **sizes: int) -> list[Twin]:
    return [experiment.twin(FIRST_SEED + seed, **sizes) for seed in range(seeds)]


def _with_wrong_forcing(experiment: Experiment, twins: Sequence[Twin], filter: Filter) -> float:
    """The mean RMSE of a filter whose model is not the one that made the truth."""
    step = experiment.system.step.replace(forcing=WRONG_FORCING)
    system, late = experiment.system.replace(step=step), slice(experiment.burn_in, None)
    errors = []
    for key, ensemble, observations, truth in twins:
        mean = assimilate(key, system, filter, ensemble, observations).mean
        errors.append(scores.rmse(mean[late], truth[late]))
    return float(np.mean(errors))


if __name__ == "__main__":
    run_studies(__doc__, lorenz63, lorenz96, inflation, half, local)
