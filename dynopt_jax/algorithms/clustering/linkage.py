"""Agglomerative clustering of the first `count` of N points. A cluster is named after its first member."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.shared.sharding import varying


def by_farthest_pair(points: Array, count: Array, *, largest: int) -> Array:
    """The clusters (N,) of complete linkage, none with more than `largest` members.

    Merging ends once the sum of all distances within clusters reaches the sum of the gaps between them.
    """
    apart, sizes, names = _singletons(points, count)
    gaps = jnp.where(jnp.isfinite(apart), apart, 0)

    def merge(carry: Any) -> Any:
        (first, second, _), (apart, gaps, totals), sizes, names, within, between = carry
        sizes, names = _joined(sizes, names, first, second)
        others = (sizes > 0) & (jnp.arange(len(sizes)) != first)
        within += totals[first, second]
        between -= gaps[first, second] + jnp.sum(jnp.where(others, jnp.maximum(gaps[first], gaps[second]), 0))
        rows = jnp.minimum(gaps[first], gaps[second]), totals[first] + totals[second]
        farthest = jnp.maximum(apart[first], apart[second])
        # Unless all reading is done before any writing, XLA copies the matrices.
        (gap, total), farthest, within, between, apart, gaps, totals = jax.lax.optimization_barrier(
            (rows, farthest, within, between, apart, gaps, totals)
        )
        gaps, totals = _with_row(gaps, first, gap), _with_row(totals, first, total)
        apart = _merged(apart, farthest, sizes, first, second, largest)
        return _closest(apart), (apart, gaps, totals), sizes, names, within, between

    def goes_on(carry: Any) -> Array:
        (_, _, possible), *_, within, between = carry
        return possible & (within < between)

    start = _closest(apart), (apart, gaps, gaps), sizes, names, jnp.zeros((), float), jnp.sum(gaps) / 2
    return jax.lax.while_loop(goes_on, merge, varying(start))[3]


def by_centroid(points: Array, count: Array, *, largest: int) -> Array:
    """The clusters (N,) that come of merging the nearest centroids, none with more than `largest` members.

    Merging ends once no point is alone, or no two clusters fit into one.
    """
    apart, sizes, names = _singletons(points, count)

    def merge(carry: Any) -> Any:
        (first, second, _), apart, centres, sizes, names = carry
        share = (sizes[second] / (sizes[first] + sizes[second])).astype(centres.dtype)
        centre = centres[first] + share * (centres[second] - centres[first])
        sizes, names = _joined(sizes, names, first, second)
        apart = _merged(apart, jnp.linalg.norm(centres - centre[None], axis=1), sizes, first, second, largest)
        return _closest(apart), apart, centres.at[first].set(centre), sizes, names

    def goes_on(carry: Any) -> Array:
        (_, _, possible), *_, sizes, _ = carry
        return possible & jnp.any(sizes == 1)

    return jax.lax.while_loop(goes_on, merge, varying((_closest(apart), apart, points, sizes, names)))[4]


def _singletons(points: Array, count: Array) -> tuple[Array, Array, Array]:
    """The distances (N, N), +inf for pairs that cannot merge; the sizes (N,); and the names (N,)."""
    names = jnp.arange(len(points), dtype=jnp.int32)
    present = names < count
    apart = jnp.linalg.norm(points[:, None] - points[None], axis=2)
    pairs = present[:, None] & present[None] & (names[:, None] != names[None])
    return jnp.where(pairs, apart, jnp.inf), present.astype(jnp.int32), names


def _closest(apart: Array) -> tuple[Array, Array, Array]:
    """The closest two clusters, the lower name first, and whether they may merge."""
    one = jnp.argmin(jnp.min(apart, axis=0))  # several times faster than one `argmin` over all pairs
    other = jnp.argmin(apart[one])
    return jnp.minimum(one, other), jnp.maximum(one, other), jnp.isfinite(apart[one, other])


def _joined(sizes: Array, names: Array, first: Array, second: Array) -> tuple[Array, Array]:
    sizes = sizes.at[first].add(sizes[second]).at[second].set(0)
    return sizes, jnp.where(names == second, first.astype(names.dtype), names)


def _merged(apart: Array, row: Array, sizes: Array, first: Array, second: Array, largest: int) -> Array:
    """The distances after `first`, whose new distances are `row` (N,), has taken in `second`."""
    fits = (sizes > 0) & (sizes + sizes[first] <= largest) & (jnp.arange(len(sizes)) != first)
    apart = _with_row(apart, first, jnp.where(fits, row, jnp.inf))
    return _with_row(apart, second, jnp.full_like(row, jnp.inf))


def _with_row(matrix: Array, index: Array, row: Array) -> Array:
    """A symmetric matrix with a new row and column."""
    matrix = jax.lax.dynamic_update_index_in_dim(matrix, row, index, 0)
    return jax.lax.dynamic_update_index_in_dim(matrix, row, index, 1)
