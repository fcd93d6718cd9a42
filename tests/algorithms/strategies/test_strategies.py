"""ES and CMSA-ES."""

import jax
import numpy as np
import pytest
from scipy import stats

import dynopt_jax as dj
from tests.algorithms.single_steps import assert_mean, cube, feedback_of, proposals, state_with, updated
from tests.helpers import quick_jit

pytestmark = pytest.mark.usefixtures("x64")

ES = dj.ES(population=4, mixing=2, offspring=12, step=0.1)
CMSA = dj.CMSAES(population=4, offspring=12, step=0.1)
SPACE = cube(4, -50.0, 50.0, changes="announced")  # one percent of it is 1
PARENTS = np.eye(4)
OFFSPRING = np.random.default_rng(0).normal(size=(12, 4))
VALUES = np.array([5.0, 9, 2, 11, 7, 1, 3, 10, 0, 8, 6, 4])
COUNT = 1000


def state_of(algorithm, **own):
    state = state_with(algorithm, SPACE, PARENTS, np.zeros(4))
    return state._replace(own=state.own._replace(**own))


@pytest.mark.slow
def test_es_averages_distinct_parents_and_picks_all_pairs_alike():
    points = proposals(ES, state_of(ES, parents=np.full((4, 4), 1e-12)), COUNT)[0].points.reshape(-1, 4)
    np.testing.assert_allclose(np.sort(points), np.tile([0, 0, 0.5, 0.5], (len(points), 1)), atol=1e-8)
    counts = np.unique(points > 0.25, axis=0, return_counts=True)[1]
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.slow
def test_es_mutates_its_steps_at_the_papers_rates_and_then_uses_them():
    state = state_of(ES)
    batch, own = proposals(ES, state._replace(memory=state.memory._replace(points=0 * PARENTS)), COUNT)
    growth = np.log(own.offspring / 0.1).reshape(-1, 4)
    assert_mean(growth[:, :, None] * growth[:, None, :], 1 / 8 + np.eye(4) / 4)
    assert stats.kstest((batch.points / own.offspring).ravel(), "norm").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "evaluated", "changed", "chosen"),
    [
        (VALUES, 12, False, [8, 5, 2, 6]),
        (VALUES, 6, False, [5, 5, 2, 2]),
        (np.where(VALUES > 9, VALUES, np.nan), 12, False, [7, 3, 3, 3]),
        (VALUES, 12, True, [8, 8, 2, 2]),
        (-VALUES, 12, True, [3, 3, 3, 3]),
    ],
    ids=["comma", "cut short", "undefined", "scouts lose", "a scout wins"],
)
def test_selection(values, evaluated, changed, chosen):
    feedback = feedback_of(OFFSPRING, values, np.arange(12) < evaluated)
    for algorithm in (ES, CMSA):
        memory, _ = updated(algorithm, state_of(algorithm, changed=np.asarray(changed)), feedback)
        np.testing.assert_array_equal(memory.points, OFFSPRING[chosen])


def test_es_passes_on_the_steps_of_the_chosen():
    own = updated(ES, state_of(ES, offspring=np.abs(OFFSPRING)), feedback_of(OFFSPRING, VALUES))[1]
    np.testing.assert_array_equal(own.parents, np.abs(OFFSPRING)[[8, 5, 2, 6]])


@pytest.mark.parametrize("algorithm", [ES, CMSA], ids=str)
def test_the_parents_stay_if_no_offspring_is_usable(algorithm):
    memory, own = updated(algorithm, state_of(algorithm), feedback_of(OFFSPRING, np.nan * VALUES))
    np.testing.assert_array_equal(memory.points, PARENTS)
    np.testing.assert_array_equal(own[0], 0.05)


@pytest.mark.slow
def test_collapsed_steps_recover_after_a_change():
    collapsed = state_of(CMSA, step=np.asarray(1e-30))
    batch, own = proposals(CMSA, collapsed._replace(own=CMSA.respond(collapsed)), COUNT)
    assert stats.kstest(own.offspring_steps.ravel(), stats.loguniform(0.05, 50).cdf).pvalue > 0.001
    assert stats.kstest(batch.points[:, 1::2].ravel(), stats.uniform(-50, 100).cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("rank", [4, 1])
def test_cmsa_samples_its_covariance_even_if_that_is_singular(rank):
    covariance = OFFSPRING[:rank].T @ OFFSPRING[:rank]
    batch, own = proposals(CMSA, state_of(CMSA, covariance=covariance), COUNT)
    s = ((batch.points - 0.25) / own.offspring_steps).reshape(-1, 4)
    assert_mean(s[:, :, None] * s[:, None, :], covariance)
    assert_mean(np.log(own.offspring_steps.ravel() / 0.1) ** 2, 1 / 8)


def test_cmsa_learns_the_distribution_of_the_plain_equations():
    sigma, best = np.linspace(0.5, 2, 12)[:, None], [8, 5, 2, 6]
    own = updated(CMSA, state_of(CMSA, offspring_steps=sigma), feedback_of(OFFSPRING, VALUES))[1]
    s, tau = ((OFFSPRING - 0.25) / sigma)[best], 1 + 4 * 5 / (2 * 4)
    covariance = (1 - 1 / tau) * np.eye(4) + sum(np.outer(row, row) for row in s) / 4 / tau
    np.testing.assert_allclose(own.step**2 * own.covariance, sigma[best].mean() ** 2 * covariance)


@pytest.mark.slow
def test_cmsa_solves_a_narrow_rotated_valley():
    algorithm = dj.CMSAES(population=10, offspring=40)
    axes = np.logspace(0, 3, 4)[:, None] * stats.ortho_group.rvs(4, random_state=0)

    def step(state, key):
        batch, state = algorithm.ask(key, state)
        values = (((batch.points - 3) @ axes.T) ** 2).sum(axis=1)
        return algorithm.tell(state, feedback_of(batch.points, values, batch.active)), values.min()

    @quick_jit
    def best_values(keys):
        return jax.lax.scan(step, algorithm.init(keys[0], cube(4)), keys[1:])[1]

    assert best_values(jax.random.split(jax.random.key(0), 200))[-1] < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [({"offspring": 30}, "offspring must exceed population"), ({"mixing": 31}, "mixing must be at most")],
)
def test_sizes_that_contradict_each_other_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dj.ES(**options)
