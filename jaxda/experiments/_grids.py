"""Where the states and the observations of the paper's spatial experiments lie."""

import numpy as np

from jaxda import Localization

RING = np.arange(120)
RING_OBSERVED = RING[::2]
CELLS = np.arange(50)
CELLS_OBSERVED = CELLS[::8]


def ring(radius: float, points: int = len(RING)) -> Localization:
    """For Lorenz 96, with the radius in grid points."""
    return Localization(RING[:points], RING[:points:2], radius, period=points)


def channel(radius: float) -> Localization:
    """For shallow water, with the radius in cells."""
    return Localization({"h": CELLS, "hu": CELLS}, CELLS_OBSERVED, radius)
