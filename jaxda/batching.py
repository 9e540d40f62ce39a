"""Many runs at once: seeds, or a grid of settings."""

import functools
import math
import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxda import checks
from jaxda.pytree import Module, traceable

_MAX_TASKS = 256
_MEMORY_SHARE = 0.5


class _Function(Module):
    """A plain function is static here and a pytree is traced, so equal ones share a compilation."""

    fn: Callable[[Any], Any]


def batch(fn: Callable[[Any], Any], args: Any, *, chunk: int | None = None) -> Any:
    """The result of `jax.vmap(fn)(args)`, computed the fastest way for the platform.

    The items are shared among all devices, those of other `jax.distributed` processes included.
    A GPU or TPU takes its share by `vmap`, in chunks that fit its memory. A CPU takes one item at
    a time on each core, because under `vmap` every item waits for the slowest loop and runs
    every branch that any of them needs. Inside `jit` or `grad`, it stays on one device.

    Args:
        fn: A function of one argument. Pass the same object again, or a `jax.tree_util.Partial`
            of it with other numbers, and it is not compiled again.
        args: A pytree whose leaves share a leading axis, of any length.
        chunk: How many items a device takes at once, in place of the automatic choice.

    Example:
        >>> batch(lambda pair: pair[0] * pair[1], (jnp.arange(3), jnp.arange(3))).tolist()
        [0, 1, 4]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one argument, got {fn!r}")
    chunk = None if chunk is None else checks.count("chunk", chunk)
    args = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jnp.asarray(x), args)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(args)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            f"args must be arrays with one leading axis, got shapes {jax.tree.map(jnp.shape, args)}"
        )
    ((count,),) = lengths
    function, devices = _Function(traceable(fn)), jax.devices()
    if count == 0:
        return jax.vmap(fn)(args)

    share = -(-count // len(devices))
    if not _runs_now(function, args):
        return _in_chunks(function, args, chunk or (1 if devices[0].platform == "cpu" else count))
    if devices[0].platform == "cpu" and len(devices) == 1:
        return _on_cores(function, args, count, chunk or 1)
    chunk = min(chunk or _chunk_that_fits(function, args, share, devices[0]), share)
    return _on_devices(function, args, count, chunk, Mesh(np.array(devices), ("batch",)))


def _runs_now(function: _Function, args: Any) -> bool:
    """Whether no transformation is tracing this call. `fn` may hold a tracer in its closure."""
    if checks.is_traced((function, args, jax.lax.stop_gradient(jnp.zeros(())))):
        return False
    return not checks.is_traced(_one.trace(function, jax.tree.map(lambda x: x[0], args)).jaxpr.consts)


@jax.jit
def _one(function: _Function, item: Any) -> Any:
    return function.fn(item)


@functools.partial(jax.jit, static_argnames="chunk")
def _in_chunks(function: _Function, args: Any, chunk: int) -> Any:
    if chunk == 1:
        return jax.lax.map(lambda item: _one(function, item), args)
    count = len(jax.tree.leaves(args)[0])
    chunks = -(-count // chunk)
    chunk = -(-count // chunks)
    split = jax.tree.map(lambda x: x.reshape(chunks, chunk, *x.shape[1:]), _pad(args, chunks * chunk))
    outputs = jax.lax.map(jax.vmap(lambda item: _one(function, item)), split)
    return jax.tree.map(lambda x: x.reshape(chunks * chunk, *x.shape[2:])[:count], outputs)


def _pad(args: Any, length: int) -> Any:
    """`args` repeated up to `length` items, so that the spare ones are valid inputs."""
    return jax.tree.map(lambda x: x[np.arange(length) % len(x)], args)


def _on_cores(function: _Function, args: Any, count: int, chunk: int) -> Any:
    """One CPU device: XLA leaves all but one core idle on small problems, so threads fill them."""
    size = min(count, chunk * -(-count // (chunk * _MAX_TASKS)))
    tasks = -(-count // size)
    padded = _pad(args, tasks * size)
    parts = [jax.tree.map(lambda x, i=i: jax.lax.dynamic_slice_in_dim(x, i * size, size), padded) for i in range(tasks)]
    # Compiled here, since settings such as `jax.enable_x64` belong to this thread.
    compiled = _in_chunks.lower(function, parts[0], chunk).compile()
    x64 = jax.config.jax_enable_x64

    def run(part: Any) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(function, part))

    with ThreadPoolExecutor(min(tasks, _cores())) as pool:
        outputs = list(pool.map(run, parts))
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[:count], *outputs)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
