"""What the competition knows of each population."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core.scoring import is_feasible


def gain_of(before: Array, after: Array) -> Array:
    """By how much scores have fallen. Those of infeasible points cannot be subtracted, so any fall is 1."""
    return jnp.where(after < before, jnp.where(is_feasible(before), before - after, 1), 0)


class PopulationStats(NamedTuple):
    """P places. An empty one has the score +inf."""

    alive: Array  # (P,) bool
    leader: Array  # (P, D), the best member b
    score: Array  # (P,), the leader's
    gain: Array  # (P,), by how much its last turn lowered that
    failures: Array  # (P,), its generations in a row without a gain
    performance: Array  # (P,), as a logarithm, which cannot overflow
    guaranteed_turns: Array  # (P,) int32, the turns that it gets without having to compete
    fresh: Array  # (P,) bool, its next turn draws it anew

    @property
    def log_performance(self) -> Array:
        """`log((1 + gain) (1 + lead over the worst))` (P,). An infeasible leader has no lead."""
        feasible = is_feasible(self.score)
        lead = jnp.max(jnp.where(feasible, self.score, -jnp.inf)) - self.score
        return jnp.log(1 + self.gain) + jnp.log(1 + jnp.where(feasible, lead, 0))

    @property
    def next(self) -> Array:
        """The place of the population that is owed the most turns, or else of that which performs best."""
        claim = jnp.where(self.alive, self.performance, -jnp.inf)
        return jnp.argmax(jnp.where(jnp.any(self.guaranteed_turns > 0), self.guaranteed_turns, claim)).astype(
            jnp.int32
        )

    @property
    def closing(self) -> Array:
        """Whether the next turn is the last of its round. A turn that is won is a round of its own."""
        most = jnp.max(self.guaranteed_turns)
        return (most == 0) | (jnp.sum(self.guaranteed_turns == most, dtype=jnp.int32) == 1)

    def restart(self, places: Array, turns: int = 1) -> "PopulationStats":
        """Put new populations in these places (P,), and owe them at least this many turns."""
        return self._replace(
            alive=self.alive | places,
            score=jnp.where(places, jnp.inf, self.score),
            guaranteed_turns=jnp.where(
                places, jnp.maximum(self.guaranteed_turns, turns), self.guaranteed_turns
            ),
            fresh=self.fresh | places,
        )

    def remove(self, places: Array) -> "PopulationStats":
        """The stats without the populations in these places (P,)."""
        score = jnp.where(places, jnp.inf, self.score)
        guaranteed_turns = jnp.where(places, 0, self.guaranteed_turns)
        return self._replace(alive=self.alive & ~places, score=score, guaranteed_turns=guaranteed_turns)
