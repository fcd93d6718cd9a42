"""`tell(points=)` in another order than that of `ask`."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.online import pairing

BOX = np.array([[0.0, 0], [9, 9000]])
PLANTS = {
    "exact": lambda x: x,
    "rounded": lambda x: np.round(x, 1),
    "coarse": lambda x: np.floor(x / 3) * 3,
    "float32": lambda x: x.astype(np.float32).astype(float),
    "short": lambda x: 0.9 * x,
}


def paired(applied, asked):
    places = pairing.places_of(applied, asked, BOX)
    return np.arange(len(applied)) if places is None else places


@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
@pytest.mark.parametrize("spread", [1, 1e-3, 1e-12])
def test_any_order_is_undone(plant, spread):
    random = np.random.default_rng(0)
    for count in [2, 3, 30] * 10:
        asked = BOX[1] * (0.5 + spread * random.uniform(-0.5, 0.5, (count, 2)))
        asked[0], asked[-1] = asked[count // 2], random.uniform(*BOX)  # a repeat, and a sentry
        applied = random.permutation(plant(asked))
        np.testing.assert_array_equal(applied[np.argsort(paired(applied, asked))], plant(asked))


def test_repeats_keep_the_order_in_which_they_were_told():
    asked = np.array([[1.02, 1], [5, 5], [1, 1], [1.01, 1]])
    assert paired(np.round(asked[[1, 0, 2, 3]], 1), asked).tolist() == [1, 0, 2, 3]


def test_scatter_is_not_taken_for_another_order_and_does_not_hide_one():
    random = np.random.default_rng(0)
    asked = BOX[1] * np.vstack([random.normal(0.5, 0.001, (20, 2)), [0.1, 0.9]])
    applied = asked + BOX[1] * random.normal(0, 0.01, asked.shape)
    assert pairing.places_of(applied, asked, BOX) is None
    assert paired(applied[::-1], asked)[0] == 20


def test_beyond_the_limit_only_inexact_points_in_another_order_are_refused():
    random = np.random.default_rng(0)
    asked = random.uniform(*BOX, (pairing.MAX_PAIRED + 1, 2))
    applied = asked + random.normal(0, 0.01, asked.shape)
    assert pairing.places_of(applied, asked, BOX) is None
    np.testing.assert_array_equal(paired(asked[::-1], asked), np.arange(len(asked))[::-1])
    with pytest.raises(ValueError, match="in their order, if over 4,000"):
        pairing.places_of(applied[::-1], asked, BOX)


@pytest.mark.slow
def test_scatter_leaves_the_readings_of_a_plant_in_the_order_of_time():
    random, swapped = np.random.default_rng(0), 0
    tracker = dj.OnlineOptimizer("spsa", lower=[0, 0], upper=[9, 9], x0=[4, 4])
    for _ in range(50):
        asked = tracker.ask()
        applied = np.clip(asked + random.normal(0, 0.5, asked.shape), 0, 9)
        swapped += pairing.places_of(applied, asked, np.array([[0, 0], [9, 9]])) is not None
        with mock.patch.object(tracker._driver, "told", wraps=tracker._driver.told) as told:
            tracker.tell(((applied - 4) ** 2).sum(axis=1), points=applied)
        np.testing.assert_array_equal(told.call_args.args[2], applied)
    assert swapped  # by distance alone, some would have changed places


def compare(algorithm, *, plant="exact", most=None, constrained=False, tells=60):
    """Two optimizers of which one is told in order. The bowl moves once."""
    random = np.random.default_rng(0)
    both = [dj.OnlineOptimizer(algorithm, lower=[0, 0], upper=[9, 9]) for _ in range(2)]
    for tell in range(tells):
        asked = both[0].ask(most)
        np.testing.assert_array_equal(both[1].ask(most), asked)
        applied = PLANTS[plant](asked)
        for optimizer, points in zip(both, (applied, random.permutation(applied)), strict=True):
            values = ((points - 4.21 - (tell > tells // 2)) ** 2).sum(axis=1)
            optimizer.tell(values, constraints=points - 7 if constrained else None, points=points)
    np.testing.assert_equal(vars(both[0].best), vars(both[1].best))
    return [optimizer.changes_noticed for optimizer in both]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"plant": "rounded"}, {"most": 4, "tells": 200}])
@pytest.mark.parametrize(("algorithm", "constrained"), [("peak-tracker", False), ("rpso", True)])
def test_the_search_is_the_same_as_in_order(algorithm, constrained, options):
    assert compare(algorithm, constrained=constrained, **options) == [1, 1]


class Echo(dj.Algorithm):
    """Each slot asks for its own number, and for the value that it last had; 9 if it had none."""

    def init(self, key, space):
        return jnp.zeros(5, float)

    def ask(self, key, state):
        return dj.Batch.of(jnp.stack([jnp.arange(5, dtype=float), state], axis=1)), state

    def tell(self, state, feedback):
        return jnp.where(feedback.evaluated, feedback.value, 9)


@pytest.mark.slow
def test_a_change_may_cut_short_a_batch_in_another_order():
    optimizer = dj.OnlineOptimizer(Echo(), lower=[0, 0], upper=[9, 9], changes="announced")
    optimizer.tell([5], points=optimizer.ask(1))
    optimizer.tell([7, 6], points=optimizer.ask()[[3, 1]] + 0.01, changed=True)
    assert optimizer.ask()[:, 1].tolist() == [5, 9, 6, 9, 7] and optimizer.evaluations == 3
