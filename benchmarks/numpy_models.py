"""The Lorenz models in NumPy, on members `(d, N)`, with few calls and no allocation in a step."""

from collections.abc import Callable
from typing import Any

import numpy as np

Forecast = Callable[[np.ndarray], np.ndarray]

_STAGES = np.array([1 / 2, 1 / 2, 1, 1])
_WEIGHTS = np.array([1, 2, 2, 1]) / 6 / _STAGES
"""Those of the classical Runge-Kutta method, for slopes that are already times their stage's dt."""


def lorenz63(model: Any, members: int) -> Forecast:
    """The tendency is linear in (x, y, z, xy, xz), so it takes two calls."""
    s, r, b = float(model.sigma), float(model.rho), float(model.beta)
    tendency = np.array([[-s, s, 0, 0, 0], [r, -1, 0, 0, -1], [0, 0, -b, 1, 0]])
    terms, moves = np.empty((5, members)), np.empty((4, 3, members))
    state, first, others, products = terms[:3], terms[0], terms[1:3], terms[3:]
    matrices = [float(model.dt) * share * tendency for share in _STAGES]
    stages = list(zip(matrices, moves, (True, True, True, False), strict=True))
    flat_state, flat_moves = state.reshape(-1), moves.reshape(4, -1)

    def forecast(x: np.ndarray) -> np.ndarray:
        x = x.copy()
        state[:] = x
        for _ in range(model.steps):
            for matrix, move, more in stages:
                np.multiply(first, others, products)
                matrix.dot(terms, move)
                if more:
                    np.add(x, move, state)
            _WEIGHTS.dot(flat_moves, flat_state)
            np.add(state, x, state)
            x[:] = state
        return x

    return forecast


def lorenz96(model: Any, size: int, members: int) -> Forecast:
    """The ring has a halo, so that each neighbor is a contiguous view."""
    ring, moves = np.empty((size + 3, members)), np.empty((4, size, members))
    second_left, left, state, right = ring[:-3], ring[1:-2], ring[2:-1], ring[3:]
    stages = list(zip(float(model.dt) * _STAGES, moves, (True, True, True, False), strict=True))
    flat_state, flat_moves, forcing = state.reshape(-1), moves.reshape(4, -1), float(model.forcing)

    def forecast(x: np.ndarray) -> np.ndarray:
        x = x.copy()
        for _ in range(model.steps):
            state[:] = x
            for dt, move, more in stages:
                ring[:2], ring[-1] = state[-2:], state[0]
                np.subtract(right, second_left, move)
                move *= left
                move -= state
                move += forcing
                move *= dt
                if more:
                    np.add(x, move, state)
            _WEIGHTS.dot(flat_moves, flat_state)
            x += state
        return x

    return forecast
