"""A folder of arrays that is replaced as a whole, and checked when it is read.

Each write puts its arrays in a new file, and takes effect by the atomic rename of a small
manifest that names that file and holds the checksums. docs/long-runs.md describes the format.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
import uuid
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda._base.optional import require
from jaxda._storage import durable

_VERSION = 2
_MANIFEST = "jaxda-checkpoint.json"
_OUR_OWN = re.compile(r"arrays-[0-9a-f]{16}(\.npz|\.json|\.orbax-checkpoint-tmp.*)?")


def write(path: Path, about: dict[str, Any], arrays: list[tuple[dict[str, Any], Any]]) -> None:
    """Replace the archive at `path`. `about` and each array's dict go into the manifest."""
    home = home_for(path, about.get("kind", "state"))
    try:
        with durable.folder(home):
            try:
                _write_in(home, about, arrays)
                if home != path:
                    home.rename(path)
                    durable.flush_folder(path.parent)
            except BaseException:
                if home != path:
                    durable.remove(home / _MANIFEST)
                    _remove_all_but(home, None)
                raise
    except OSError as error:
        if error.errno is None:
            raise
        why = f"{error.strerror}, while saving the checkpoint"
        raise OSError(error.errno, why, str(path)) from error


def home_for(path: Path, kind: str) -> Path:
    """The folder to write in, unless that would replace something other than such an archive."""
    # A first archive appears whole too, so that `path.exists()` means that it can be read.
    home = path if path.exists() else _beside(path)
    unused = home.is_dir() and all(map(_OUR_OWN.fullmatch, os.listdir(home)))
    if home.exists() and not unused and not (home / _MANIFEST).is_file():
        raise FileExistsError(
            f"path must be a checkpoint, an empty directory or a new name, but {home} holds "
            "something else, which was left as it is"
        )
    if home == path and not unused:
        _check_kind(path, kind)
    return home


def read(path: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The manifest and the arrays, which match their checksums."""
    manifest = _manifest(path)
    entries = manifest["arrays"]
    source = path / manifest["directory" if manifest["version"] == 1 else "file"]
    try:
        arrays = (_from_orbax if manifest["version"] == 1 else _from_npz)(source, entries)
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:  # zipfile, NumPy, Orbax and TensorStore raise many kinds
        if _manifest(path) != manifest:
            return read(path)  # a running job has just saved again
        raise _damaged(path, f"{source.name} cannot be read") from error
    for entry, array in zip(entries, arrays, strict=True):
        if entry != entry | _fingerprint(array):
            raise _damaged(path, f"{entry['name']} does not match its checksum")
    return manifest, arrays


def _check_kind(path: Path, kind: str) -> None:
    try:
        held = json.loads((path / _MANIFEST).read_bytes()).get("kind", "state")
    except (ValueError, AttributeError):
        return  # a damaged archive may be replaced
    if held != kind:
        raise FileExistsError(
            f"{path} holds a {held}, which a {kind} does not replace. Give each a path of its own"
        )


def _beside(path: Path) -> Path:
    """Where a first archive is written. The name may already be as long as a name can be."""
    name = os.fsencode(path.name)
    short = path.name if len(name) <= 128 else hashlib.sha256(name).hexdigest()
    return path.with_name(f".{short}.partial")


def _write_in(home: Path, about: dict[str, Any], arrays: list[tuple[dict[str, Any], Any]]) -> None:
    stem = f"arrays-{uuid.uuid4().hex[-16:]}"
    data, draft = home / f"{stem}.npz", home / f"{stem}.json"
    entries = [entry | _fingerprint(array) for entry, array in arrays]
    manifest = {"version": _VERSION, "file": data.name, **about, "arrays": entries}
    text = json.dumps(manifest | {"crc32": _checksum(manifest)}, indent=1) + "\n"
    drafted = False
    try:
        with durable.new_file(data) as file:
            np.savez(file, *(_storable(array) for _, array in arrays))
        with durable.new_file(draft) as file:
            file.write(text.encode())
        drafted = True
        durable.flush_folder(home)
        draft.replace(home / _MANIFEST)
    except BaseException:
        # Ctrl-C may come just after the rename, when the new arrays are the checkpoint.
        if not drafted or draft.exists():
            durable.remove(data)
            durable.remove(draft)
        raise
    durable.flush_folder(home)
    _remove_all_but(home, data.name)


def _remove_all_but(home: Path, kept: str | None) -> None:
    for name in os.listdir(home) if home.is_dir() else ():
        if name != kept and _OUR_OWN.fullmatch(name):
            durable.remove(home / name)


def _storable(array: np.ndarray) -> np.ndarray:
    """NumPy's format has no name for bfloat16 and its kind, so their bits go as integers."""
    return array if array.dtype.type.__module__ == "numpy" else array.view(f"u{array.itemsize}")


def _from_npz(file: Path, entries: list[Any]) -> list[np.ndarray]:
    with open(file, "rb") as opened, np.load(opened, allow_pickle=False) as stored:
        return [stored[f"arr_{i}"].view(jnp.dtype(e["dtype"])) for i, e in enumerate(entries)]


def _from_orbax(directory: Path, entries: list[Any]) -> list[np.ndarray]:
    """The arrays of version 1, which left the empty ones out."""
    ocp = require("orbax.checkpoint", "checkpoint")
    wanted = {str(i): ocp.RestoreArgs(np.ndarray) for i, e in enumerate(entries) if all(e["shape"])}

    def restore(directory: Path) -> Any:
        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            return checkpointer.restore(directory, restore_args=wanted)

    try:
        stored = restore(directory)
    except (ValueError, TypeError, RuntimeError, FileNotFoundError):
        if re.fullmatch(r"[\w/-]*", str(directory), re.ASCII):
            raise
        # Orbax and TensorStore give a meaning of their own to some characters of a path.
        with tempfile.TemporaryDirectory() as plain:
            stored = restore(shutil.copytree(directory, Path(plain, "arrays")))
    return [
        np.asarray(stored[str(i)]) if str(i) in wanted else np.zeros(e["shape"], e["dtype"])
        for i, e in enumerate(entries)
    ]


def _manifest(path: Path) -> dict[str, Any]:
    if not (path / _MANIFEST).is_file():
        why = f"it has no {_MANIFEST}" if path.exists() else "it does not exist"
        raise FileNotFoundError(f"{path} is not a jaxda checkpoint: {why}")
    try:
        manifest = json.loads((path / _MANIFEST).read_bytes())
        version = manifest["version"]
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path, f"{_MANIFEST} cannot be read") from error
    if version not in range(1, _VERSION + 1):
        raise ValueError(
            f"the checkpoint {path} has format version {version!r}, and this jaxda reads versions "
            f"up to {_VERSION}. Upgrade jaxda"
        )
    if manifest.pop("crc32", None) != _checksum(manifest):
        raise _damaged(path, f"{_MANIFEST} does not match its checksum")
    return manifest


def _fingerprint(array: np.ndarray) -> dict[str, Any]:
    crc = zlib.crc32(array.ravel().view(np.uint8).data)
    return {"shape": list(array.shape), "dtype": array.dtype.name, "crc32": crc}


def _checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _damaged(path: Path, why: str) -> ValueError:
    return ValueError(f"the checkpoint {path} is damaged: {why}")
