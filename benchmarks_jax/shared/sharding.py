"""What code with loops and branches needs in order to run under `jax.shard_map`."""

from typing import TypeVar

import jax
from jax import Array

Tree = TypeVar("Tree")


def varying(tree: Tree) -> Tree:
    """`tree`, marked as varying between devices. Under `shard_map`, loops and branches must agree."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Array) -> Array:
        marked = jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(axis for axis in axes if axis not in marked), to="varying")

    return jax.tree.map(mark, tree) if axes else tree
