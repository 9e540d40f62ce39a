"""Pictures of the members of an ensemble."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxda.plot._common import BLUE, ORANGE, RED, axes, legend, shaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 50


def rank_histogram(counts: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Bars of how often the truth had each rank, and the level of a calibrated ensemble.

    Args:
        counts: `(bins,)`, from `scores.rank_histogram`.
        ax: Where to draw.
    """
    counts = shaped("counts", counts, "bins")
    if not counts.sum() > 0:
        raise ValueError(f"counts must have a positive sum, got {counts.sum()}")
    ax = axes(ax, (4.5, 3))
    ax.bar(np.arange(len(counts)), counts / counts.sum(), width=0.9, color=BLUE)
    ax.axhline(1 / len(counts), color="k", linestyle="--", linewidth=1, label="calibrated")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank of the truth", ylabel="share")
    legend(ax)
    return ax


def forecast_boxes(
    predicted: Any, observations: Any, *, tempered: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """For each cycle a box plot of the observed forecast, with the observation.

    The whiskers end at the last member within 1.5 interquartile ranges of the box.

    Args:
        predicted: `(T, N)`, one component of `cycle.predicted`. Some 60 cycles fit.
        observations: `(T,)`.
        tempered: `(T,)`, the cycles to mark, such as `result.tempered`.
        ax: Where to draw.
    """
    predicted = shaped("predicted", predicted, "T", "N")
    cycles = np.arange(len(predicted))
    observations = shaped("observations", observations, len(cycles))
    marked = np.zeros(len(cycles)) if tempered is None else tempered
    marked = shaped("tempered", marked, len(cycles)) > 0
    ax = axes(ax)
    for chosen, color, name in ((~marked, BLUE, "forecast"), (marked, ORANGE, "tempered")):
        if chosen.any():
            ax.boxplot(
                [row[np.isfinite(row)] for row in predicted[chosen]],
                positions=cycles[chosen],
                widths=0.65,
                patch_artist=True,
                manage_ticks=False,
                showcaps=False,
                label=name,
                boxprops={"facecolor": (color, 0.45), "edgecolor": color},
                medianprops={"color": color},
                whiskerprops={"color": color},
                flierprops={"marker": ".", "markersize": 2, "markeredgecolor": color},
            )
    ax.plot(cycles, observations, "kx", markersize=4.5, zorder=3, label="observation")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="cycle", ylabel="observed value")
    legend(ax)
    return ax


def prior_posterior(
    prior: Any,
    posterior: Any,
    *,
    truth: Any = None,
    observation: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The members before and after one analysis, in the plane of two components.

    Args:
        prior: `(N, 2)`.
        posterior: `(N, 2)`.
        truth: `(2,)`.
        observation: `(2,)` is a point. A single number observes the first component and is a
            line, as is a pair with NaN for the component not observed.
        ax: Where to draw.
    """
    prior, posterior = shaped("prior", prior, "N", 2), shaped("posterior", posterior, "N", 2)
    ax = axes(ax, (4.8, 4))
    ax.scatter(*prior.T, s=20, facecolors="none", edgecolors=BLUE, label="prior")
    ax.scatter(*posterior.T, s=12, color=ORANGE, label="posterior")
    if truth is not None:
        ax.plot(*shaped("truth", truth, 2), "k*", markersize=11, label="truth")
    if observation is not None:
        pair = np.append(observation, np.nan) if np.size(observation) == 1 else observation
        first, second = shaped("observation", pair, 2)
        line: dict[str, Any] = {"color": "k", "ls": ":", "linewidth": 1.2, "label": "observation"}
        if np.isfinite(first) and np.isfinite(second):
            ax.plot(first, second, "kx", markersize=8, label="observation")
        elif np.isfinite(first):
            ax.axvline(first, **line)
        elif np.isfinite(second):
            ax.axhline(second, **line)
    ax.set(xlabel="first component", ylabel="second component")
    legend(ax)
    return ax


def profile(
    x: Any, members: Any, *, truth: Any = None, bottom: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """An ensemble of curves over space at one time: up to 50 members, and the mean of all.

    Args:
        x: `(d,)` positions.
        members: `(N, d)`. For water, the height of the surface: depth plus bottom.
        truth: `(d,)`.
        bottom: `(d,)`, drawn as solid ground.
        ax: Where to draw.
    """
    x = shaped("x", x, "d")
    members = shaped("members", members, "N", len(x))
    ax = axes(ax)
    lines = ax.plot(x, members[:_MOST_LINES].T, color=BLUE, alpha=0.3, linewidth=0.6)
    lines[0].set_label("members")
    ax.plot(x, members.mean(0), color=RED, linewidth=1.4, label="mean")
    if truth is not None:
        ax.plot(x, shaped("truth", truth, len(x)), "k--", linewidth=1.1, label="truth")
    if bottom is not None:
        bottom = shaped("bottom", bottom, len(x))
        ax.plot(x, bottom, color="0.4", linewidth=1)
        floor = ax.get_ylim()[0]
        ground = ax.fill_between(x, floor, bottom, color="0.8", linewidth=0, label="bottom")
        ground.sticky_edges.y.append(floor)  # pyright: ignore[reportOptionalMemberAccess]
    ax.margins(x=0)
    ax.set_xlabel("position")
    legend(ax)
    return ax
