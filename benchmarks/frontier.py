"""Draw RMSE against time as N grows, for jaxda's filters and DAPPER's, on both Lorenz models.

The paper's two set-ups follow, with jaxda alone, to show what the learned filters cost.
Each seed is one truth with its observations, which both programs get. Runs are warm and in float64.
They are timed by the CPU time of a process that is pinned to one core, which leaves out the time
given to other work, but not its effect on shared caches. It takes a few minutes of CPU time. The
measurements are kept as JSON beside the picture, and `--redraw` reads them.
"""

import argparse
import dataclasses
import functools
import json
import sys
from pathlib import Path
from typing import Any

from benchmarks._process import ROOT, Failed, isolated, usable_cores
from benchmarks._timing import Settings

PICTURE = ROOT / "docs" / "img" / "frontier.png"

_CYCLES, _SEEDS = 500, 5
_BURN_IN = 0.2  # the share of the cycles that is not scored


def _inflations(by_members: dict[int, float]) -> dict[int, dict[str, float]]:
    return {members: {"inflation": value} for members, value in by_members.items()}


def _regularized(members: int, reg: float, threshold: float) -> dict[str, float]:
    return {"jitter": reg * members ** (-1 / 7), "threshold": threshold}


# Both sides get the same settings: DAPPER's where it lists that N, and in between otherwise.
_CURVES = {
    "dapper-lorenz63": {
        "ESRF": _inflations({3: 1.3, 10: 1.02, 40: 1.01}),
        "Bootstrap": {
            100: _regularized(100, 2.4, 0.3),
            300: _regularized(300, 1.5, 0.25),
            800: _regularized(800, 0.9, 0.2),
        },
    },
    "dapper-lorenz96": {
        "ESRF": _inflations({20: 1.04, 24: 1.013, 40: 1.01}),
        "EnKF": _inflations({28: 1.08, 40: 1.06, 100: 1.02}),
        "LESRF": _inflations({5: 1.08, 7: 1.04, 15: 1.02}),
    },
}

_OWN_CYCLES = {"lorenz63": 5000, "lorenz96": 500}


def _own_curves(experiment: Any) -> dict[str, dict[int, Any]]:
    import jaxda

    learned, recommended = (experiment.rows[row].filter for row in ("learned", "recommended"))
    if experiment.name == "lorenz96":
        plain = {"LESRF": {members: learned.filter for members in (35, 100)}}
        return plain | {"recommended": {35: recommended}, "learned": {15: learned, 35: learned}}
    jitters = {100: 0.5, 300: 0.45, 1000: 0.35, 5000: 0.2}
    return {
        "ESRF": {25: learned.filter},
        "Bootstrap": {n: jaxda.Bootstrap(threshold=0.3, jitter=j) for n, j in jitters.items()},
        "recommended": {25: recommended},
        "learned": {10: learned, 25: learned},
    }


def own_points(settings: Settings, name: str, seeds: int) -> list[dict[str, Any]]:
    """As `points`, for one of the paper's experiments."""
    from benchmarks._problem import Problem
    from jaxda.experiments import load

    cycles, found = settings.cycles(_OWN_CYCLES[name]), []
    experiment = dataclasses.replace(load(name), burn_in=round(_BURN_IN * cycles))
    for row, curve in _own_curves(experiment).items():
        for members, filter in list(curve.items())[: 1 if settings.quick else None]:
            runs = {"us": [], "rmse": []}
            for seed in range(seeds):
                twin = experiment.twin(seed, cycles=cycles, members=members)
                problem = Problem(experiment, filter, twin)
                if not seed:
                    problem.assimilate().check()
                result, seconds = settings.once(problem.assimilate)
                runs["us"].append(round(1e6 * seconds / cycles, 1))
                runs["rmse"].append(round(problem.rmse(result.mean), 4))
            label = {"model": name, "filter": row, "members": members, "program": "jaxda"}
            found.append(label | runs)
    return found


def points(settings: Settings, name: str, seeds: int) -> list[dict[str, Any]]:
    """Each seed's time a cycle and RMSE, by filter, N and program. It has a process of its own."""
    from benchmarks import _dapper
    from benchmarks._problem import Problem
    from jaxda.experiments import load

    cycles, found = settings.cycles(_CYCLES), []
    experiment = dataclasses.replace(load(name), burn_in=round(_BURN_IN * cycles))
    most = max(max(curve) for curve in _CURVES[name].values())
    twins = [experiment.twin(seed, cycles=cycles, members=most) for seed in range(seeds)]
    for row, curve in _CURVES[name].items():
        for members, changes in list(curve.items())[: 1 if settings.quick else None]:
            filter = experiment.rows[row].filter.replace(**changes)
            sides = {side: {"us": [], "rmse": []} for side in ("jaxda", "DAPPER")}
            for twin in twins:
                twin = twin._replace(ensemble=twin.ensemble[:members])
                problem = Problem(experiment, filter, twin)
                peer = _dapper.lean(problem)
                problem.assimilate().check()
                peer(2)
                ours, our_time = settings.once(problem.assimilate)
                (mean, _), its_time = settings.once(functools.partial(peer, cycles))
                runs = ("jaxda", ours.mean, our_time), ("DAPPER", mean, its_time)
                for side, estimate, seconds in runs:
                    sides[side]["us"].append(round(1e6 * seconds / cycles, 1))
                    sides[side]["rmse"].append(round(problem.rmse(estimate), 4))
            label = {"model": name, "filter": row, "members": members}
            found += [label | {"program": side} | runs for side, runs in sides.items()]
    return found


def measure(settings: Settings, seeds: int) -> dict[str, Any]:
    """All that the picture shows."""
    machine = isolated("_machine.describe", settings)
    return {
        "processor": machine["processor"],
        "versions": machine["versions"],
        "pinned": bool(usable_cores()),
        "seeds": seeds,
        "cycles": settings.cycles(_CYCLES),
        "burn_in": round(_BURN_IN * settings.cycles(_CYCLES)),
        "points": [
            point
            for function, names in (("points", _CURVES), ("own_points", _OWN_CYCLES))
            for name in names
            for point in isolated(f"frontier.{function}", settings, name, seeds, cores=1)
        ],
    }


def main() -> None:
    from benchmarks._frontier_picture import draw, table

    parser = argparse.ArgumentParser("python -m benchmarks.frontier", description=__doc__)
    parser.add_argument("--out", type=Path, help=f"default: {PICTURE.relative_to(ROOT)}")
    parser.add_argument("--seeds", type=int, default=_SEEDS, help=f"default: {_SEEDS}")
    parser.add_argument("--redraw", action="store_true", help="draw the stored measurements")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; needs --out")
    options = parser.parse_args()
    if options.quick and options.out is None:
        parser.error("--quick needs --out, so that its picture does not replace the manual's")
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {options.seeds}")
    picture = options.out or PICTURE
    stored = picture.with_suffix(".json")
    if options.redraw and not stored.exists():
        parser.error(f"there are no measurements at {stored}: run without --redraw first")
    if not options.redraw:
        try:
            data = measure(Settings(quick=options.quick, clock="cpu"), options.seeds)
        except Failed as error:
            sys.exit(str(error))
        stored.parent.mkdir(parents=True, exist_ok=True)
        stored.write_text(json.dumps(data).replace('{"model"', '\n{"model"') + "\n")
    data = json.loads(stored.read_text())
    print(table(data))
    draw(data).savefig(picture)


if __name__ == "__main__":
    main()
