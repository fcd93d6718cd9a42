import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from tests.helpers import Probe, error_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_heap")]


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_numpy_data_serves_the_users_precision_and_ours_in_turn(plain_backend, wrap):
    data = np.array([0.1, 0.2])
    function = wrap(lambda x, t: jnp.sum((x - data) ** 2))
    users_own = jax.jit(lambda x: function(x, 0))
    assert users_own(jnp.zeros(2)) == pytest.approx(0.05)

    problem = bj.FunctionProblem(function, lower=[0, 0], upper=1, period=30, environments=1)
    points, values, _ = dj.run(Probe(), problem, runs=1, trajectories=True).cells[0].trajectories
    np.testing.assert_allclose(values, np.sum((points - data) ** 2, axis=-1), rtol=1e-14)

    assert function(jnp.ones(2), 0.5) == pytest.approx(1.45)
    assert users_own(jnp.ones(2)) == pytest.approx(1.45)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_an_array_that_is_edited_in_place_is_read_again(plain_backend, wrap, precision):
    data = np.array([1.0, 0.0])
    function = wrap(lambda x, t: jnp.sum(0 * x + data))
    users_own = jax.jit(lambda x: function(x, 0))
    for value in 1, 3, 1:
        data[0] = value
        users_own(jnp.zeros(1))  # its trace holds the array as it is first converted
        assert error_of(function, precision=precision) == value


@pytest.mark.parametrize("kind", ["scan", "cond"])
def test_a_float32_global_that_clashes_gets_advice(plain_backend, kind):
    start = jnp.ones((), jnp.float32)

    def function(x, t):
        if kind == "cond":
            return jax.lax.cond(t >= 0, lambda: start, lambda: x[0])
        return jax.lax.scan(lambda total, term: (total + 0 * term, None), start, x)[0]

    with pytest.raises(TypeError, match='pass precision="float32"') as caught:
        error_of(function)
    assert "\n" not in str(caught.value)
    assert error_of(function, precision="float32") == 1
