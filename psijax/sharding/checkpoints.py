"""Sharded checkpoints with Orbax. Each process writes and reads only its own shards."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from psijax import extras, storage
from psijax.container import FORMAT_VERSION
from psijax.sharding.layout import Layout, Sharded, require_sharded


def _orbax() -> Any:
    extras.require("orbax", "orbax")
    import orbax.checkpoint

    return orbax.checkpoint


def save(folder: str | os.PathLike[str], sharded: Sharded) -> None:
    """Write a checkpoint to a new folder, which appears only once it is whole."""
    ocp, layout, path = _orbax(), require_sharded(sharded), Path(folder).resolve()
    if path.exists():
        raise ValueError(f"{folder} exists. Save to a new folder, and delete the old one after")
    description = storage.describe(sharded.states) | {"stack": [layout.num_arms]}
    # Orbax refuses arrays without elements.
    arrays = {
        name: leaf for name, leaf in storage.named_arrays(sharded.states).items() if leaf.size
    }
    items = ocp.args.Composite(
        meta=ocp.args.JsonSave({"format_version": FORMAT_VERSION, **description}),
        arrays=ocp.args.PyTreeSave(arrays),
    )
    with ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
        checkpointer.save(path, items)


def load(
    folder: str | os.PathLike[str], mesh: Mesh, axis: str | Sequence[str] | None = None
) -> Sharded:
    """Restore a checkpoint onto a mesh of any size."""
    ocp, path = _orbax(), Path(folder).resolve()
    if not (path / "meta").is_dir():
        raise ValueError(f"{folder} is not a checkpoint from psijax.sharding.save")
    with ocp.Checkpointer(ocp.CompositeCheckpointHandler()) as checkpointer:
        meta = checkpointer.restore(path, ocp.args.Composite(meta=ocp.args.JsonRestore()))["meta"]
        if meta.get("format_version", 0) > FORMAT_VERSION:
            raise ValueError(f"{folder} has a newer format than this psijax reads: upgrade psijax")
        layout = Layout.of(mesh, axis, storage.template(meta, folder).ridge.shape[0])
        shapes = storage.template(meta | {"stack": [layout.padded]}, folder)
        wanted, places = map(storage.named_arrays, (shapes, layout.shardings(shapes)))
        # Not being strict lets Orbax cut or extend the padding for the new number of shards.
        options = {
            name: ocp.ArrayRestoreArgs(
                sharding=places[name], global_shape=leaf.shape, dtype=leaf.dtype, strict=False
            )
            for name, leaf in wanted.items()
            if leaf.size
        }
        restore = ocp.args.Composite(arrays=ocp.args.PyTreeRestore(restore_args=options))
        arrays = checkpointer.restore(path, restore)["arrays"]
    leaves = [
        arrays[name]
        if leaf.size
        else jax.device_put(np.zeros(leaf.shape, leaf.dtype), places[name])
        for name, leaf in wanted.items()
    ]
    return Sharded(states=jax.tree.unflatten(jax.tree.structure(shapes), leaves), layout=layout)
