"""Many runs at once: seeds, or a grid of settings."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxda import checks
from jaxda.pytree import Module, static, traceable

_MAX_TASKS = 256
_MEMORY_SHARE = 0.5


def batch(fn: Callable[[Any], Any], args: Any, *, chunk: int | None = None) -> Any:
    """The result of `jax.vmap(fn)(args)`, computed the fastest way for the platform.

    The items are shared among all devices, those of other `jax.distributed` processes included.
    A GPU or TPU takes its share by `vmap`, in chunks that fit its memory. A CPU takes one item at
    a time on each core, because under `vmap` every item waits for the slowest loop and runs
    every branch that any of them needs. Inside `jit` or `grad`, it stays on one device.

    Args:
        fn: A function of one argument. It is traced at every call, and compiled again only if it
            does something else. Numbers that change between calls belong in `args`, or, unless
            they are Python integers, in a `jax.tree_util.Partial`.
        args: A pytree whose leaves share a leading axis, of any length.
        chunk: How many items a device takes at once, in place of the automatic choice.

    Examples:
        >>> batch(lambda pair: pair[0] * pair[1], (jnp.arange(3), jnp.arange(3))).tolist()
        [0, 1, 4]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one argument, got {fn!r}")
    chunk = None if chunk is None else checks.count("chunk", chunk)
    shapes = jax.tree.map(np.shape, args)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(args)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(f"args must be arrays with one leading axis, got shapes {shapes}")
    ((count,),) = lengths
    args = jax.tree.map(jnp.asarray, args)
    if count == 0:
        return jax.vmap(fn)(args)

    item, devices = jax.tree.map(lambda x: x[0], args), jax.devices()
    program, on_cpu = _Program.of(fn, item), devices[0].platform == "cpu"
    if checks.is_traced((program, item)):
        return _in_chunks(program, args, chunk or (1 if on_cpu else count))
    if on_cpu and len(devices) == 1:
        return _on_cores(program, args, chunk or 1)
    chunk = chunk or (1 if on_cpu else _items_that_fit(program, item, jax.local_devices()[0]))
    return _on_devices(program, args, chunk, Mesh(np.array(devices), ("batch",)))


class _Equations:
    """A jaxpr that equals any other with the same operations.

    `jit` would go by the function's identity, and miss a change in the globals that it reads.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, numbers = jaxpr, {}

        def name(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        self._identity = (
            *map(name, (*jaxpr.constvars, *jaxpr.invars)),
            *(
                (e.primitive, *e.params.items(), *map(name, (*e.invars, *e.outvars)))
                for e in jaxpr.eqns
            ),
            *map(name, jaxpr.outvars),
        )

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Equations) and self._identity == other._identity


class _Function(Module):
    fn: Callable[[Any], Any]


class _Program(Module):
    """A function as traced just now, with the arrays that it holds as leaves."""

    equations: _Equations = static()
    treedef: Any = static()
    constants: list[Any]
    leaves: list[Any]

    @classmethod
    def of(cls, fn: Callable[[Any], Any], item: Any) -> "_Program":
        function = _Function(traceable(fn))
        closed, shapes = jax.make_jaxpr(lambda f, x: f.fn(x), return_shape=True)(function, item)
        treedef, leaves = jax.tree.structure(shapes), jax.tree.leaves(function)
        return cls(_Equations(closed.jaxpr), treedef, list(closed.consts), leaves)

    def __call__(self, item: Any) -> Any:
        inputs = *self.leaves, *jax.tree.leaves(item)
        outputs = jax.core.eval_jaxpr(self.equations.jaxpr, self.constants, *inputs)
        return self.treedef.unflatten(outputs)


def _length(args: Any) -> int:
    return len(jax.tree.leaves(args)[0])


def _split(args: Any, parts: int) -> Any:
    """`args` in equal parts along a new axis. Spare places repeat items, so they are valid."""
    count = _length(args)
    index = np.arange(parts * -(-count // parts)).reshape(parts, -1) % count
    return jax.tree.map(lambda x: x[index], args)


def _join(outputs: Any, count: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:count], outputs)


@functools.partial(jax.jit, static_argnames="chunk")
def _in_chunks(program: _Program, args: Any, chunk: int) -> Any:
    if chunk == 1:
        return jax.lax.map(program.__call__, args)
    count = _length(args)
    return _join(jax.lax.map(jax.vmap(program), _split(args, -(-count // chunk))), count)


def _on_cores(program: _Program, args: Any, chunk: int) -> Any:
    """On one CPU device. XLA leaves all cores but one idle on small problems; threads fill them."""
    count, x64 = _length(args), jax.config.jax_enable_x64  # pyright: ignore
    tasks = min(-(-count // chunk), _MAX_TASKS)
    program, split = jax.device_put(program), _split(args, tasks)

    def start(task: int) -> Any:
        with jax.enable_x64(x64):  # the setting belongs to a thread
            return _in_chunks(program, jax.tree.map(lambda x: x[task], split), chunk)

    first = start(0)  # compiles once, before the threads would each do so
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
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


@functools.partial(jax.jit, static_argnames=("chunk", "mesh"))
def _on_devices(program: _Program, args: Any, chunk: int, mesh: Mesh) -> Any:
    def own_share(program: _Program, share: Any) -> Any:
        outputs = _in_chunks(program, jax.tree.map(lambda x: x[0], share), chunk)
        return jax.tree.map(lambda x: x[None], outputs)

    whole, shared = PartitionSpec(), PartitionSpec("batch")
    run = jax.shard_map(
        own_share, mesh=mesh, in_specs=(whole, shared), out_specs=shared, check_vma=False
    )
    outputs = _join(run(program, _split(args, mesh.size)), _length(args))
    if jax.process_count() > 1:  # so that every process can read all of the result
        outputs = jax.lax.with_sharding_constraint(outputs, NamedSharding(mesh, whole))
    return outputs


def _items_that_fit(program: _Program, item: Any, device: Any) -> int:
    """How many items a device can work on at once, by XLA's account of one."""
    limit = (device.memory_stats() or {}).get("bytes_limit", 8 << 30)
    leaves, treedef = jax.tree.flatten((program, item))
    needed = _bytes_for_one(treedef, tuple(map(jax.typeof, leaves)))
    return max(1, int(_MEMORY_SHARE * limit) // needed)


@functools.lru_cache(maxsize=64)
def _bytes_for_one(treedef: Any, types: tuple[Any, ...]) -> int:
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    use: Any = (
        jax.jit(_Program.__call__).lower(*treedef.unflatten(shapes)).compile().memory_analysis()
    )
    return max(1, use.temp_size_in_bytes + use.output_size_in_bytes)
