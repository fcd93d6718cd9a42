import dataclasses
import math
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks_jax import FunctionProblem

X = np.array([1.0, 3.0])


def bowl(x, t):
    return jnp.sum((x - t) ** 2)


def wrap(function=bowl, **options):
    return FunctionProblem(function, **{"lower": 0, "upper": [4, 5]} | options)


@jax.jit
def at_time_two(problem):
    return problem.evaluate(None, X, 2), problem.optimum(None, 2)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (bowl, 2),
        (lambda x, t: x[1:] * t, 6),
        (lambda x, t: jnp.argmax(x) + t, 3),
        (lambda x, t: 7, 7),
        (lambda x, t: (x[0],), 1),
    ],
)
def test_any_single_number_is_a_value(function, expected):
    (value, constraints), optimum = at_time_two(wrap(function))
    assert (value, value.shape, value.dtype, constraints.shape) == (expected, (), np.float32, (0,))
    assert np.isnan(optimum) and not wrap(function).has_optimum


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"constraints": lambda x, t: x[0] - t}, [-1]),
        ({"constraints": lambda x, t: [x[0], t, x - 1]}, [1, 2, 0, 2]),
        ({"constraints": lambda x, t: []}, []),
        ({"constraints": lambda x, t: -x, "equalities": lambda x, t: x - 3}, [-1, -3, 1.75, -0.25]),
    ],
)
def test_constraints_and_equalities_become_one_vector(options, expected):
    assert at_time_two(wrap(equality_tolerance=0.25, **options))[0].constraints.tolist() == expected


@pytest.mark.parametrize(("optimum", "expected"), [(0, 0), ("-1.5", -1.5), (lambda t: 3 * t, 6)])
def test_the_optimum_is_a_number_or_a_function(optimum, expected):
    assert wrap(optimum=optimum).has_optimum
    assert at_time_two(wrap(optimum=optimum))[1] == expected


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, t: x**2, r"returned shape \(2,\): return one number"),
        (lambda x, t: (x[0], x[1]), "returned 2 values"),
        (lambda x, t: None, "returned None"),
        (lambda x, t: {"loss": x[0]}, "returned a dict"),
        (lambda x, t: x[0] * 1j, "return real numbers"),
        (lambda x, t: float(x[0]), r"replace float\(\)"),
        (lambda x, t: math.sin(x[0]), "and math by jax.numpy"),
        (lambda x, t: x[0] if x[0] > 0 else t, "jnp.where"),
        (lambda x, t: np.sin(x).sum(), "replace numpy by jax.numpy"),
        (lambda x, t: x[0] - [1, 2][t], "index a jnp array"),
        (lambda x: x[0], r"function\(x, t\) raised TypeError .*1 positional argument"),
    ],
)
def test_a_function_that_cannot_work_is_told_what_to_change(function, message):
    with pytest.raises(ValueError, match=f"{message}.*dynopt_jax.OnlineOptimizer") as caught:
        wrap(function)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": None}, "function is required"),
        ({"function": 3}, "function must be a function or its import path"),
        ({"function": "math.no_such"}, "function 'math.no_such' cannot be imported"),
        ({"constraints": lambda x, t: x > 0}, "constraints.* returned true or false"),
        ({"constraints": lambda x, t: None}, "constraints.* returned None"),
        ({"equalities": lambda x, t: float(x[0])}, "equalities.* needs a Python number"),
        ({"optimum": lambda t: jnp.ones(2)}, r"optimum\(t\) returned shape"),
        ({"optimum": np.nan}, "optimum must be a finite number"),
        ({"lower": 6}, "lower .* must not exceed upper"),
    ],
)
def test_other_mistakes_name_the_argument(options, message):
    with pytest.raises(ValueError, match=message):
        wrap(**options)


def test_a_function_by_import_path():
    problem = wrap(f"{__name__}:bowl", maximize="true", constraints="none")
    assert problem == wrap(bowl, maximize=True, lower=[0, 0])
    assert problem.to_dict()["function"] == f"{__name__}.bowl"


def test_the_same_function_compiles_once_whatever_the_numbers():
    @dataclasses.dataclass
    class Unhashable:
        def __call__(self, x, t):
            return x[0]

    traces = []

    @jax.jit
    def upper_limits(problem):
        traces.append(None)
        return problem.box.upper

    for function in bowl, Unhashable():
        assert upper_limits(wrap(function, optimum=0)).tolist() == [4, 5]
        assert upper_limits(wrap(function, optimum=1, lower=1, upper=[1, 2], period=9)).tolist() == [1, 2]
    assert len(traces) == 2


def test_threads_that_build_problems_leave_the_warning_filters_alone():
    before, inside, first_done = list(warnings.filters), threading.Event(), threading.Event()

    def first(x, t):
        second.start()
        inside.wait(0.2)  # it is set only if the two overlap
        return x[0]

    def later(x, t):
        inside.set()
        first_done.wait(5)
        return x[0]

    second = threading.Thread(target=lambda: FunctionProblem(later, lower=[0], upper=1))
    FunctionProblem(first, lower=[0], upper=1)
    first_done.set()
    second.join()
    assert inside.is_set() and warnings.filters == before


TABLE = np.arange(7.0) ** 2
USES_OF_T = {
    "square": (lambda t: t**2 * 1e-10, None),
    "product": (lambda t: (t * t - 3 * t + 1) / 7, None),
    "fifth power": (lambda t: 1e-20 * t**5, None),
    "difference": (lambda t: 1.0 * ((t + 1) ** 2 - t**2), None),
    "jitted": (jax.jit(lambda t: 1e-9 * -(t**2)), lambda t: -1e-9 * t**2),
    "array": (lambda t: jnp.array([t, t * t]) @ jnp.array([1e-3, 1e-9]), lambda t: 1e-3 * t + 1e-9 * t**2),
    "after a start": (lambda t: 1e-10 * jnp.maximum(t - 2, 0) ** 2, lambda t: 1e-10 * (t - 2) ** 2),
    "of a whole part": (lambda t: 1e-10 * (t // 2) ** 3, None),
    "unsigned hash": (lambda t: t.astype("uint32") * np.uint32(2654435761), lambda t: t * 2654435761 % 2**32),
    "int32 callback": (
        lambda t: jax.pure_callback(lambda t: t % 7, jax.ShapeDtypeStruct((), "int32"), t),
        lambda t: t % 7,
    ),
    "ratio": (lambda t: t / 7, None),
    "whole numbers": (lambda t: t % 7 + t // 11 + (t & 5) + (t >> 3) + (t ^ 9), None),
    "index": (lambda t: jnp.asarray(TABLE)[t % 7], lambda t: TABLE[t % 7]),
    "switch": (lambda t: jax.lax.switch(t % 3, [lambda: 5.0, lambda: 6.0, lambda: 7.0]), lambda t: 5 + t % 3),
    "loop": (lambda t: jax.lax.fori_loop(0, t % 9, lambda i, total: total + 2.0, 0.0), lambda t: 2 * (t % 9)),
    "int32 branch": (lambda t: jax.lax.cond(t > 5, lambda: t, lambda: jnp.int32(5)), lambda t: max(t, 5)),
    "callback": (
        lambda t: jax.pure_callback(
            lambda t: np.float32(TABLE[int(t) % 7]),
            jax.ShapeDtypeStruct((), "float32"),
            t,
            vmap_method="sequential",
        ),
        lambda t: TABLE[t % 7],
    ),
    "key": (
        lambda t: jax.random.uniform(jax.random.fold_in(jax.random.key(1), t)),
        lambda t: float(jax.random.uniform(jax.random.fold_in(jax.random.key(1), t))),
    ),
}


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("use", USES_OF_T)
def test_t_gives_the_numbers_of_a_python_integer_and_serves_as_one(use, x64):
    function, in_python = USES_OF_T[use]
    with jax.enable_x64(x64):
        problem = wrap(lambda x, t: function(t), constraints=lambda x, t: function(t), optimum=function)
        read = jax.jit(lambda t: (*problem.evaluate(None, X, t), problem.optimum(None, t)))
        for t in 3, 46_341, 59_999:
            expected = (in_python or function)(t)
            np.testing.assert_allclose(np.hstack(read(t)), expected, rtol=1e-14 if x64 else 1e-6)


def test_a_plain_use_of_t_adds_no_operation_but_its_widening():
    def operations(t):
        traced = jax.make_jaxpr(wrap(lambda x, t: jnp.sum(x - t) + jnp.sin(t / 7)).evaluate_in)(t, X)
        return {equation.primitive.name for equation in traced.eqns}

    assert operations(jnp.int32(1)) == operations(jnp.int16(1))  # only an int32 is taken for a number


def test_a_gradient_passes_a_custom_rule_beside_t():
    @jax.custom_vjp
    def doubled_slope(x):
        return x

    doubled_slope.defvjp(lambda x: (x, None), lambda _, slope: (2 * slope,))
    problem = wrap(lambda x, t: jnp.sum(doubled_slope(x)) * t**2)
    slope = jax.grad(lambda x: problem.evaluate(None, x, 50_000).value)(X)
    np.testing.assert_allclose(slope, [5e9, 5e9], rtol=1e-6)
