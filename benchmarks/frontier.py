"""Draw RMSE against wall time as N grows, for jaxda's filters and DAPPER's, on both Lorenz models.

Every point of a panel is one warm run, in float64, on the same truth and observations.
"""

import argparse
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks._process import ROOT, Failed, isolated
from benchmarks._timing import Settings

PICTURE = ROOT / "docs" / "img" / "frontier.png"

_CYCLES = 1600
_TITLES = {"dapper-lorenz63": "Lorenz 63", "dapper-lorenz96": "Lorenz 96, 40 points"}
_COLORS = {"ESRF": "#0072B2", "LESRF": "#009E73", "EnKF": "#E69F00", "Bootstrap": "#CC79A7"}
_STYLES = {
    "jaxda": {"linestyle": "-"},
    "DAPPER": {"linestyle": "--", "markerfacecolor": "white"},
}


def _inflations(by_members: dict[int, float]) -> dict[int, dict[str, float]]:
    return {members: {"inflation": value} for members, value in by_members.items()}


def _regularized(members: int, reg: float, threshold: float) -> dict[str, float]:
    return {"jitter": reg * members ** (-1 / 7), "threshold": threshold}


# Both sides get the same settings: DAPPER's where it lists that N, and in between otherwise.
_CURVES = {
    "dapper-lorenz63": {
        "ESRF": _inflations({3: 1.3, 5: 1.1, 10: 1.02, 40: 1.01}),
        "Bootstrap": {
            100: _regularized(100, 2.4, 0.3),
            300: _regularized(300, 1.5, 0.25),
            800: _regularized(800, 0.9, 0.2),
            4000: _regularized(4000, 0.7, 0.05),
        },
    },
    "dapper-lorenz96": {
        "ESRF": _inflations({20: 1.04, 24: 1.013, 40: 1.01}),
        "EnKF": _inflations({28: 1.08, 40: 1.06, 100: 1.02}),
        "LESRF": _inflations({5: 1.08, 7: 1.04, 15: 1.02}),
    },
}


def curve(settings: Settings, name: str, row: str) -> list[dict[str, Any]]:
    """Both sides' points for one filter. This runs in a process of its own."""
    from benchmarks import _dapper
    from benchmarks._problem import SEED, Problem
    from jaxda.experiments import load

    experiment, cycles, points = load(name), settings.cycles(_CYCLES), []
    for members, changes in list(_CURVES[name][row].items())[: 2 if settings.quick else None]:
        twin = experiment.twin(SEED, cycles=cycles, members=members)
        problem = Problem(experiment, experiment.rows[row].filter.replace(**changes), twin)
        ours, peer = problem.assimilate(), _dapper.lean(problem)
        ours.check()
        peer(2)
        # DAPPER's run is long enough to be timed once.
        (mean, _), seconds = settings.once(functools.partial(peer, cycles))
        best = settings.best({"jaxda": problem.assimilate})["jaxda"]
        for side, estimate, time in ("jaxda", ours.mean, best), ("DAPPER", mean, seconds):
            found = {"us": 1e6 * time / cycles, "rmse": problem.rmse(estimate)}
            points.append({"side": side, "members": members} | found)
    return points


def draw(curves: dict[str, dict[str, list[dict[str, Any]]]], path: Path) -> None:
    """One panel for each model, with N beside each point."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for ax, (name, rows) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        for row, side, points in _lines(rows):
            times, errors = ([point[part] for point in points] for part in ("us", "rmse"))
            color = _COLORS[row]
            ax.plot(times, errors, marker="o", color=color, label=f"{row}, {side}", **_STYLES[side])
            for point, place in zip(points, zip(times, errors, strict=True), strict=True):
                offset = {"xytext": (5, 4), "textcoords": "offset points"}
                ax.annotate(point["members"], place, color=color, fontsize=8, **offset)
        ax.set(xscale="log", yscale="log", title=_TITLES[name], ylabel="RMSE")
        ax.set_xlabel("Wall time a cycle, µs (N beside each point)")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}")
        ax.margins(0.08)
        ax.grid(alpha=0.25)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=len(rows), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _lines(rows: dict[str, list[dict[str, Any]]]) -> Iterator[tuple[str, str, list[Any]]]:
    for row, points in rows.items():
        for side in _STYLES:
            yield row, side, [point for point in points if point["side"] == side]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.frontier", description=__doc__)
    parser.add_argument("--out", type=Path, help=f"default: {PICTURE.relative_to(ROOT)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; needs --out")
    options = parser.parse_args()
    if options.quick and options.out is None:
        parser.error("--quick needs --out, so that its picture does not replace the manual's")
    settings, curves = Settings(quick=options.quick, repeats=2), {name: {} for name in _CURVES}
    print("| Model | Filter | Program | N | µs a cycle | RMSE |\n" + "| --- " * 6 + "|")
    for name, rows in _CURVES.items():
        for row in rows:
            try:
                curves[name][row] = isolated("frontier.curve", settings, name, row)
            except Failed as error:
                sys.exit(str(error))
            for point in curves[name][row]:
                figures = "{side} | {members} | {us:,.1f} | {rmse:.3f}".format(**point)
                print(f"| {_TITLES[name]} | {row} | {figures} |", flush=True)
    draw(curves, options.out or PICTURE)


if __name__ == "__main__":
    main()
