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
    """`jnp.where` over two like trees. The `condition` lines up with each leaf's *leading* axes.

    >>> import jax.numpy as jnp
    >>> where(jnp.array([True, False]), jnp.ones((2, 3), int), jnp.zeros((2, 3), int)).tolist()
    [[1, 1, 1], [0, 0, 0]]
    """
    mask = jnp.asarray(condition)

    def select(a: Any, b: Any) -> Any:
        if a is b:
            return a
        extra = max(jnp.ndim(a), jnp.ndim(b)) - mask.ndim
        shaped = mask.reshape(mask.shape + (1,) * extra)
        return jnp.where(*jnp.broadcast_arrays(shaped, a, b))

    return jax.tree.map(select, chosen, otherwise)


def aligned(mask: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The `mask` broadcast to `shape`, with which its *leading* axes line up."""
    mask = jnp.asarray(mask)
    if mask.ndim > len(shape) or any(own not in (1, n) for own, n in zip(mask.shape, shape, strict=False)):
        raise ValueError(f"a mask of shape {mask.shape} does not line up with the leading axes of {shape}")
    return jax.lax.broadcast_in_dim(mask, shape, tuple(range(mask.ndim)))


def apply_if(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` if the one `condition` holds, or else `tree`. A CPU skips it if no run needs it."""
    return jax.lax.cond(condition, lambda old: varying(change(old)), lambda old: old, varying(tree))


def take(tree: Tree, index: Array) -> Tree:
    """The rows `index` (...), which must be in range, of every leaf (N, ...).

    >>> import jax.numpy as jnp
    >>> points, scores = jnp.array([[1, 2], [3, 4]]), jnp.array([9, 7])
    >>> [leaf.tolist() for leaf in take((points, scores), jnp.argmin(scores))]
    [[3, 4], 7]
    """
    index = jnp.asarray(index)

    def read(leaf: Array) -> Array:
        if len(leaf) > _FEW_ROWS:
            return leaf.at[index].get(mode="clip", wrap_negative_indices=False)
        rows = jnp.broadcast_to(leaf[0], index.shape + leaf.shape[1:])
        for row in range(1, len(leaf)):
            rows = where(index == row, jnp.broadcast_to(leaf[row], rows.shape), rows)
        return rows

    return jax.tree.map(read, tree)


def put(tree: Tree, index: Array, rows: Tree, condition: ArrayLike = True) -> Tree:
    """`tree` (N, ...) with its rows `index` (K,) set to `rows` (K, ...) where `condition`, () or (K,), holds.

    The indices for which it holds must differ. A single `index` () takes a single row (...).

    >>> import jax.numpy as jnp
    >>> put(jnp.zeros(3, int), jnp.array([2, 0]), jnp.array([7, 8]), jnp.array([True, False])).tolist()
    [0, 0, 7]
    """
    if jnp.ndim(index) == 0:
        index, rows = jnp.asarray(index)[None], repeat(rows, 1)
    size = len(jax.tree.leaves(tree)[0])
    target = jnp.where(condition, index, size).astype(jnp.int32)

    def write(leaf: Array, new: Array) -> Array:
        if len(index) > _FEW_ROWS or len(index) * leaf.size > _SMALL:
            # Without the promise, a GPU that must repeat its numbers would write one row at a time.
            return leaf.at[target].set(new, mode="drop", wrap_negative_indices=False, unique_indices=True)
        for slot in range(len(index)):
            leaf = where(jnp.arange(size, dtype=jnp.int32) == target[slot], new[slot][None], leaf)
        return leaf

    return jax.tree.map(write, tree, rows)


def repeat(tree: Tree, count: int) -> Tree:
    """`count` copies of `tree`, along a new leading axis of every leaf.

    >>> import jax.numpy as jnp
    >>> [leaf.shape for leaf in repeat((jnp.zeros(5), jnp.inf), 3)]
    [(3, 5), (3,)]
    """
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


def typed(tree: Tree) -> Tree:
    """`tree` as arrays of definite dtypes. A Python number would take on that of whatever it meets."""

    def definite(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array

    return jax.tree.map(definite, tree)
