"""How good a guide the gradient of a chaotic run is, with and without truncation.

    python benchmarks/tuning.py [--filters ESRF,ETPF] [--windows 3,10,0] [--seeds 32]

On the paper's Lorenz 63, in float64, it differentiates each seed's RMSE by the filter's inflation
or rejuvenation. What tuning needs is the slope of the mean RMSE, which a wide central difference
over the same seeds estimates. A window of 0 is no truncation. For the cost of a gradient, see
`python -m benchmarks --only 'grad-*'`.
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxda

SETTINGS = {"ESRF": ("inflation", 1.3), "ETPF": ("rejuvenation", 0.6)}
HALF_WIDTH, BURN_IN = 0.05, 20


def _rmse(name: str, window: int, value: Any, twin: Any) -> Array:
    experiment = jaxda.experiments.load("lorenz63")
    filter = experiment.rows[name].filter.replace(**{SETTINGS[name][0]: value})
    arguments = twin.key, experiment.system, filter, twin.ensemble, twin.observations
    result = jaxda.assimilate(*arguments, truncate=window or None)
    return jaxda.rmse_loss(result, twin.truth, burn_in=BURN_IN)


def differences(name: str, twins: list[Any]) -> np.ndarray:
    """Each seed's central difference."""
    rmse, at = jax.jit(functools.partial(_rmse, name, 0)), SETTINGS[name][1]
    rise = [rmse(at + HALF_WIDTH, t) - rmse(at - HALF_WIDTH, t) for t in twins]
    return np.array(rise) / (2 * HALF_WIDTH)


def gradients(name: str, window: int, twins: list[Any]) -> np.ndarray:
    """Each seed's derivative. Forward mode gives the same number and compiles sooner."""
    slope = jax.jit(jax.jacfwd(functools.partial(_rmse, name, window)))
    return np.array([slope(SETTINGS[name][1], twin) for twin in twins])


def _row(name: str, method: str, slopes: np.ndarray) -> str:
    figures = slopes.mean(), slopes.std(ddof=1) / np.sqrt(len(slopes)), np.median(slopes)
    cells = [name, method, *(f"{x:.3g}" for x in figures), f"{(slopes > 0).mean():.0%}"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare gradients with the slope of the mean.")
    add = parser.add_argument
    add("--filters", type=lambda text: text.split(","), default=list(SETTINGS))
    add("--windows", type=lambda text: list(map(int, text.split(","))), default=[3, 10, 0])
    add("--seeds", type=int, default=32)
    add("--cycles", type=int, default=500)
    options = parser.parse_args()
    if not set(options.filters) <= set(SETTINGS):
        parser.error(f"--filters must be among {', '.join(SETTINGS)}, got {options.filters}")
    jax.config.update("jax_enable_x64", True)
    experiment = jaxda.experiments.load("lorenz63")
    twins = [experiment.twin(seed, cycles=options.cycles) for seed in range(options.seeds)]
    print("| Filter | Slope by | Mean | Standard error | Median | Positive |\n" + "|---" * 6 + "|")
    for name in options.filters:
        print(_row(name, "differences", differences(name, twins)), flush=True)
        for window in options.windows:
            method = f"gradient, `truncate={window or None}`"
            print(_row(name, method, gradients(name, window, twins)), flush=True)


if __name__ == "__main__":
    main()
