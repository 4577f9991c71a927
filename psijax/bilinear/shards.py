"""Scoring arms where they live, when their features are sharded over a mesh."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from psijax._xla.mesh import split_along
from psijax._xla.sparse_rows import Contexts
from psijax.selection import Best, best_of_shards


class ArmShards(NamedTuple):
    """The mesh, and its axes along which the arms are split."""

    mesh: Any
    axes: tuple[str, ...]

    @classmethod
    def of(cls, zs: Contexts) -> "ArmShards | None":
        """Return None if each device has all the arms."""
        held = jax.tree.leaves(zs)[0]
        is_traced = isinstance(held, jax.core.Tracer)
        sharding = jax.typeof(held).sharding if is_traced else getattr(held, "sharding", None)
        if not isinstance(sharding, NamedSharding) or held.ndim < 2:
            return None
        mesh, named = sharding.mesh, (*sharding.spec, None, None)[held.ndim - 2] or ()
        axes = (named,) if isinstance(named, str) else tuple(named)
        if is_traced and not axes:
            # Automatic axes do not show in a traced array, so all are used that divide the arms.
            arms = held.shape[-2]
            for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
                if kind == AxisType.Auto and arms and arms % mesh.shape[name] == 0:
                    axes, arms = (*axes, name), arms // mesh.shape[name]
        return cls(mesh, axes) if axes else None

    @property
    def number(self) -> int:
        """That of the shards."""
        return math.prod(self.mesh.shape[name] for name in self.axes)

    def _spec(self, axis: int) -> PartitionSpec:
        return PartitionSpec(*[None] * axis, self.axes)

    def _map(self, function: Callable[..., Any], result: Any, whole: Any, *split: Any) -> Any:
        """Each of `split` is some arrays, and the axis along which their arms lie."""
        specs = PartitionSpec(), *(self._spec(axis) for _, axis in split)
        run = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=result, check_vma=False
        )
        placed = (
            jax.tree.map(partial(split_along, *self, axis=axis), each) for each, axis in split
        )
        return run(whole, *placed)

    def scores(self, score: Callable[..., Any], whole: Any, zs: Contexts) -> Any:
        """Return `score(whole, zs)`, whose arrays of (n, arms) stay sharded."""
        return self._map(score, self._spec(1), whole, (zs, zs.ndim - 2))

    def each(self, function: Callable[[Array], Any], zs: Array) -> Any:
        """Return `function(zs)` for each shard, joined along a first axis that stays sharded."""
        return self._map(lambda _, zs: function(zs), self._spec(0), (), (zs, 0))

    def best(
        self, search: Callable[..., Best], whole: Any, zs: Contexts, mask: Array | None, codes: Any
    ) -> Best:
        """Return `search(whole, zs, mask, codes)`. Only each shard's best arms are exchanged."""

        def local(whole: Any, zs: Contexts, *more: Any) -> Best:
            first = lax.axis_index(self.axes).astype(jnp.int32) * zs.shape[-2]
            return best_of_shards(search(whole, zs, *more), first, self.axes)

        split = (zs, zs.ndim - 2), (mask, 0 if mask is None else mask.ndim - 1), (codes, 0)
        return self._map(local, PartitionSpec(), whole, *split)
