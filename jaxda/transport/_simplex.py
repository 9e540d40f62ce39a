"""The transportation simplex in array operations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Tree(NamedTuple):
    """A basis."""

    rows: Array
    columns: Array
    flow: Array
    enter: Array
    leave: Array
    row_at: Array


def on_column_side(enter: Array, leave: Array, at: Array) -> Array:
    """Whether the node at place `at` of the tour lies on an edge's column side."""
    return (enter < at) ^ (at < leave) ^ (enter < leave)


def simplex(cost: Array, weights: Array, limit: int) -> tuple[Tree, Array]:
    """Solve."""
    n, dtype = len(weights), weights.dtype
    index = jnp.arange(n, dtype=jnp.int32)
    tick = float(jnp.finfo(dtype).eps)
    grid = tick * 2 ** n.bit_length()
    total = jax.lax.cummax(jnp.cumsum(weights))
    upper = jnp.round(total / total[-1] * (n / grid)) * grid
    upper = jnp.where(total == total[-1], n, upper)
    lower = jnp.concatenate([jnp.zeros(1, dtype), upper[:-1]])
    first_column = jnp.minimum(lower.astype(jnp.int32), n - 1)
    last_column = jnp.minimum(upper.astype(jnp.int32), n - 1)
    first_row = jnp.sum(first_column[1:, None] < index, axis=0, dtype=jnp.int32)
    last_row = jnp.append(first_row[1:], jnp.int32(n - 1))
    rows = jnp.concatenate([index[1:], first_row])
    columns = jnp.concatenate([first_column[1:], index])
    r, c = rows.astype(dtype), columns.astype(dtype)
    flow = jnp.minimum(upper[rows] - c + (r + 1) * tick, jnp.where(c == n - 1, 2, 1))
    flow -= jnp.maximum(lower[rows] - c + r * tick, 0)
    length = 8 * n
    step = rows + columns
    leaf = jnp.concatenate([(first_column == last_column)[1:], first_row == last_row])
    down, up = 3 * step + 1, jnp.where(leaf, 3 * step + 3, length - 1 - step)
    new_row = jnp.arange(2 * n - 1) < n - 1
    enter, leave = jnp.where(new_row, up, down), jnp.where(new_row, down, up)
    at = jnp.concatenate([jnp.zeros(1, jnp.int32), down + 1])
    u = jnp.cumsum(cost[index, first_column] - cost[jnp.maximum(index - 1, 0), first_column])
    v = cost[first_row, index] - u[first_row]
    tolerance = 32 * tick * jnp.max(cost)

    def price(p):
        reduced = (cost - p[:n, None] + p[n:]).ravel()
        best = reduced.min()
        return best, jnp.where(reduced == best, jnp.arange(n * n, dtype=jnp.int32), n * n).min()

    def pivot(s):
        count, best, cell, p, at, rows, columns, flow, enter, leave = s
        i, j = cell // n, cell % n
        ai, aj = at[i], at[n + j]
        sign = on_column_side(enter, leave, ai).astype(dtype) - on_column_side(enter, leave, aj)
        q = jnp.argmin(jnp.where(sign < 0, flow, jnp.inf))
        theta, a, b = flow[q], enter[q], leave[q]
        size = (b - a) % length - 1

        def move(x):
            x = (x - a) % length
            return jnp.where(
                x <= size,
                1 + (x - (aj - a) % length) % size,
                size + 2 + (x - (ai - a) % length) % (length - 2 - size),
            )

        here = jnp.arange(2 * n - 1) == q
        p = p - jnp.where(on_column_side(a, b, at), best, 0)
        p = p - p[0]
        return (
            count + 1, *price(p), p, move(at), jnp.where(here, i, rows),
            jnp.where(here, j, columns), jnp.where(here, theta, flow + sign * theta),
            jnp.where(here, 0, move(enter)), jnp.where(here, size + 1, move(leave)),
        )  # fmt: skip

    p = jnp.concatenate([u, -v])
    s = (jnp.int32(0), *price(p), p, at, rows, columns, flow, enter, leave)
    s = jax.lax.while_loop(lambda s: (s[0] < limit) & (s[1] < -tolerance), pivot, s)
    _, best, _, _, at, rows, columns, flow, enter, leave = s
    own = on_column_side(enter[:, None], leave[:, None], at[:n]).sum(1).astype(dtype)
    flow -= tick * jnp.where(on_column_side(enter, leave, at[-1]), n - own, -own)
    return Tree(rows, columns, flow / n, enter, leave, at[:n]), best < -tolerance
