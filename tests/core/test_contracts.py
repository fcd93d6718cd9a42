import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from tests.helpers import quick_jit


@pytest.mark.slow
def test_an_algorithm_follows_a_target_inside_a_scan():
    algorithm = dj.RPSO(population=10)

    def track(upper):
        def step(state, inputs):
            key, target, last = inputs
            batch, state = algorithm.ask(key, state)
            values = jnp.sum((batch.points - target) ** 2, axis=1)
            feedback = dj.Feedback.of(batch, values, constraints=batch.points[:, 0] - 3, changed=last)
            return algorithm.tell(state, feedback), batch.points[jnp.argmin(feedback.score)]

        state = algorithm.init(
            jax.random.key(0), dj.Space.of([0, 0], upper, changes="announced", constraints=1)
        )
        inputs = (
            jax.random.split(jax.random.key(1), 200),
            jnp.repeat(jnp.array([2, 4]), 100),
            jnp.arange(200) == 99,
        )
        return jax.lax.scan(step, state, inputs)[1]

    found = np.asarray(quick_jit(track)(9.0))
    np.testing.assert_allclose(found[[99, 199]], [[2, 2], [3, 4]], atol=0.1)


def test_feedback_orders_points_and_hides_what_is_not_known():
    batch = dj.Batch.of(jnp.zeros((6, 1)), active=jnp.arange(6) < 5)
    feedback = dj.Feedback.of(batch, [2, 1, 0, np.nan, 0, -9], constraints=[0, 1, 2, 0, np.nan, 0])
    assert feedback.score[0] == 2 and (np.diff(feedback.score[:4]) > 0).all()
    assert np.isposinf(feedback.score[3:]).all() and feedback.evaluated.tolist() == [True] * 5 + [False]
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(feedback))


BATCH = dj.Batch(np.zeros((3, 2)), np.ones(3, bool), np.zeros(3, bool))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Space.of(0, 1), "one number per coordinate"),
        (lambda: dj.Space.of([2], [1]), "must not exceed"),
        (lambda: jax.jit(dj.Space.of)(0.0, 1.0), r"shape \(D,\)"),
        (lambda: dj.Space.of([0], [1], changes="hiden"), "hidden"),
        (lambda: dj.Space.of([0], [1], constraints=-1), "constraints"),
        (lambda: dj.Feedback.of(BATCH, [1.0]), r"values must have shape \(3,\)"),
        (lambda: dj.Feedback.of(BATCH, np.zeros((3, 1))), r"got \(3, 1\)"),
        (
            lambda: dj.Feedback.of(BATCH, np.zeros(3), constraints=np.zeros((2, 3))),
            "constraints must have shape",
        ),
        (lambda: dj.Feedback.of(BATCH, np.zeros(3), constraints=np.ones(3, bool)), "true or false"),
        (lambda: dj.Feedback.of(BATCH, np.zeros(3), changed=np.ones(3, bool)), "changed must have shape"),
        (lambda: dj.Feedback.of(BATCH, np.zeros(3), gradient=np.ones(3)), "gradient must have shape"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
