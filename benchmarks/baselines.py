"""The NumPy loops that jaxda races, each set up from a problem's own model and filter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import numpy_filters, numpy_models
from benchmarks._problem import Problem


@dataclasses.dataclass(frozen=True)
class Loop:
    """A `Runner` made of a forecast and an analysis, both on members `(d, N)`."""

    problem: Problem
    forecast: numpy_models.Forecast
    analysis: numpy_filters.Analysis

    def __call__(self, cycles: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(self.problem.twin.ensemble).T.copy()
        size, members = x.shape
        even = np.full(members, 1 / members)
        mean, squares = np.empty((2, cycles, size))
        for k, y in enumerate(np.asarray(self.problem.twin.observations)[:cycles]):
            x = self.analysis(self.forecast(x), y)
            anomalies = x - x.dot(even, mean[k])[:, None]
            np.vecdot(anomalies, anomalies, out=squares[k])
        return mean, np.sqrt(squares / (members - 1))


def hybrid(problem: Problem) -> Loop:
    """IQR-ETPF-ESRF on Lorenz 63."""
    filter, members = problem.filter, len(problem.twin.ensemble)
    analysis = numpy_filters.iqr_etpf_esrf(
        np.random.default_rng(0),
        members,
        problem.observed.item(),
        problem.variance,
        alpha=float(filter.alpha),
        factor=float(filter.when.factor),
        inflation=float(filter.secondary.inflation),
        rejuvenation=float(filter.primary.rejuvenation),
    )
    return Loop(problem, numpy_models.lorenz63(problem.model, members), analysis)


def lesrf(problem: Problem) -> Loop:
    """The LESRF on Lorenz 96."""
    inflation = float(problem.filter.inflation)
    analysis = numpy_filters.lesrf(*_ring(problem), radius=_radius(problem), inflation=inflation)
    return _on_lorenz96(problem, analysis)


def letpf(problem: Problem) -> Loop:
    """The LETPF on Lorenz 96, with either cost, by the general solver."""
    radius = _radius(problem) if problem.filter.cost == "local" else None
    return _letpf(problem, numpy_filters.by_simplex(problem.twin.ensemble.shape[1], radius))


def letpf_sorted(problem: Problem) -> Loop:
    """The LETPF on Lorenz 96, with the cost of the point alone, by the solver on the line."""
    return _letpf(problem, numpy_filters.by_sorting)


def _letpf(problem: Problem, move: Callable[[Any, Any], np.ndarray]) -> Loop:
    analysis = numpy_filters.letpf(
        np.random.default_rng(0),
        *_ring(problem),
        radius=_radius(problem),
        rejuvenation=float(problem.filter.rejuvenation),
        move=move,
    )
    return _on_lorenz96(problem, analysis)


def _on_lorenz96(problem: Problem, analysis: numpy_filters.Analysis) -> Loop:
    members, size = problem.twin.ensemble.shape
    return Loop(problem, numpy_models.lorenz96(problem.model, size, members), analysis)


def _ring(problem: Problem) -> tuple[int, np.ndarray, float]:
    return problem.twin.ensemble.shape[1], problem.observed, problem.variance


def _radius(problem: Problem) -> float:
    return float(problem.filter.localization.radius)
