"""Which arms live where: consecutive blocks of equal size, with padding at the end."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from psijax import arms
from psijax._inputs import checks
from psijax._xla.jit import is_traced
from psijax._xla.mesh import without_mesh
from psijax.arms.stack import count_arms, map_arms
from psijax.state import STATIC, Pytree, State, class_name, require_single


@dataclasses.dataclass(frozen=True)
class Layout:
    """`num_arms` arms, split along these axes of a mesh."""

    mesh: Mesh
    axes: tuple[str, ...]
    num_arms: int

    @classmethod
    def of(cls, mesh: Mesh, axis: str | Sequence[str] | None, num_arms: int) -> "Layout":
        """Check a user's mesh and axes. No axis means all of them."""
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
        axes = (axis,) if isinstance(axis, str) else tuple(axis or mesh.axis_names)
        if not set(axes) <= set(mesh.axis_names):
            raise ValueError(f"axis must be among the mesh's {mesh.axis_names}, got {axis!r}")
        return cls(mesh, axes, checks.integer("num_arms", num_arms))

    @property
    def shards(self) -> int:
        """The number of blocks."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def block(self) -> int:
        """The number of arms in each block."""
        return -(-self.num_arms // self.shards)

    @property
    def padded(self) -> int:
        """The number of arms with the padding."""
        return self.block * self.shards

    def first(self) -> Array:
        """Inside `shard_map`: the id of this block's first arm."""
        return lax.axis_index(self.axes).astype(jnp.int32) * self.block

    def real(self) -> Array:
        """Inside `shard_map`: which of this block's arms are not padding."""
        return self.first() + jnp.arange(self.block, dtype=jnp.int32) < self.num_arms

    def specs(self, states: State) -> Any:
        """How each array of a stack is split. What a stack holds once is on every device."""
        split = jax.tree.map(lambda _: PartitionSpec(self.axes), states)
        return split._replace(**dict.fromkeys(states._fields("per_stack"), PartitionSpec()))

    def shardings(self, states: State) -> Any:
        """The specs, on the mesh."""
        return jax.tree.map(lambda spec: NamedSharding(self.mesh, spec), self.specs(states))

    def map(self, function: Any, in_specs: Any, out_specs: Any) -> Any:
        """Run a function once on each block."""
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )


class Sharded(Pytree):
    """A stack of arms on a mesh. It is a pytree, and can be donated.

    Attributes:
        num_arms: The number of arms, without padding.
        skipped: The number of bad rows left out, over all arms.
        nbytes: The memory that the arrays take, over all devices.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> isinstance(sharded, pj.sharding.Sharded), sharded.num_arms
        (True, 3)
    """

    states: State
    layout: Layout = dataclasses.field(metadata=STATIC)

    @property
    def num_arms(self) -> int:
        """The number of arms, without padding."""
        return self.layout.num_arms

    @property
    def skipped(self) -> Array:
        """The number of bad rows left out, over all arms."""
        return jnp.sum(self.states.skipped)

    def __repr__(self) -> str:
        kind = class_name(self.states)
        return f"Sharded({kind}, arms={self.num_arms}, shards={self.layout.shards})"


def require_sharded(sharded: Sharded) -> Layout:
    """Return the layout, refusing anything but a sharded stack."""
    if not isinstance(sharded, Sharded):
        raise ValueError(f"sharded must come from psijax.sharding, got {type(sharded).__name__}")
    return sharded.layout


@without_mesh
def init(
    state: State, num_arms: int, mesh: Mesh, axis: str | Sequence[str] | None = None
) -> Sharded:
    """Create `num_arms` copies of a model, each shard on its own device and nowhere else.

    Args:
        state: One model, from `psijax.init` or `psijax.baselines`.
        num_arms: The number of arms, which need not divide evenly.
        mesh: The devices, as a `jax.sharding.Mesh`.
        axis: The mesh's axis, or axes, to split the arms along. By default, all.

    Returns:
        The sharded stack.

    Raises:
        ValueError: If `state` is not one model, `num_arms` is below 1, or the mesh has no such
            axis.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> pj.sharding.init(pj.init(dim=5, rank=2), 7, mesh)
        Sharded(StablePSI, arms=7, shards=1)
    """
    require_single(state)
    layout = Layout.of(mesh, axis, num_arms)
    create = layout.map(
        lambda one: arms.init(one, layout.block), PartitionSpec(), layout.specs(state)
    )
    return Sharded(states=jax.jit(create)(unplaced(state)), layout=layout)


def unplaced(state: State) -> State:
    """A model that was made under another mesh is bound to that one's devices."""
    return state if is_traced() else jax.device_get(state)


@without_mesh
def place(states: State, mesh: Mesh, axis: str | Sequence[str] | None = None) -> Sharded:
    """Spread an existing stack over a mesh. Every process passes the same stack.

    Args:
        states: A stack of arms, from `psijax.arms.init`.
        mesh: The devices, as a `jax.sharding.Mesh`.
        axis: The mesh's axis, or axes, to split the arms along. By default, all.

    Returns:
        The sharded stack.

    Raises:
        ValueError: If `states` is not a stack, or the mesh has no such axis.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> pj.sharding.place(pj.arms.init(pj.init(dim=5, rank=2), 7), mesh)
        Sharded(StablePSI, arms=7, shards=1)
    """
    layout = Layout.of(mesh, axis, count_arms(states))
    extra = layout.padded - layout.num_arms
    padded = map_arms(
        lambda leaf: np.pad(leaf, [(0, extra)] + [(0, 0)] * (leaf.ndim - 1)), jax.device_get(states)
    )

    def put(leaf: np.ndarray, sharding: NamedSharding) -> Array:
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return Sharded(states=jax.tree.map(put, padded, layout.shardings(states)), layout=layout)


@without_mesh
def gather(sharded: Sharded) -> State:
    """Return the whole stack on this process's default device. Every process must call it.

    Args:
        sharded: A stack on a mesh.

    Returns:
        A stack for `psijax.arms`.

    Raises:
        ValueError: If `sharded` is not a stack on a mesh.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> mesh = jax.make_mesh((1,), ("arms",))
        >>> sharded = pj.sharding.init(pj.init(dim=2, rank=1, ridge=4.0), 3, mesh)
        >>> pj.sharding.gather(sharded)
        StablePSI(dim=2, rank=1, buffer=1, dtype=float32, arms=3)
    """
    layout = require_sharded(sharded)
    everywhere = NamedSharding(layout.mesh, PartitionSpec())
    whole = jax.device_get(jax.jit(lambda states: states, out_shardings=everywhere)(sharded.states))
    return jax.tree.map(jnp.asarray, map_arms(lambda leaf: leaf[: layout.num_arms], whole))
