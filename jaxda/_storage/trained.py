"""The networks of a trained filter on disk. The filter's other settings stay in the program."""

from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxda._base import checks
from jaxda._base.pytree import modules_in
from jaxda._base.status import warn
from jaxda._protocol.filter import Filter
from jaxda._storage import archive
from jaxda.learning._network import Network, learners, with_networks
from jaxda.localization import Localization

F = TypeVar("F", bound=Filter)

KIND = "trained filter"
_VERSION = 1
"""Of the networks' inputs, layers and outputs. Weights mean nothing under another."""
_SETTING = int | float | str | np.ndarray | np.generic | jax.Array | None


def write(path: Path, filter: Filter) -> None:
    """Replace the trained filter at `path`."""
    parts = learners(filter)
    if not parts or any(part.network is None for part in parts):
        raise ValueError(
            f"save takes a State, or a filter that train has trained; this {type(filter).__name__} "
            "has no trained network to store"
        )
    if checks.is_traced(filter):
        raise TypeError("the filter must hold values, got traced ones. Call save outside jit")
    arrays = [
        ({"name": name, "network": k, "group": group}, np.asarray(value))
        for k, part in enumerate(parts)
        for group in ("weights", "scales")
        for name, value in getattr(part.network, group).items()
    ]
    networks = [{"of": _name(part), "fit": part.network.fit} for part in parts]
    about = {"network_version": _VERSION, "networks": networks, "settings": _settings(filter)}
    archive.write(path, {"kind": KIND, **about}, arrays)


def rebuilt(path: Path, manifest: dict[str, Any], arrays: list[np.ndarray], like: F) -> F:
    """`like` with the networks that were read from `path`."""
    if manifest["network_version"] != _VERSION:
        raise ValueError(
            f"the filter {path} has networks of version {manifest['network_version']}, and this "
            f"jaxda reads version {_VERSION}. Upgrade jaxda"
        )
    stored, given = [each["of"] for each in manifest["networks"]], list(map(_name, learners(like)))
    if stored != given:
        raise ValueError(
            f"the filter {path} does not match like: it holds {', '.join(stored)}, and like has "
            f"{', '.join(given) or 'nothing that learns'}"
        )
    if difference := _difference(manifest["settings"], _settings(like)):
        warn(f"the filter {path} was trained {difference}, so its correction may not suit")
    groups: list[dict[str, Any]] = [{"weights": {}, "scales": {}} for _ in stored]
    for entry, array in zip(manifest["arrays"], arrays, strict=True):
        # NumPy keeps float64 weights whole in 32-bit mode, until a run casts them.
        narrowed = jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
        groups[entry["network"]][entry["group"]][entry["name"]] = (
            array if narrowed else jnp.asarray(array)
        )
    fits = (tuple(map(tuple, each["fit"])) for each in manifest["networks"])
    pairs = zip(groups, fits, strict=True)
    return with_networks(like, [Network(**group, fit=fit) for group, fit in pairs])


def _name(part: Any) -> str:
    return f"{type(part).__name__}(hidden={part.hidden})"


def _settings(filter: Filter) -> list[Any]:
    """Each part's class with its flags and single numbers, as JSON."""
    found = []
    for module in modules_in(filter):
        if isinstance(module, checks.Checked | Localization):
            plain = {
                name: np.asarray(value).item()
                for name, value in vars(module).items()
                if not name.startswith("_")
                and isinstance(value, _SETTING)
                and getattr(value, "ndim", 0) == 0
                and not checks.is_traced(value)
            }
            found.append([type(module).__name__, plain])
    return found


def _difference(stored: list[Any], given: list[Any]) -> str | None:
    kinds = [", ".join(kind for kind, _ in each) for each in (stored, given)]
    if kinds[0] != kinds[1]:
        return f"with the parts {kinds[0]}, and like has {kinds[1]}"
    for (kind, before), (_, now) in zip(stored, given, strict=True):
        for name in sorted(before.keys() & now.keys()):
            a, b = before[name], now[name]
            if a != b and not (isinstance(a, float) and isinstance(b, float) and np.isclose(a, b)):
                return f"with {kind}({name}={a!r}), and like has {b!r}"
    return None
