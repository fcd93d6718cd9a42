"""Operations on PyTrees of arrays, in the forms that batch well."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.shared.sharding import varying

Tree = TypeVar("Tree")

# Up to these sizes a chain of selections, which vectorizes and fuses, beats a gather or a scatter.
_FEW_ROWS = 8
_SMALL = 100


def where(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two like trees. The condition lines up with each leaf's *leading* axes."""
    mask = jnp.asarray(condition)

    def select(a: Any, b: Any) -> Any:
        if a is b:
            return a
        extra = max(jnp.ndim(a), jnp.ndim(b)) - mask.ndim
        shaped = mask.reshape(mask.shape + (1,) * extra)
        return jnp.where(*jnp.broadcast_arrays(shaped, a, b))

    return jax.tree.map(select, chosen, otherwise)


def apply_if(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` if the one `condition` holds, or else `tree`. A CPU skips it if no run needs it."""
    return jax.lax.cond(condition, lambda old: varying(change(old)), lambda old: old, varying(tree))


def take(tree: Tree, index: Array) -> Tree:
    """The rows `index`, which must be in range, of every leaf."""

    def read(leaf: Array) -> Array:
        if len(leaf) > _FEW_ROWS:
            return leaf.at[index].get(mode="clip", wrap_negative_indices=False)
        rows = jnp.broadcast_to(leaf[0], index.shape + leaf.shape[1:])
        for row in range(1, len(leaf)):
            rows = where(index == row, jnp.broadcast_to(leaf[row], rows.shape), rows)
        return rows

    return jax.tree.map(read, tree)


def put(tree: Tree, index: Array, rows: Tree, condition: ArrayLike = True) -> Tree:
    """`tree` with its rows `index` (K,) set to `rows` where `condition` holds. Those indices must differ."""
    size = len(jax.tree.leaves(tree)[0])
    target = jnp.where(condition, index, size).astype(jnp.int32)

    def write(leaf: Array, new: Array) -> Array:
        if len(index) > _FEW_ROWS or leaf.size > _SMALL:
            # Without the promise, a GPU that must repeat its numbers would write one row at a time.
            return leaf.at[target].set(new, mode="drop", wrap_negative_indices=False, unique_indices=True)
        for slot in range(len(index)):
            leaf = where(jnp.arange(size, dtype=jnp.int32) == target[slot], new[slot][None], leaf)
        return leaf

    return jax.tree.map(write, tree, rows)


def repeat(tree: Tree, count: int) -> Tree:
    """`count` copies of `tree`, along a new leading axis of every leaf."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


def typed(tree: Tree) -> Tree:
    """`tree` as arrays of definite dtypes. A Python number would take on that of whatever it meets."""

    def definite(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array

    return jax.tree.map(definite, tree)
