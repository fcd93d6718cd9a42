import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_heap")]

OPTIONS = {"lower": -5, "upper": 5, "dimension": 2, "algorithm": "rpso"}


def bowl(x):
    return jnp.where(x[0] < 0, jnp.nan, jnp.sum((x - 1) ** 2))


def test_the_defaults_on_the_optimized_path_compile_once(caplog):
    with jax.log_compiles():
        first = dj.minimize(bowl, lower=[-5, -5], upper=[5, 5])
        assert "Compiling" in caplog.text
        caplog.clear()
        again = dj.minimize(bowl, lower=[-5, -5], upper=[5, 5])
        other = dj.minimize(bowl, lower=[2, 3], upper=[4, 3], budget=1003, seed=2**40)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(first.x, 1, atol=1e-4)
    assert (first.value, first.feasible, first.evaluations) == (again.value, True, 10_000)
    assert (other.x[1], other.evaluations) == (3, 1003)
    assert other.value == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("budget", [1, 47, 200])
def test_the_answer_is_the_best_of_exactly_the_budget(plain_backend, budget):
    optimizer, values = dj.OnlineOptimizer(changes="none", seed=5, **OPTIONS), []
    while len(values) < budget:
        values.extend(batch := optimizer.ask().sum(axis=1))
        optimizer.tell(batch)
    best = dj.minimize(jnp.sum, budget=budget, seed=5, **OPTIONS)
    assert best.value == pytest.approx(min(values[:budget]), abs=1e-9)
    assert best.value == pytest.approx(best.x.sum())


def test_maximize_with_both_kinds_of_constraint(plain_backend):
    best = dj.maximize(
        lambda x: x[0] + x[1],
        constraints=lambda x: [x[0] - 2],
        equalities=lambda x: x[0] - 2 * x[1],
        equality_tolerance=0.1,
        precision="float32",
        **OPTIONS,
    )
    assert best.feasible and best.x.dtype == np.float32
    assert best.value == pytest.approx(2 + 1.05, abs=1e-3)


def test_nothing_feasible_and_nothing_finite(plain_backend):
    best = dj.minimize(bowl, constraints=lambda x: 1 + (x[0] - 3) ** 2, **OPTIONS)
    assert not best.feasible and "no feasible point" in best.message
    assert best.x[0] == pytest.approx(3, abs=1e-3)
    with pytest.raises(ValueError, match="no usable point: all 10,000"):
        dj.minimize(bowl, constraints=None, **OPTIONS | {"upper": -1})


def test_data_that_the_function_reads_may_change_between_calls(plain_backend):
    @dataclasses.dataclass
    class Fit:
        target: np.ndarray

        def __call__(self, x):
            return jnp.sum((x - self.target) ** 2)[None]

    fit = Fit(np.ones(2))
    for target in 1.0, -2.0:
        fit.target = np.full(2, target)
        np.testing.assert_allclose(dj.minimize(fit, **OPTIONS).x, target, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: x, {}, r"^f\(x\) returned shape \(2,\): return one number"),
        (lambda x: x, {"jit": False}, r"^f\(x\) must return one real number"),
        (lambda x: None, {}, r"^f\(x\) must return one real number, got None"),
        (lambda x: float(x[0]), {"jit": True}, "float.*jit=False"),
        (lambda x: x[0] if x[0] > 0 else 0, {"jit": True}, r"jnp\.where"),
        (
            lambda x: float(x[0]),
            {"constraints": lambda x: x > 0},
            r"^constraints\(x\) returned true or false",
        ),
        (lambda x: float(x[0]), {"algorithm": "hpsols:local_search=gradient"}, "needs gradients"),
        (bowl, {"x0": [0, 6]}, "^x0 must lie in the box"),
        (bowl, {"x0": [0, 0, 0]}, "^x0 has 3 entries"),
        (bowl, {"x0": [0, np.nan]}, "^x0 must be finite"),
        (bowl, {"timeout": 0}, "^timeout"),
        (bowl, {"target": np.nan}, "^target"),
        (bowl, {"callback": 3}, "^callback"),
        (None, {}, "f must be one function"),
        (bowl, {"constraints": [bowl]}, "constraints must be one function"),
        (bowl, {"constraints": lambda x: x > 0}, r"^constraints\(x\) returned true or false"),
        (bowl, {"budget": 0}, "^budget"),
        (bowl, {"budget": 10**10}, "^budget"),
        (bowl, {"seed": -1}, "^seed"),
        (bowl, {"lower": np.nan}, "^lower"),
        (bowl, {"dimension": 10**6}, "^dimension"),
        (bowl, {"algorithm": 3}, "^algorithm"),
    ],
)
def test_bad_input_gets_one_line(function, options, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        dj.minimize(function, **OPTIONS | options)
    assert "\n" not in str(caught.value)


def test_a_function_that_reads_data_compiles_once(plain_backend, caplog):
    target = np.array([1.0, 2.0])

    def function(x):
        return jnp.sum(jax.jit(lambda y: (y - target) ** 2)(x))

    first = dj.minimize(function, **OPTIONS)
    with jax.log_compiles():
        assert dj.minimize(function, **OPTIONS).value == first.value
    assert "Compiling" not in caplog.text
