"""Genocop III, and its variant that responds to a change."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.genetic.operators import draw_ranks
from dynopt_jax.algorithms.genetic.repair_algorithm import RepairAlgorithm
from dynopt_jax.algorithms.genetic.repair_state import RepairState, Scored
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import SizeOrZero, normal
from dynopt_jax.parts.population import ranks

_DECAY = 6  # b, of the non-uniform mutations
_DEVIATION = 25.0  # of the Gaussian mutation at its widest, in percent of the box


class Genocop(RepairAlgorithm):
    """Genocop III: ten operators, a steady-state population, and the repair of `RepairAlgorithm`.

    A child comes from one operator, each as likely as any other. Its parents x, y and w are drawn by rank,
    and a and t are U(0, 1):

        whole arithmetic crossover     x + a (y - x)
        simple arithmetic crossover    the same, from a random coordinate onwards
        heuristic crossover            better + a (better - worse), of x and y
        pool recombination             each coordinate from x, y or w
        scatter search                 c + a (c - worst), with c the centroid of x, y and w
        uniform mutation               a uniform point
        boundary mutation              one coordinate on one of its limits
        non-uniform mutation           one coordinate moves towards a limit, by a share a (1 - t)^6 of the way
        whole non-uniform mutation     all coordinates do
        Gaussian mutation              x + (1 - t) N(0, 25% of the box)

    A child outside the box is dropped at no cost. The others in turn replace a member that is drawn by rank
    from the worst upwards. There is no detector.

    Built from the code of version 1.0 (Nazhiyath and Michalewicz, 1995). There t is the share of the budget
    spent; an algorithm here knows no budget, so it is drawn for each child. There the Gaussian's deviation
    is 1 - t whatever the box, and linear constraints are kept like the box; here they are repaired like
    any other. The sizes and the operators' probabilities are inputs of that code, and we do not know those
    behind Table I of Campos and Krohling (2014).

    >>> import dynopt_jax as dj
    >>> str(dj.Genocop(replacement_rate=0.2))
    'genocop:replacement_rate=0.2'
    """

    name = "genocop"

    def _first_own(self) -> Array:
        """The rank (N,) of the member that each child replaces. `tell` has no key to draw it with."""
        return jnp.zeros(self.population, jnp.int32)

    def _children(self, key: Array, state: RepairState, parents: Scored, pool: Scored) -> tuple[Array, Array]:
        rank_key, cross_key, mutate_key, choice_key = jax.random.split(key, 4)
        second, third, from_the_worst = draw_ranks(rank_key, 3, self.population, self.selection_pressure)
        options = (
            *crossovers(cross_key, parents, trees.take(pool, second), trees.take(pool, third)),
            *mutations(mutate_key, state.space, parents.points),
        )
        choice = jax.random.uniform(choice_key, (self.population, 1)) * len(options)
        children = options[0]
        for number, option in enumerate(options[1:], 1):
            children = jnp.where(choice >= number, option, children)
        return children, self.population - 1 - from_the_worst

    def _survivors(self, state: RepairState, children: Scored, evaluated: Array) -> Scored:
        size = self.population

        def enter(members: Any, child: Any) -> tuple[Any, None]:
            """Mending the ranks takes N comparisons, where ranking afresh would take N^2."""
            (rows, scores, places), (row, score, vacated, enters) = members, child
            leaves = places == vacated
            places = places - (places > vacated)
            place = jnp.sum(~leaves & (scores <= score), dtype=jnp.int32)
            after = trees.where(leaves, (row, score, place), (rows, scores, places + (places >= place)))
            return trees.where(enters, after, members), None

        rows, scores = jnp.arange(size, dtype=jnp.int32), state.search.score
        entering = rows + size, children.score, state.own, evaluated
        (rows, scores, _), _ = jax.lax.scan(enter, (rows, scores, ranks(scores)), entering)
        return Scored(trees.take(jnp.concatenate([state.search.points, children.points]), rows), scores)


class DGenocop(Genocop):
    """In the style of dGenocop: `Genocop` with the detector and the response of `DRepairGA`.

    Table I of Campos and Krohling (2014) quotes the results of Nguyen's dGenocop. We had no description of
    it: detection and response are a reconstruction.

    >>> import dynopt_jax as dj
    >>> dj.DGenocop().detectors, dj.Genocop().detectors
    (1, 0)
    """

    name = "dgenocop"

    detectors: SizeOrZero = 1


def crossovers(key: Array, first: Scored, second: Scored, third: Scored) -> tuple[Array, ...]:
    """The children (N, D) by each crossover, in the order of `Genocop`'s table."""
    share_key, source_key = jax.random.split(key)
    (size, dimension), x, y, w = first.points.shape, first.points, second.points, third.points
    share, cut = jax.random.uniform(share_key, (2, size, 1))
    source = 3 * jax.random.uniform(source_key, x.shape)
    better, worse = trees.where(first.score <= second.score, (first, second), (second, first))
    worst = trees.where(worse.score >= third.score, worse.points, w)
    centroid = x + ((y - x) + (w - x)) / 3  # in this form a fixed coordinate stays exactly as it is
    blend = x + share * (y - x)
    return (
        blend,
        jnp.where(jnp.arange(dimension)[None] > cut * (dimension - 1), blend, x),
        better.points + share * (better.points - worse.points),
        jnp.where(source < 1, x, jnp.where(source < 2, y, w)),
        centroid + share * (centroid - worst),
    )


def mutations(key: Array, space: Space, x: Array) -> tuple[Array, ...]:
    """The children (N, D) by each mutation, in the order of `Genocop`'s table."""
    child_key, coordinate_key, uniform_key, normal_key = jax.random.split(key, 4)
    which, remaining = jax.random.uniform(child_key, (2, len(x), 1))
    side, share = jax.random.uniform(coordinate_key, (2, *x.shape))
    one = jnp.arange(space.dimension)[None] == (which * space.dimension).astype(jnp.int32)
    limit = jnp.where(side < 0.5, space.lower[None], space.upper[None])
    moved = x + share * remaining**_DECAY * (limit - x)
    return (
        space.sample(uniform_key, len(x)),
        jnp.where(one, limit, x),
        jnp.where(one, moved, x),
        moved,
        x + space.scaled(_DEVIATION * remaining * normal(normal_key, x.shape)),
    )
