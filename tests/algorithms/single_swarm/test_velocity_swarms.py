"""PSO, FIPS and CLPSO."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.algorithms.single_swarm import flight
from dynopt_jax.parts.moves import Particles
from tests.algorithms.single_steps import assert_mean, cube, feedback_of, proposals, state_with, updated

pytestmark = pytest.mark.usefixtures("x64")

BESTS, POSITION, VELOCITY = np.random.default_rng(0).uniform(-5, 5, (3, 5, 2))
VALUES = np.array([3.0, 0, 4, 2, 1])
RING_LEADERS = BESTS[[1, 1, 1, 4, 4]]
CHI = 0.7298437881
COUNT = 4000


def velocities(algorithm, generation=1):
    state = state_with(algorithm, cube(2), BESTS, VALUES)
    state = state._replace(own=Particles(POSITION, VELOCITY), generation=jnp.int32(generation))
    batch, particles = proposals(algorithm, state, COUNT)
    np.testing.assert_allclose(batch.points, POSITION + particles.velocity, atol=1e-12)
    return particles.velocity


@pytest.mark.slow
@pytest.mark.parametrize(("topology", "leaders"), [("global", BESTS[1]), ("ring", RING_LEADERS)])
def test_the_constriction_form_has_the_mean_and_variance_of_its_equation(topology, leaders):
    drawn = velocities(dj.PSO(population=5, topology=topology, c1=1.1, c2=3.0))
    own, social = CHI * 1.1 * (BESTS - POSITION), CHI * 3.0 * (leaders - POSITION)
    mean = CHI * VELOCITY + (own + social) / 2
    assert_mean(drawn, mean)
    assert_mean((drawn - mean) ** 2, (own**2 + social**2) / 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"inertia": 0.9, "final_inertia": 0.4, "generations": 100},
        {"inertia": optax.linear_schedule(0.9, 0.4, 100)},
    ],
)
def test_the_inertia_falls_and_then_stays(options):
    coasting = dj.PSO(population=5, c1=0, c2=0, **options)
    for generation, weight in [(1, 0.9), (51, 0.65), (101, 0.4), (999, 0.4)]:
        np.testing.assert_allclose(velocities(coasting, generation)[0], weight * VELOCITY, rtol=1e-6)


def test_the_clamp_is_in_percent_of_the_box():
    coasting = dj.PSO(population=5, c1=0, c2=0, inertia=1, max_velocity=1)
    np.testing.assert_allclose(velocities(coasting)[0], np.clip(VELOCITY, -2, 2))


def test_a_particle_turns_on_a_wall():
    moved = flight.bounce(cube(3), np.array([[90.0, -90, 0]]), np.array([[20.0, -40, 7]]))
    np.testing.assert_array_equal(moved, [[[100, -100, 7]], [[-10, 20, 7]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"c1": 1, "c2": 1}, "must exceed 4"),
        ({"final_inertia": 0.4}, "needs a number for inertia"),
        ({"inertia": lambda step: 0.9 if step < 5 else 0.4}, "schedule that JAX can trace"),
        ({"inertia": lambda step: jnp.ones(2)}, "shape"),
        ({"inertia": -1}, "inertia must be"),
    ],
)
def test_pso_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        dj.PSO(**options)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "offsets"), [(1, [-1, 0, 1]), (9, range(5))])
def test_fips_is_drawn_to_every_neighbour(radius, offsets):
    pulls = np.array([[BESTS[(i + offset) % 5] - POSITION[i] for i in range(5)] for offset in offsets])
    pulls *= CHI * 4.1 / len(offsets)
    drawn, mean = velocities(dj.FIPS(population=5, radius=radius)), CHI * VELOCITY + pulls.sum(axis=0) / 2
    assert_mean(drawn, mean)
    assert_mean((drawn - mean) ** 2, (pulls**2).sum(axis=0) / 12)


def learners(algorithm, position=POSITION, **own):
    state = state_with(algorithm, cube(2), BESTS, VALUES)
    return state._replace(own=state.own._replace(particles=Particles(position, VELOCITY), **own))


@pytest.mark.slow
def test_clpso_picks_exemplars_by_tournament_at_each_particles_rate():
    algorithm = dj.CLPSO(population=5)
    exemplars = proposals(algorithm, learners(algorithm), COUNT)[1].exemplars
    learns = exemplars != np.arange(5)[:, None]
    rate = 0.05 + 0.45 * np.expm1(10 * np.arange(5) / 4) / np.expm1(10)
    assert learns.any(axis=2).all()
    assert_mean(learns.sum(axis=2), 2 * rate + (1 - rate) ** 2)
    # The better of two draws from the others, which are 1, 3, 0 and 2 in order of merit.
    teachers = exemplars[:, 4][learns[:, 4]]
    assert_mean(teachers[:, None] == np.array([1, 3, 0, 2]), np.array([7, 5, 3, 1]) / 16)


def test_clpso_follows_its_exemplars_until_the_gap_is_reached():
    algorithm, exemplars = dj.CLPSO(population=5), np.int32([[1, 0], [1, 3], [4, 0], [3, 2], [0, 4]])
    state = learners(algorithm, exemplars=exemplars, failures=np.int32([0, 3, 6, 6, 7]))
    own = proposals(algorithm, state, COUNT)[1]
    assert (own.exemplars == exemplars).all(axis=(0, 2)).tolist() == [True] * 4 + [False]
    assert own.failures[0].tolist() == [0, 3, 6, 6, 0]
    mean = 0.9 * VELOCITY + 1.49445 / 2 * (BESTS[exemplars, [0, 1]] - POSITION)
    assert_mean(own.particles.velocity[:, :4], mean[:4])


@pytest.mark.parametrize(("reset", "after_success"), [(True, 0), (False, 2)])
def test_clpso_counts_only_evaluated_failures(reset, after_success):
    algorithm = dj.CLPSO(population=5, reset_on_success=reset)
    feedback = feedback_of(POSITION, VALUES + np.array([-1, 1, 0, -1, 1]), np.arange(5) < 3)
    own = updated(algorithm, learners(algorithm, failures=np.full(5, 2, np.int32)), feedback)[1]
    assert own.failures.tolist() == [after_success, 3, 3, 2, 2]


def test_clpso_skips_particles_outside_the_box_unless_all_are():
    algorithm = dj.CLPSO(population=5)
    for outside, active in [([1, 0, 0, 1, 0], [0, 1, 1, 0, 1]), ([1] * 5, [1] * 5)]:
        position = POSITION + 500 * np.array(outside)[:, None]
        batch = proposals(algorithm, learners(algorithm, position), COUNT)[0]
        assert (batch.active == np.array(active, bool)).all()
        assert (np.abs(batch.points) <= 100).all()


@pytest.mark.slow
def test_clpso_reaches_its_published_order_of_accuracy():
    """Liang et al. (2006), Table IV. The median, since a rare run keeps a coordinate in the wrong basin."""
    for function, published in {"sphere": 4.46e-14, "rastrigin": 4.85e-10, "schwefel": 1.27e-12}.items():
        problem = bj.Static(function=function, ranges="clpso", budget=200_000)
        errors = dj.run(dj.CLPSO(), problem, runs=30, progress=False).metrics["best_error_before_change"]
        assert np.median(errors) < 10 * published
