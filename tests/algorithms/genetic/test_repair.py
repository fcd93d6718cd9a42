import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.algorithms.genetic import genocop
from dynopt_jax.algorithms.genetic.repair_state import Repairs, Round, Scored
from tests.algorithms.single_steps import assert_mean
from tests.helpers import quick_jit

STEPS, CHANGE, SIZE, TRIES = 600, 300, 20, 6


@quick_jit
def _history(algorithm, queried_value, grid):
    """A user's own scan: minimize -x0 - x1 under x0 + x1 <= 1.5, and from step `CHANGE` under <= 1."""

    def step(state, inputs):
        number, key = inputs
        batch, waiting = algorithm.ask(key, state)
        points = jnp.where(grid > 0, jnp.round(batch.points * grid) / grid, batch.points)
        total, queries = points.sum(axis=1), algorithm.constraint_queries(waiting)
        excess = total - jnp.where(number < CHANGE, 1.5, 1)
        values = -total + jnp.where(queries, queried_value, 0)
        state = algorithm.tell(
            waiting, dj.Feedback.of(batch._replace(points=points), values, constraints=excess)
        )
        seen = {"points": points, "active": batch.active, "upkeep": batch.upkeep, "queries": queries}
        return state, seen | {"feasible": excess <= 0, "waiting": waiting, "told": state}

    first = algorithm.init(jax.random.key(0), dj.Space.of(0, [1, 1], constraints=1))
    return jax.lax.scan(step, first, (jnp.arange(STEPS), jax.random.split(jax.random.key(1), STEPS)))[1]


def history(queried_value=np.inf, grid=0.0, **options):
    algorithm = dj.DRepairHyperM(tries=TRIES, **options)
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _history(algorithm, queried_value, grid))


def evaluations(seen, *rounds):
    """The steps that end such rounds."""
    return np.flatnonzero(np.isin(seen["waiting"].round, rounds) & ~seen["queries"].any(axis=1))


@pytest.mark.slow
def test_the_value_of_a_query_is_ignored():
    for queried_value in (0.0, -100.0, np.nan):
        np.testing.assert_array_equal(history(queried_value)["points"], history()["points"])


@pytest.mark.slow
def test_a_slot_is_queried_until_it_is_feasible_and_no_longer():
    seen, outcomes = history(), set()
    for step in evaluations(seen, Round.RESCORE, Round.BREED):
        state = jax.tree.map(lambda leaf, step=step: leaf[step], seen["waiting"])
        steps = np.arange(step - state.repairs.tried, step)
        for slot in np.flatnonzero(seen["queries"][steps].any(axis=0)):
            *failed, last = steps[seen["queries"][steps, slot]]
            assert not seen["feasible"][failed, slot].any()
            if found := seen["feasible"][last, slot]:
                expected = seen["points"][last, slot]
            else:
                assert len(failed) == TRIES - 1
                expected = state.references.points[state.reference_of[slot]]
            np.testing.assert_array_equal(seen["points"][step, slot], expected)
            outcomes.add(bool(found))
    assert outcomes == {True, False}
    querying = seen["queries"].any(axis=1)
    np.testing.assert_array_equal(seen["active"][querying], seen["queries"][querying])


@pytest.mark.parametrize("rate", [0, 1])
def test_a_generation_updates_both_populations_as_a_plain_loop_does(rate):
    seen = history(replacement_rate=rate)
    before, after = seen["waiting"], seen["told"]
    steps = [step for step in evaluations(seen, Round.BREED) if step < CHANGE]
    assert steps
    for step in steps:
        points, scores = before.references.points[step].copy(), before.references.score[step].copy()
        for slot, reference in enumerate(before.reference_of[step]):
            z = seen["points"][step, slot]
            if -z.sum() < scores[reference]:
                points[reference], scores[reference] = z, -z.sum()
            assert after.search.score[step, slot] == -z.sum()
            kept = z if rate else before.repairs.targets[step, slot]
            np.testing.assert_array_equal(after.search.points[step, slot], kept)
        np.testing.assert_array_equal(after.references.points[step], points)


def test_values_are_remembered_with_the_points_as_applied():
    references = history(grid=16.0)["told"].references
    np.testing.assert_array_equal(references.points * 16 % 1, 0)
    usable = references.score < 0
    np.testing.assert_array_equal(references.score[usable], -references.points.sum(axis=-1)[usable])


def test_the_order_of_rounds_and_the_response_to_a_change():
    seen = history()
    steps = evaluations(seen, *Round)
    rounds = seen["waiting"].round[steps].tolist()
    first = rounds.index(Round.RESCORE)
    cycle = [*[Round.BREED] * 5, Round.REVIEW, Round.IMPROVE]  # 100 evaluations of search points
    assert rounds[first + 1 : first + 14] == cycle[1:] + cycle

    (noticed,) = np.flatnonzero(seen["told"].sentries.changed)
    assert noticed == steps[steps >= CHANGE][0]
    response = steps[steps > noticed][:4]
    assert seen["waiting"].round[response].tolist() == [
        Round.RESPOND,
        Round.REDRAW,
        Round.RESCORE,
        Round.BREED,
    ]
    totals = seen["told"].references.points.sum(axis=-1)
    assert (
        (totals[CHANGE - 1] > 1.4).all() and (totals[response[-1]] <= 1).all() and (totals[-1] > 0.95).all()
    )
    upkeep = np.flatnonzero(seen["upkeep"][:, :SIZE].any(axis=1))
    np.testing.assert_array_equal(upkeep, evaluations(seen, Round.RESPOND, Round.REVIEW))


def test_hypermutation_follows_a_worse_generation():
    seen = history(mutation_rate=0, crossover_rate=0, hypermutation_rate=1)
    steps = evaluations(seen, Round.RESCORE, Round.BREED)
    search, outcomes = seen["told"].search, set()
    for earlier, last, step in zip(steps, steps[1:], steps[2:], strict=False):
        if seen["waiting"].round[step] == Round.BREED:
            copies = np.isin(seen["waiting"].repairs.targets[step, :, 0], search.points[last, :, 0])
            worse = search.score[last].min() > search.score[earlier].min() + 1e-12
            assert copies.sum() == (1 if worse else SIZE)  # the elite is never mutated
            outcomes.add(bool(worse))
    assert outcomes == {True, False}


@pytest.mark.slow
def test_immigrants_take_the_last_slots():
    @quick_jit
    def children(algorithm):
        state = algorithm.init(jax.random.key(0), dj.Space.of(0, [1, 1]))._replace(
            round=jnp.int32(Round.BREED)
        )
        return state.search.points, algorithm.ask(jax.random.key(1), state)[0].points

    parents, asked = children(dj.DRepairRIGA(mutation_rate=0, crossover_rate=0))
    assert np.isin(asked[:SIZE, 0], parents[:, 0]).tolist() == [True] * 14 + [False] * 6


def test_the_law_of_a_repair():
    """From r = 0 towards s = 1, where the first quarter is feasible."""
    count, limit, space = 4000, 5, dj.Space.of(0, [1], constraints=1)

    def step(repairs, key):
        repairs = repairs.next_tries(key, space, anywhere=jnp.asarray(False))
        batch = dj.Batch.of(repairs.points, active=repairs.pending)
        feedback = dj.Feedback.of(batch, jnp.zeros(count), constraints=batch.points - 0.25)
        return repairs.answered(feedback, limit=limit, fall_back=jnp.asarray(True)), batch.active

    ones, everyone = np.ones((count, 1), np.float32), np.ones(count, bool)
    first, keys = Repairs(ones, 0 * ones, ones, everyone, everyone, 0), jax.random.split(jax.random.key(0), 9)
    repairs, queried = quick_jit(lambda: jax.lax.scan(step, first, keys))()
    z = np.asarray(repairs.points)[:, 0]
    assert_mean(np.sum(np.asarray(queried), axis=0), (1 - 0.75**limit) / 0.25)
    assert_mean(z == 0, 0.75**limit)
    assert stats.kstest(z[z > 0], stats.uniform(0, 0.25).cdf).pvalue > 1e-3


def test_genocop_replaces_members_as_a_plain_loop_does():
    algorithm, random = dj.Genocop(), np.random.default_rng(0)

    @quick_jit
    def survivors(scores, places, evaluated):
        members, children = (Scored(row[:, None], row) for row in scores)
        state = algorithm.init(jax.random.key(0), dj.Space.of(0, [1]))._replace(search=members, own=places)
        return algorithm._survivors(state, children, evaluated)

    for _ in range(20):
        scores = random.choice([*range(12), np.inf], (2, SIZE))
        places, evaluated = random.integers(SIZE, size=SIZE), random.random(SIZE) < 0.8
        expected = list(scores[0])
        for score, place in zip(scores[1][evaluated], places[evaluated], strict=True):
            expected.sort()
            expected[place] = score
        found = survivors(scores, places, evaluated)
        assert sorted(np.asarray(found.score)) == sorted(expected)
        np.testing.assert_array_equal(found.points[:, 0], found.score)


@pytest.mark.slow
def test_genocops_operators_have_the_right_means():
    count, (x, y, w) = 4000, np.array([[1.0, 2, 3], [4, 0, 5], [7, 7, 1]])
    parents = [Scored(np.tile(p, (count, 1)), np.full(count, s)) for p, s in ((x, 1.0), (y, 0.0), (w, 2.0))]

    @quick_jit
    def children(key):
        return *genocop.crossovers(key, *parents), *genocop.mutations(
            key, dj.Space.of(0, [10] * 3), parents[0].points
        )

    found, centroid, middle = np.asarray(children(jax.random.key(0)), float), (x + y + w) / 3, 5
    crossed = (x + y) / 2, x + np.array([0, 0.5, 1]) * (y - x) / 2, y + (y - x) / 2, centroid
    mutated = middle, *(x + share * (middle - x) for share in (1 / 3, 1 / 42, 1 / 14)), x
    for draws, mean in zip(found, (*crossed, centroid + (centroid - w) / 2, *mutated), strict=True):
        assert_mean(draws, mean)
    assert_mean((found[-1] - x) ** 2, 2.5**2 / 3)


@pytest.mark.slow
def test_queries_in_a_run(plain_backend):
    def run(**options):
        problem = bj.G24(environments=2, **options)
        return dj.run(dj.DRepairGA(tries=2), problem, runs=8, curve_points=0, progress=False).metrics

    charged = run(variant=4, upkeep="charged")
    assert (charged["evaluations"] == 2000).all() and (charged["free_evaluations"] == 0).all()
    # Each point that gets a value has had one try or two, but for the few that are upkeep.
    assert ((charged["constraint_queries"] > 900) & (charged["constraint_queries"] < 1350)).all()
    assert np.median(charged["best_error_before_change"]) < 0.1
    assert "constraint_queries" not in run(variant="u")


def test_there_are_no_more_reference_points_than_slots():
    with pytest.raises(ValueError, match="references must be at most population"):
        dj.Genocop(population=4)
