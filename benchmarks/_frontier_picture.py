"""The table and the picture of `benchmarks.frontier`, from its stored measurements."""

import itertools
import math
from statistics import median
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.ticker import LogLocator
from matplotlib.transforms import Bbox

Point = dict[str, Any]

_TITLES = {
    "dapper-lorenz63": "DAPPER's Lorenz 63",
    "dapper-lorenz96": "DAPPER's Lorenz 96, 40 points",
    "lorenz63": "The paper's Lorenz 63",
    "lorenz96": "The paper's Lorenz 96, 120 points",
}
_COLORS = {
    "ESRF": "#0072B2",
    "LESRF": "#009E73",
    "EnKF": "#E69F00",
    "Bootstrap": "#CC79A7",
    "recommended": "#56B4E9",
    "learned": "#D55E00",
}
_STYLES = {
    "jaxda": {"marker": "o", "linestyle": "-"},
    "DAPPER": {"marker": "o", "linestyle": "--", "markerfacecolor": "white"},
}
_OFF_SCALE = {"marker": "^", "linestyle": "", "markersize": 5, "in_layout": False}
# Where a label may stand, in points from its marker, nearest first.
_OFFSETS = [
    (radius * math.cos(angle), radius * math.sin(angle))
    for radius in (11, 15, 20, 26)
    for angle in (math.radians(degrees) for degrees in (0, 180, 45, 135, -45, -135, 90, -90))
]


def table(data: dict[str, Any]) -> str:
    """Medians over the seeds, in Markdown."""
    lines = ["| Model | Filter | N | Program | µs a cycle | RMSE | Its range |", "|---" * 7 + "|"]
    for point in data["points"]:
        names = _TITLES[point["model"]], point["filter"], point["members"], point["program"]
        time, error = _medians(point)
        extent = f"{min(point['rmse']):.3f} to {max(point['rmse']):.3f}"
        lines.append(f"| {' | '.join(map(str, names))} | {time:,.1f} | {error:.3f} | {extent} |")
    return "\n".join(lines)


def draw(data: dict[str, Any]) -> Figure:
    """One panel for each model: the median and the range over the seeds, with N beside each."""
    figure = Figure(figsize=(10, 8), dpi=130, layout="constrained")
    panels = {
        ax: [point for point in data["points"] if point["model"] == model]
        for ax, model in zip(figure.subplots(2, 2).flat, _TITLES, strict=True)
    }
    for ax, points in panels.items():
        _panel(ax, points)
    keys = [Line2D([], [], color=color, label=name) for name, color in _COLORS.items()]
    keys += [Line2D([], [], color="0.3", label=name, **style) for name, style in _STYLES.items()]
    keys += [Line2D([], [], color="0.3", label="a seed off the scale", **_OFF_SCALE)]
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False)
    # Labels are placed by their extent on the page, so the layout must be final.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for ax, points in panels.items():
        _label(ax, points)
    return figure


def _medians(point: Point) -> tuple[float, float]:
    return median(point["us"]), median(point["rmse"])


def _panel(ax: Axes, points: list[Point]) -> None:
    # One seed that loses the truth would otherwise flatten all the curves.
    top = 1.25 * max(_medians(point)[1] for point in points)
    bottom = 0.85 * min(min(point["rmse"]) for point in points)
    for (name, color), (program, style) in itertools.product(_COLORS.items(), _STYLES.items()):
        curve = [p for p in points if (p["filter"], p["program"]) == (name, program)]
        if curve:
            times, errors = zip(*map(_medians, curve), strict=True)
            low, high = ([end(point["rmse"]) for point in curve] for end in (min, max))
            ax.vlines(times, low, high, color=color, alpha=0.45, linewidth=1)
            beyond = [time for time, worst in zip(times, high, strict=True) if worst > top]
            ax.plot(beyond, [top] * len(beyond), color=color, clip_on=False, **_OFF_SCALE)
            ax.plot(times, errors, color=color, markersize=5, **style)
    ax.set(xscale="log", ylim=(bottom, top), title=_TITLES[points[0]["model"]], ylabel="RMSE")
    ax.set_xlabel("CPU time for one cycle, µs")
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.margins(x=0.08)
    low, high = ax.get_xlim()
    if high < 20 * low:  # too short a range for the powers of ten alone
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_minor_formatter("")
    ax.grid(alpha=0.25)


def _label(ax: Axes, points: list[Point]) -> None:
    """Put each N where it covers no marker or other label, and if possible no line."""
    taken = [Bbox([at, at]).padded(6) for at in ax.transData.transform([*map(_medians, points)])]
    paths = [line.get_path() for line in ax.lines if line.get_linestyle() != "None"]
    paths += [path for bars in ax.collections for path in bars.get_paths()]
    paths = [ax.transData.transform_path(path) for path in paths]

    def clashes(label: Annotation, offset: tuple[float, float]) -> tuple[int, bool]:
        label.set_position(offset)
        box = label.get_window_extent().padded(1)
        crossed = any(path.intersects_bbox(box, filled=False) for path in paths)
        return box.count_overlaps(taken), crossed

    for point in points:
        style = {"color": _COLORS[point["filter"]], "fontsize": 8, "ha": "center", "va": "center"}
        label = ax.annotate(
            str(point["members"]), _medians(point), (0, 0), textcoords="offset points", **style
        )
        costs = {}
        for offset in _OFFSETS:
            costs[offset] = clashes(label, offset)
            if not any(costs[offset]):
                break
        label.set_position(min(costs, key=costs.__getitem__))
        taken.append(label.get_window_extent())
