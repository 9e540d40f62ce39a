"""A batch on one CPU device, whose cores XLA would leave idle on small problems."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import SingleDeviceSharding

from jaxda._xla.interrupt import Stop
from jaxda._xla.program import Program
from jaxda.batching._chunks import beside_others, length, split
from jaxda.batching._vectorizing import gains_by_vmap
from jaxda.batching._workers import workers

_MAX_TASKS = 256
_MAX_CHUNK = 8


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cores(program: Program, args: Any, chunk: int | None) -> Any:
    """`program` of each item, with a thread for each core."""
    if chunk is None and gains_by_vmap(program.equations):
        share = math.ceil(length(args) / cores())
        chunk = math.ceil(share / math.ceil(share / _MAX_CHUNK))
    chunk = chunk or 1
    count = length(args)
    tasks = min(-(-count // chunk), _MAX_TASKS)
    program, shares = jax.device_put(program), split(args, tasks)
    stop = Stop(SingleDeviceSharding(jax.devices("cpu")[0]))

    def start(task: int) -> Any:
        return beside_others(program, jax.tree.map(lambda x: x[task], shares), chunk, stop.flag)

    def finish(task: int) -> Any:
        return jax.block_until_ready(start(task) if task else first)

    with workers(cores(), stop) as each:
        (first,) = each(start, [0])  # compiles once, before the threads would each do so
        parts = each(finish, range(tasks))
    return jax.tree.map(lambda *xs: _concatenate(xs, count), *parts)


def _concatenate(parts: tuple[jax.Array, ...], count: int) -> jax.Array:
    """By NumPy where it can, which saves a compilation for each shape."""
    if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
        return jnp.concatenate(parts)[:count]
    return jax.device_put(np.concatenate(parts)[:count])
