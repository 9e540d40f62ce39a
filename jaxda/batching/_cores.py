"""A batch on one CPU device, whose cores XLA would leave idle on small problems."""

import contextlib
import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.batching._chunks import beside_others, length, split
from jaxda.batching._program import Equations, Program, called_by, operations

_MAX_TASKS = 256
_MAX_CHUNK = 8
_SMALL = 1 << 11
_ONE_BY_ONE = {"while", "pure_callback", "ffi_call"}
"""Under `vmap` each item would wait for the slowest loop; foreign code may not take a batch."""


def _cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(maxsize=64)
def _gains_by_vmap(equations: Equations) -> bool:
    """A loop over small arrays spends its time in starting kernels, and `vmap` shares that cost."""
    jaxpr = equations.jaxpr
    everything = list(operations(jaxpr, set()))
    names = {each.primitive.name for each in everything}
    # The numbers of other generators than the default depend on the batch that they are drawn in.
    keys = {str(v.aval.dtype) for each in everything for v in each.invars if _is_key(v.aval)}
    if jaxpr.effects or "scan" not in names or names & _ONE_BY_ONE or keys - {"key<fry>"}:
        return False
    seen: set[int] = set()
    bodies = [each.params["jaxpr"] for each in everything if each.primitive.name == "scan"]
    kernels = (each for body in bodies for each in operations(body, seen) if not called_by(each))
    return all(getattr(v.aval, "size", 0) <= _SMALL for each in kernels for v in each.outvars)


def _is_key(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)


def on_cores(program: Program, args: Any, chunk: int | None) -> Any:
    """`program` of each item, with a thread for each core."""
    if chunk is None and _gains_by_vmap(program.equations):
        share = math.ceil(length(args) / _cores())
        with contextlib.suppress(NotImplementedError):  # an operation with no rule for `vmap`
            return _in_threads(program, args, math.ceil(share / math.ceil(share / _MAX_CHUNK)))
    return _in_threads(program, args, chunk or 1)


def _in_threads(program: Program, args: Any, chunk: int) -> Any:
    count, x64 = length(args), jax.config.jax_enable_x64  # pyright: ignore
    tasks = min(-(-count // chunk), _MAX_TASKS)
    program, shares = jax.device_put(program), split(args, tasks)

    def start(task: int) -> Any:
        with jax.enable_x64(x64):  # the setting belongs to a thread
            return beside_others(program, jax.tree.map(lambda x: x[task], shares), chunk)

    first = start(0)  # compiles once, before the threads would each do so
    pool = ThreadPoolExecutor(_cores())
    try:
        parts = pool.map(lambda k: jax.block_until_ready(start(k) if k else first), range(tasks))
        return jax.tree.map(lambda *xs: _concatenate(xs, count), *parts)
    finally:
        pool.shutdown(cancel_futures=True)


def _concatenate(parts: tuple[jax.Array, ...], count: int) -> jax.Array:
    """By NumPy where it can, which saves a compilation for each shape."""
    if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
        return jnp.concatenate(parts)[:count]
    return jax.device_put(np.concatenate(parts)[:count])
