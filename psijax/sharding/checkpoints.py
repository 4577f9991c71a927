"""Sharded checkpoints with Orbax. Each process writes and reads only its own shards.

Orbax does not notice a changed byte in an array, so the description holds a checksum of each.
"""

import contextlib
import json
import os
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from psijax import storage
from psijax._host import atomic_write, extras
from psijax._host.model_file import FORMAT_VERSION
from psijax._xla.mesh import without_mesh
from psijax.sharding.checksums import checksums
from psijax.sharding.layout import Layout, Sharded, require_sharded
from psijax.state import State

_DESCRIPTION = {"format_version", "kind", "settings", "dtype", "stack"}


def _orbax() -> Any:
    extras.require("orbax", "orbax")
    import orbax.checkpoint

    return orbax.checkpoint


def _place(folder: str | os.PathLike[str]) -> str | Path:
    """Orbax takes an absolute path, or the address of a bucket as it is."""
    return os.fspath(folder) if atomic_write.is_url(folder) else atomic_write.local(folder)


def _stored(states: State) -> dict[str, Any]:
    """Orbax refuses arrays without elements."""
    return {name: leaf for name, leaf in storage.named_arrays(states).items() if leaf.size}


@without_mesh
def save(folder: str | os.PathLike[str], sharded: Sharded) -> None:
    """Write a checkpoint with Orbax, which needs the `orbax` extra. Every process must call it.

    Args:
        folder: A new folder, which appears only once it is whole. An address such as
            gs://bucket/model goes to Orbax as it is.
        sharded: A stack on a mesh.

    Raises:
        ValueError: If the folder exists, or Orbax does not know the address.
        ImportError: If the `orbax` extra is not installed.

    Examples:
        >>> import os
        >>> import tempfile
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pj.sharding.save(f"{folder}/model", sharded)
        ...     os.listdir(folder)
        ['model']
    """
    ocp, layout, path = _orbax(), require_sharded(sharded), _place(folder)
    if isinstance(path, Path) and path.exists():
        raise ValueError(f"{folder} exists. Save to a new folder, and delete the old one after")
    meta = storage.describe(sharded.states) | {"stack": [layout.num_arms]}
    meta = {"format_version": FORMAT_VERSION, **meta, "checksums": checksums(sharded)}
    items = ocp.args.Composite(
        meta=ocp.args.JsonSave(meta | {"seal": _seal(meta)}),
        arrays=ocp.args.PyTreeSave(_stored(sharded.states)),
    )
    with ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
        try:
            checkpointer.save(path, items)
        except KeyError as error:
            if not atomic_write.is_url(str(error.args[0])):
                raise
            raise ValueError(f"cannot save to {folder}: Orbax does not know {error}") from None


@without_mesh
def load(
    folder: str | os.PathLike[str], mesh: Mesh, axis: str | Sequence[str] | None = None
) -> Sharded:
    """Restore a checkpoint onto a mesh of any size. Every process must call it.

    Args:
        folder: The folder or the address that `save` wrote to.
        mesh: The devices, as a `jax.sharding.Mesh`.
        axis: The mesh's axis, or axes, to split the arms along. By default, all.

    Returns:
        The sharded stack.

    Raises:
        ValueError: If the checkpoint is damaged, foreign or newer.
        ImportError: If the `orbax` extra is not installed.

    Examples:
        >>> import tempfile
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pj.sharding.save(f"{folder}/model", sharded)
        ...     pj.sharding.load(f"{folder}/model", mesh)
        Sharded(StablePSI, arms=3, shards=1)
    """
    ocp, path = _orbax(), _place(folder)
    if isinstance(path, Path) and not (path / "meta").is_dir():
        raise ValueError(f"{folder} is not a checkpoint from psijax.sharding.save")
    handlers = {"meta": ocp.JsonCheckpointHandler(), "arrays": ocp.PyTreeCheckpointHandler()}
    with ocp.Checkpointer(ocp.CompositeCheckpointHandler(**handlers)) as checkpointer:
        with _reading(folder):
            items = checkpointer.restore(path, ocp.args.Composite(meta=ocp.args.JsonRestore()))
            meta = dict(items["meta"])
            found = checkpointer.metadata(path)
            found = dict(getattr(found, "item_metadata", found)["arrays"].tree)
        layout = Layout.of(mesh, axis, _count_arms(meta, found, folder))
        shapes = storage.template(meta | {"stack": [layout.padded]}, folder)
        wanted, places = map(storage.named_arrays, (shapes, layout.shardings(shapes)))
        # Not being strict lets Orbax cut or extend the padding for the new number of shards.
        options = {
            name: ocp.ArrayRestoreArgs(
                sharding=places[name], global_shape=leaf.shape, dtype=leaf.dtype, strict=False
            )
            for name, leaf in _stored(shapes).items()
        }
        restore = ocp.args.Composite(arrays=ocp.args.PyTreeRestore(restore_args=options))
        with _reading(folder):
            arrays = checkpointer.restore(path, restore)["arrays"]
    leaves = [
        arrays[name]
        if leaf.size
        else jax.device_put(np.zeros(leaf.shape, leaf.dtype), places[name])
        for name, leaf in wanted.items()
    ]
    sharded = Sharded(states=jax.tree.unflatten(jax.tree.structure(shapes), leaves), layout=layout)
    if "checksums" not in meta:
        warnings.warn(
            f"{folder} has no checksums, so damage to its arrays would go unnoticed. "
            "Save it again to add them",
            stacklevel=2,
        )
    elif checksums(sharded) != meta["checksums"]:
        raise ValueError(f"{folder} is damaged: its checksums do not match its arrays")
    return sharded


@contextlib.contextmanager
def _reading(folder: object) -> Iterator[None]:
    """Orbax and TensorStore report damage by many kinds of error, plain `Exception` among them."""
    try:
        yield
    except (PermissionError, MemoryError, ImportError, jax.errors.JaxRuntimeError):
        raise
    except Exception as error:
        raise ValueError(f"{folder} is damaged or cannot be read: {error!r:.300}") from error


def _count_arms(meta: dict[str, Any], found: dict[str, Any], folder: object) -> int:
    """Check the description against itself and the stored shapes, before anything is allocated."""
    unsealed = {key: value for key, value in meta.items() if key != "seal"}
    if "seal" in meta and meta["seal"] != _seal(unsealed):
        raise ValueError(f"{folder} is damaged: its description does not match its checksum")
    version = meta.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{folder} has a newer format than this psijax reads: upgrade psijax")
    known = type(version) is int and version >= 1
    if not known or set(meta) - _DESCRIPTION not in (set(), {"checksums", "seal"}):
        raise ValueError(f"{folder} is damaged: its description is not valid")
    stack = storage.template(meta, folder).ridge.shape
    stored = {name: (tuple(each.shape), each.dtype) for name, each in found.items()}
    padded = stored.get("ridge", ((), None))[0]
    if len(stack) == len(padded) == 1:
        wanted = _stored(storage.template(meta | {"stack": list(padded)}, folder))
        block = getattr(found["ridge"].storage, "chunk_shape", padded)[0]
        # Padding is less than one arm a shard.
        fits = 0 <= padded[0] - stack[0] < padded[0] // block
        if fits and stored == {name: (leaf.shape, leaf.dtype) for name, leaf in wanted.items()}:
            return stack[0]
    raise ValueError(f"{folder} is damaged: its arrays do not have the sizes in its description")


def _seal(meta: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(meta, sort_keys=True).encode())
