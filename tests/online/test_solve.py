import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.online import searches
from dynopt_jax.online.variables import Variables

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


VARIABLES = {
    "valve": (0, 100),
    "stages": dj.Variable(1, 8, step=1),
    "gap": dj.Variable(0, 1, step=0.1),
    "rate": dj.Variable(1e-4, 0.1, log=True),
}
NAMED = {"variables": VARIABLES, "algorithm": "rpso"}


def cost(x):
    price = jnp.array([9, 9, 8, 7, 4, 1, 0, 2, 9])[x["stages"]]
    return price + 10 * abs(x["gap"] - 0.3) + ((x["valve"] - 70) / 10) ** 2 + (x["rate"] * 1000 - 2) ** 2


def test_named_variables_give_the_same_compiled_and_called(plain_backend):
    def run(jit):
        seen = []
        with jax.enable_x64(True):
            best = dj.minimize(
                cost,
                constraints=lambda x: x["stages"] - 5,
                budget=900,
                callback=seen.append,
                jit=jit,
                **NAMED,
            )
        assert all(list(each.x) == list(VARIABLES) for each in seen)
        return best

    compiled, called = run(True), run(False)
    assert compiled.x == pytest.approx(called.x, rel=1e-9)
    assert compiled.value == pytest.approx(called.value, rel=1e-9) == pytest.approx(1, abs=0.01)
    assert (repr(compiled.x["stages"]), compiled.x["gap"]) == ("5", 0.3)


@pytest.mark.parametrize(("jit", "precision"), [(True, "float64"), (True, "float32"), (False, "float32")])
def test_a_named_x0_is_evaluated_and_returned_as_given(plain_backend, jit, precision):
    x0 = {"rate": 0.003, "gap": 0.7, "stages": 8, "valve": 40.1}

    def matches(x):
        return sum(1.0 * (x[name] == value) for name, value in x0.items())

    best = dj.maximize(matches, x0=x0, budget=30, jit=jit, precision=precision, **NAMED)
    assert (best.x, best.value) == (x0, 4)


@pytest.mark.parametrize(
    ("f", "lowest"),
    [
        (lambda x: -len(range(x["stages"])), -8),
        (lambda x: [0, 5, 4, 3, -2, 1, 1, 1, 1][x["stages"]], -2),
        (lambda x: 10 ** -x["stages"], 1e-8),
        (lambda x: -(x["stages"] ** 30), -(8**30)),
    ],
    ids=["range", "index", "negative power", "overflow"],
)
def test_a_whole_variable_means_what_it_does_in_python(plain_backend, f, lowest):
    assert dj.minimize(lambda x: 1.0 * f(x), budget=100, **NAMED).value == lowest


def test_a_function_of_jax_integers_is_still_compiled(plain_backend):
    calls = []
    dj.minimize(lambda x: calls.append(x) or cost(x), budget=200, **NAMED)
    assert len(calls) < 30


def test_a_gradient_on_a_log_scale_is_right_also_at_x0_and_the_limits(x64):
    variables = Variables(VARIABLES, {"valve": 100, "stages": 2, "gap": 0.5, "rate": 0.01})
    for point in variables.x0, variables.lower:
        x = variables.decode(point[None])[0]
        gradient = jax.jit(jax.grad(lambda p: cost(searches._traced_values(variables, p))))(point)
        expected = (x["valve"] - 70) / 50, 0, 0, 2000 * (x["rate"] * 1000 - 2) * x["rate"]
        np.testing.assert_allclose(gradient, expected)


def test_an_error_has_the_best_point_by_name(plain_backend):
    seen = []

    def failing(x):
        if len(seen) == 7:
            raise RuntimeError
        seen.append(x)
        return x["valve"]

    with pytest.raises(RuntimeError) as raised:
        dj.minimize(failing, jit=False, **NAMED)
    assert raised.value.best.x == min(seen, key=lambda x: x["valve"])


def test_limits_are_given_in_one_way():
    with pytest.raises(ValueError, match="takes the place of lower"):
        dj.minimize(cost, lower=0, **NAMED)
    with pytest.raises(TypeError, match="lower and upper, or variables"):
        dj.minimize(cost)
