"""The entropic transport plan."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxda import checks
from jaxda.numerics.arrays import matmul, squared_distances
from jaxda.numerics.control import run_if
from jaxda.status import Status
from jaxda.transport._base import Transport, as_problem, rescale
from jaxda.transport._exact import Exact


class Sinkhorn(Transport):
    """The entropic plan, by ott-jax's Sinkhorn iteration and a few Newton steps."""

    _: dataclasses.KW_ONLY
    epsilon: checks.Scalar = 0.05
    max_iterations: int = 200
    fallback: Transport = Exact()

    ranges: ClassVar = {"epsilon": checks.POSITIVE}

    def __post_init__(self) -> None:
        self.epsilon = checks.real("epsilon", self.epsilon, checks.POSITIVE)
        self.max_iterations = checks.count("max_iterations", self.max_iterations)
        checks.instance("fallback", self.fallback, Transport, "Exact()")

    def __call__(self, points: Array, log_weights: Array) -> tuple[Array, Array]:
        """The plan and the status; see `Transport.__call__`."""
        points, log_weights = as_problem(points, log_weights)
        weights = jax.nn.softmax(log_weights)
        cost = _relative_cost(points) / jnp.asarray(self.epsilon, points.dtype)
        frozen = jax.lax.stop_gradient((cost, weights))
        potential, error = _polish(_iterate(*frozen, self.max_iterations), *frozen)
        failed = ~(error < _tolerance(cost))
        plan = _plan(jnp.where(failed, 0, potential), jnp.where(failed, 0, cost), weights)

        def fall_back() -> tuple[Array, Array]:
            plan, status = self.fallback(jnp.where(failed, points, 0), log_weights)
            return plan, status | jnp.int32(Status.FALLBACK)

        return run_if(failed, fall_back, (plan, jnp.int32(0)))


def _relative_cost(points: Array) -> Array:
    """Squared distances over their mean; 0 if the points are all equal."""
    cost = squared_distances(rescale(points))
    mean = cost.mean()
    return cost / jnp.where(mean == 0, 1, mean)


def _tolerance(cost: Array) -> float:
    return 1e-10 if cost.dtype == jnp.float64 else 2e-5


def _iterate(cost: Array, weights: Array, limit: int) -> Array:
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear import sinkhorn

    n = len(weights)
    problem = LinearProblem(
        Geometry(cost, epsilon=jnp.ones((), cost.dtype)), weights, jnp.full(n, 1 / n, cost.dtype)
    )
    solver = sinkhorn.Sinkhorn(threshold=1e-2, max_iterations=limit, inner_iterations=min(5, limit))
    return solver(problem).g


def _factor(rows: Array, weights: Array) -> Array:
    n = len(weights)
    links = matmul(rows.T * weights, rows)
    ridge = 100 * jnp.finfo(rows.dtype).eps / n
    return jnp.linalg.cholesky(jnp.diag(links.sum(1) + ridge) - links + 1 / n**2)


def _polish(potential: Array, cost: Array, weights: Array) -> tuple[Array, Array]:
    def evaluate(count: Array, g: Array) -> tuple:
        rows = jax.nn.softmax(g - cost, axis=1)
        return count, g, rows, matmul(weights, rows) - 1 / len(g)

    def step(state: tuple) -> tuple:
        count, g, rows, excess = state
        s = cho_solve((_factor(rows, weights), True), excess)
        return evaluate(count + 1, g - s / jnp.maximum(1, jnp.abs(s).max() / 2))

    _, g, _, excess = jax.lax.while_loop(
        lambda s: (s[0] < 12) & (jnp.abs(s[3]).sum() >= _tolerance(cost)),
        step,
        evaluate(jnp.int32(0), potential),
    )
    return g, jnp.abs(excess).sum()


@jax.custom_jvp
def _plan(potential: Array, cost: Array, weights: Array) -> Array:
    return weights[:, None] * jax.nn.softmax(potential - cost, axis=1)


@_plan.defjvp
def _plan_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (potential, cost, weights), (_, d_cost, d_weights) = primals, tangents
    rows = jax.nn.softmax(potential - cost, axis=1)
    plan = weights[:, None] * rows
    direct = d_weights[:, None] * rows - plan * (d_cost - jnp.sum(rows * d_cost, 1, keepdims=True))
    shift = cho_solve((_factor(rows, weights), True), direct.sum(0))
    return plan, direct - plan * (shift - matmul(rows, shift)[:, None])
