import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynopt_jax.engine.staging.stage import TracedFunction

X = np.ones(3, np.float32)


def fingerprint(function):
    return TracedFunction(function, X).fingerprint


def closure(value):
    return lambda x: jnp.sum(x[0] * value)


def long_array(value):
    return np.where(np.arange(5000) == 2500, value, 0)  # the difference is where printing leaves a gap


def calling_back(value):
    return lambda x: jax.pure_callback(lambda y: y * value, x, x)


def with_own_derivative(value):
    function = jax.custom_jvp(lambda x: x.sum())
    function.defjvp(lambda x, dx: (function(*x), value * jnp.sum(*dx)))
    return jax.grad(function)


MAKERS = {
    "number": closure,
    "sign of zero": lambda value: closure([0.0, -0.0][value - 1]),
    "array": lambda value: closure(long_array(value)),
    "jax array": lambda value: closure(jnp.asarray(long_array(value))),
    "key": lambda value: lambda x, key=jax.random.key(value): jax.random.normal(key),  # noqa: B008
    "in jit": lambda value: jax.jit(closure(long_array(value))),
    "in a loop": lambda value: lambda x: jax.lax.map(closure(long_array(value)), x[None]),
    "in a branch": lambda value: lambda x: jax.lax.cond(x[0] > 0, jnp.sum, closure(value), x),
    "operation": lambda value: [jnp.sin, jnp.cos][value - 1],
    "parameter": lambda value: lambda x: x ** (value + 2),
    "order of operands": lambda value: lambda x: jnp.subtract(*(x, 2 * x)[:: (-1) ** value]),
    "update function": lambda value: lambda x: x.at[0].apply([jnp.sin, jnp.cos][value - 1]),
    "own derivative": with_own_derivative,
    "callback": calling_back,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_functions_are_told_apart_by_what_they_compute(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))
    assert bool(fingerprint(make(1)).opaque) == (make is calling_back)


def test_names_and_the_way_to_a_value_do_not_count():
    def scaled(x, value):
        return value * x

    assert fingerprint(jax.jit(functools.partial(scaled, value=2))) == fingerprint(jax.jit(lambda y: 2 * y))


def test_a_reference_is_opaque():
    first, second = jax.new_ref(X), jax.new_ref(X)
    assert (
        fingerprint(lambda x: first[...])
        == fingerprint(lambda x: first[...])
        != fingerprint(lambda x: second[...])
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: lambda x: jax.lax.map(f, x[None])[0]])
@pytest.mark.parametrize("shape", [(), (3,), (3000,)])
def test_a_stage_sees_no_later_edit(wrap, shape):
    data = np.ones(shape, np.float32)
    trace = TracedFunction(wrap(lambda x: jnp.max(x[0] * data)), X)
    data[...] = 5
    assert trace(X) == 1


SCRIPT = """
import jax, jax.numpy as jnp, optax, benchmarks_jax as bj, dynopt_jax as dj
from dynopt_jax import parts
from dynopt_jax.studies.plan import study_of

@jax.jit
def f(x, t):
    return jnp.sort(jax.nn.relu(jnp.linalg.solve(jnp.eye(2), x)))[0] + jax.random.normal(jax.random.key(1))

algorithm = dj.PSOLS(local_search=parts.GradientSearch(optimizer=optax.adam(0.1)))
(cell,) = study_of(algorithm, bj.FunctionProblem(f, lower=[0, 0], upper=1)).cells
print(cell.id, cell.traced.opaque)
"""


@pytest.mark.slow
def test_an_id_is_the_same_in_another_process_with_jax_on_the_path():
    jax_folder = os.path.dirname(os.path.dirname(jax.__file__))
    path = os.pathsep.join([os.environ.get("PYTHONPATH", "."), jax_folder])
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | settings, text=True)
        for settings in ({"PYTHONHASHSEED": "1"}, {"PYTHONHASHSEED": "2", "PYTHONPATH": path})
    )
    assert first == second and first.split()[1] == "False"
