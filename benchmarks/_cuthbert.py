"""cuthbert's EnKF on our problems, with our model as its dynamics."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter
from jax import Array

from benchmarks._problem import Problem, Runner


def _enkf(problem: Problem, *, ensemble_subspace: bool) -> Runner:
    key, ensemble, observations, _ = problem.twin
    operator: Any = problem.experiment.system.observation.operator
    std = jnp.full(observations.shape[1], problem.variance**0.5)
    root = std if ensemble_subspace else jnp.diag(std)
    enkf = build_filter(
        init_sample=lambda key: ensemble[0],
        get_dynamics=lambda model_inputs: problem.model,
        get_observations=lambda model_inputs: (operator, root, jnp.asarray(model_inputs)),
        n_particles=len(ensemble),
        inflation=float(problem.filter.inflation) - 1,
        ensemble_subspace=ensemble_subspace,
    )

    # `cuthbert.filter` would store every ensemble; this scan of its steps keeps the moments only.
    @functools.partial(jax.jit, static_argnames="cycles")
    def run(key: Array, ensemble: Array, observations: Array, cycles: int) -> tuple[Array, Array]:
        def cycle(state: Any, y: Array) -> tuple[Any, tuple[Array, Array]]:
            state = enkf.filter_combine(state, enkf.filter_prepare(y, key=key))
            return state, (state.mean, state.ensemble.std(0, ddof=1))

        first = enkf.init_prepare(key=key)._replace(ensemble=ensemble, model_inputs=observations[0])
        return jax.lax.scan(cycle, first, observations[:cycles])[1]

    return functools.partial(run, key, ensemble, observations)


dense = functools.partial(_enkf, ensemble_subspace=False)
subspace = functools.partial(_enkf, ensemble_subspace=True)
