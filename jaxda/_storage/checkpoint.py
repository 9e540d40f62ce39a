"""`save` and `load`, and the states on disk from which a run goes on."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxda._base import checks
from jaxda._problem.state import State
from jaxda._protocol.filter import Filter
from jaxda._storage import archive, trained

__all__ = ["load", "save"]

F = TypeVar("F", bound=Filter)

_FIELDS = ("ensemble", "log_weights", "cycle", "memory", "pending", "flags", "past")


def save(path: str | os.PathLike[str], state: State | Filter) -> None:
    """Write `state` to the directory `path`, replacing the checkpoint there.

    When it returns, the checkpoint is on the disk. If it fails, or the process is killed
    meanwhile, the earlier checkpoint stays whole. The key, the system and the filter are not
    saved: pass the same ones when you go on.

    Args:
        path: A checkpoint, an empty directory, or nothing yet. Anything else is refused.
        state: Such as `result.state`, of one run or a batch. Its leaves may have any of JAX's
            dtypes, random keys included. Or a filter from `train`, whose networks are stored.
            It replaces only another filter, and a state only another state.

    Raises:
        OSError: If it cannot be written, as on a full disk. Nothing new is left behind.
    """
    path = _local(path)
    if isinstance(state, Filter):
        return trained.write(path, state)
    checks.instance("state", state, State, "result.state")
    if checks.is_traced(state):
        raise TypeError("state must hold values, got traced ones. Call save outside jit and vmap")
    arrays, structure = [], {}
    for field in _FIELDS + ("trail",) * (state.trail is not None):
        structure[field] = _describe(getattr(state, field))
        for where, leaf in jax.tree.leaves_with_path(getattr(state, field)):
            arrays.append(_on_host(field + jax.tree_util.keystr(where), leaf))
    about = {"structure": structure, "x64": jax.dtypes.canonicalize_dtype(float) == np.float64}
    if jax.process_count() == 1:
        return archive.write(path, about, arrays)

    from jax.experimental.multihost_utils import broadcast_one_to_all

    written = False
    try:
        if jax.process_index() == 0:
            archive.write(path, about, arrays)
            written = True
    finally:
        written = broadcast_one_to_all(np.int32(written))  # the others wait here
    if not written:
        raise OSError(f"process 0 failed to write the checkpoint {path}")


@overload
def load(path: str | os.PathLike[str], *, like: F) -> F: ...  # pyright: ignore[reportOverlappingOverload]
@overload
def load(path: str | os.PathLike[str], *, like: Any = None) -> State: ...
def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read what `save` wrote: a state, which goes in place of the ensemble, or a trained filter.

    Nothing is unpickled or imported.

    Args:
        path: The checkpoint's directory.
        like: The run's first ensemble, or a `State` of it. A checkpoint with another structure
            or other shapes is then refused. It is needed if the ensemble is made of classes
            other than dicts, lists, tuples and NamedTuples. For a trained filter, it is that
            filter as it was built, such as `Learned(base)`; other settings get a warning.

    Raises:
        FileNotFoundError: If there is no checkpoint at `path`.
        ValueError: If it is damaged, has a newer format, does not match `like`, or holds
            a run in float64 while JAX is in 32-bit mode.
    """
    path = _local(path)
    manifest, arrays = archive.read(path)
    if manifest.get("kind") == trained.KIND:
        if not isinstance(like, Filter):
            raise ValueError(f"{path} holds a trained filter: use load(path, like=Learned(base))")
        return trained.rebuilt(path, manifest, arrays, like)
    if isinstance(like, Filter):
        raise _mismatch(path, "it holds the state of a run, and like is a filter")
    stored, from_x64 = zip(manifest["arrays"], arrays, strict=True), manifest.get("x64", True)
    leaves = iter([_on_device(path, entry, array, from_x64) for entry, array in stored])
    given = {} if like is None else {"ensemble": like}
    if isinstance(like, State):
        given = {"ensemble": like.ensemble, "memory": like.memory, "trail": like.trail}
    fields = {}
    for field in _FIELDS + ("trail",) * ("trail" in manifest["structure"]):
        saved = manifest["structure"][field]
        if given.get(field) is None:
            fields[field] = _rebuild(path, saved, leaves)
            continue
        if _outline(saved) != (expected := _outline(_describe(given[field]))):
            raise _mismatch(path, f"its {field} is {_outline(saved)}, and like's is {expected}")
        fields[field] = jax.tree.map(lambda _: next(leaves), given[field])
    state = State(**fields)
    for field, tree in given.items():
        pairs = zip(
            jax.tree.leaves_with_path(tree), jax.tree.leaves(fields.get(field)), strict=False
        )
        for (where, wanted), found in pairs:
            if np.shape(wanted) not in (found.shape, found.shape[state.cycle.ndim :]):
                name = field + jax.tree_util.keystr(where)
                raise _mismatch(path, f"{name} has shape {found.shape}, not {np.shape(wanted)}")
    return state


def _local(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a Path, got a {type(path).__name__}")
    if "://" in (text := os.fsdecode(path)):
        raise ValueError(f"path must be on a mounted file system, got the address {path}")
    return Path(os.path.expanduser(text)).resolve()  # Path.expanduser refuses a name like "~old"


def _on_host(name: str, leaf: Any) -> tuple[dict[str, Any], np.ndarray]:
    """What the manifest must say about a leaf, and its numbers."""
    entry: dict[str, Any] = {"name": name}
    if isinstance(leaf, int | float | complex):
        leaf = jnp.asarray(leaf)
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        entry["key"], leaf = jax.random.key_impl(leaf), jax.random.key_data(leaf)
        if not isinstance(entry["key"], str):
            raise TypeError(
                f"state.{name} is a key of a generator that JAX does not know by name. Keep "
                "jax.random.key_data(key) in the state"
            )
    if not _holds_numbers(leaf):
        came = getattr(leaf, "dtype", type(leaf).__name__)
        raise TypeError(f"state.{name} must be an array of numbers that JAX can hold, got {came}")
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        leaf = process_allgather(leaf, tiled=True)
    array = np.asarray(jax.block_until_ready(leaf))  # which raises if its computation failed
    return entry, array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _holds_numbers(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind == "m":
        return False
    too_wide = dtype.itemsize > (16 if dtype.kind == "c" else 8)
    return dtype == np.bool_ or (jnp.issubdtype(dtype, jnp.number) and not too_wide)


def _on_device(path: Path, entry: dict[str, Any], array: np.ndarray, from_x64: bool) -> Any:
    if "key" in entry:
        return jax.random.wrap_key_data(jnp.asarray(array), impl=entry["key"])
    narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    if narrowed.dtype != array.dtype and (array.dtype.kind in "fc" or (narrowed != array).any()):
        if not from_x64:  # it was a NumPy array when it was saved
            return array
        raise ValueError(
            f"the checkpoint {path} holds {entry['name']} in {array.dtype}, which JAX would cut "
            f"to {narrowed.dtype}. First call jax.config.update('jax_enable_x64', True)"
        )
    return jnp.asarray(narrowed)


def _describe(tree: Any) -> Any:
    """The structure of a pytree as JSON, with the children in JAX's order."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return "array"
    calls = iter([False])  # all but the root count as leaves
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda _: next(calls, True))
    keys = [jax.tree_util.keystr(where, simple=True) for where, _ in children]
    kind = type(tree)
    if kind is dict and all(type(key) in (str, int) for key in tree):
        node = {"type": "dict", "keys": sorted(tree)}
    elif kind in (list, tuple):
        node = {"type": kind.__name__, "keys": list(range(len(tree)))}
    else:
        node = {"type": kind.__qualname__, "module": kind.__module__, "keys": keys}
    return node | {"children": [_describe(child) for _, child in children]}


def _rebuild(path: Path, node: Any, leaves: Iterator[jax.Array]) -> Any:
    if not isinstance(node, dict):
        return None if node is None else next(leaves)
    children = [_rebuild(path, child, leaves) for child in node["children"]]
    if "module" not in node:
        if node["type"] == "dict":
            return dict(zip(node["keys"], children, strict=True))
        return children if node["type"] == "list" else tuple(children)
    kind: Any = sys.modules.get(node["module"])
    for name in node["type"].split("."):
        kind = getattr(kind, "__dict__", {}).get(name)
    if tuple in getattr(kind, "__mro__", ()) and getattr(kind, "_fields", None) == tuple(
        node["keys"]
    ):
        return kind._make(children)
    raise ValueError(
        f"the checkpoint {path} holds a {_outline(node)}, which cannot be rebuilt from its name. "
        "Pass the run's first ensemble, or a State, as load(path, like=...)"
    )


def _outline(node: Any) -> str:
    """A structure in words, without the modules: a class may have moved since it was saved."""
    if not isinstance(node, dict):
        return str(node)
    parts = (f"{k}={_outline(c)}" for k, c in zip(node["keys"], node["children"], strict=True))
    return f"{node['type'].rpartition('.')[2]}({', '.join(parts)})"


def _mismatch(path: Path, why: str) -> ValueError:
    return ValueError(f"the checkpoint {path} does not match like: {why}")
