"""The exact transport plan."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxda import checks
from jaxda.numerics.arrays import matmul
from jaxda.pytree import static
from jaxda.status import Status, flag_if
from jaxda.transport._base import Transport, as_problem, squared_distances, standardize
from jaxda.transport._simplex import Tree, on_column_side, simplex


class Exact(Transport):
    """The plan of least squared distance, by the network simplex method."""

    _: dataclasses.KW_ONLY
    max_iterations: int | None = static(default=None)
    on_device: bool = False

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            self.max_iterations = checks.count("max_iterations", self.max_iterations)
        self.on_device = checks.flag("on_device", self.on_device)

    def __call__(self, points: Array, log_weights: Array) -> tuple[Array, Array]:
        """The plan and the status; see `Transport.__call__`."""
        points, log_weights = as_problem(points, log_weights)
        limit = self.max_iterations or 1000 + 200 * len(points)
        return _plan(limit, jax.lax.stop_gradient(points), jax.nn.softmax(log_weights))


def _solve(limit: int, points: Array, weights: Array) -> tuple[Tree, Array, Array]:
    n = len(points)
    x = standardize(points)
    finite = jnp.isfinite(x.sum() + weights.sum())
    x, weights = jnp.where(finite, x, 0), jnp.where(finite, weights, 1 / n)
    score = x[:, 0]
    if x.shape[1] > 1:
        score = matmul(x, x[jnp.argmax(jnp.sum(x**2, 1))])
        for _ in range(2):
            score = matmul(x, matmul(score, x)) / n
    order = jnp.argsort(score).astype(jnp.int32)
    tree, failed = simplex(squared_distances(x[order]), weights[order], limit)
    row_at = jnp.zeros_like(order).at[order].set(tree.row_at)
    tree = tree._replace(rows=order[tree.rows], columns=order[tree.columns], row_at=row_at)
    plan = jnp.where(finite, _dense(tree, tree.flow), jnp.nan)
    return tree, plan, flag_if(failed, Status.TRANSPORT_FAILED)


def _dense(tree: Tree, flow: Array) -> Array:
    n = len(tree.row_at)
    return jnp.zeros((n, n), flow.dtype).at[tree.rows, tree.columns].add(flow)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _plan(limit: int, points: Array, weights: Array) -> tuple[Array, Array]:
    return _solve(limit, points, weights)[1:]


@_plan.defjvp
def _plan_jvp(limit: int, primals: tuple, tangents: tuple) -> tuple:
    tree, plan, status = _solve(limit, *jax.lax.stop_gradient(primals))
    beyond = on_column_side(tree.enter[:, None], tree.leave[:, None], tree.row_at)
    change = _dense(tree, matmul((~beyond).astype(plan.dtype), tangents[1]))
    return (plan, status), (change, jnp.zeros((), jax.dtypes.float0))
