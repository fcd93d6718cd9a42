"""What tests of several packages share."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.blocks import backends, placement, schedule
from dynopt_jax.studies.plan import study_of

# Nearly all the time of the tests is compilation. Each version of XLA knows only some of these.
QUICK_OPTIONS = {
    name: value
    for name, value in {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        **backends.ONE_THREAD,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_use_new_xtile_lowering": False,
    }.items()
    if backends._is_known(name, value)
}
QUICK = dataclasses.replace(backends.VMAP, step_options=QUICK_OPTIONS, start_options=QUICK_OPTIONS)
# For a long run of costly steps: these take 60% longer to compile, and the program is several times as fast.
LONG_RUN_OPTIONS = QUICK_OPTIONS | {"xla_backend_optimization_level": 1}
quick_jit = functools.partial(jax.jit, compiler_options=QUICK_OPTIONS)


class Probe(dj.Algorithm):
    """Asks for four evenly spaced points in every step, and compiles in no time."""

    def init(self, key, space):
        return space

    def ask(self, key, state):
        return dj.Batch.of(jnp.linspace(state.lower, state.upper, 4)), state

    def tell(self, state, feedback):
        return state


def problem_of(function, **options):
    defaults = {"lower": [0], "upper": 1, "period": 8, "environments": 1, "optimum": 0}
    return bj.FunctionProblem(function, **defaults | options)


def error_of(problem, **options):
    """The offline error of a probe, which is the function's value where that is constant."""
    problem = problem if isinstance(problem, bj.Problem) else problem_of(problem)
    return dj.run(Probe(), problem, runs=1, curve_points=2, **options).metrics["offline_error"][0]


def block_size(algorithm, problem):
    return schedule.block_size(study_of(algorithm, problem).cells[0].traced, placement.devices()[0])


def make_feedback(points, values, constraints, evaluated, changed=False):
    batch = dj.Batch.of(points, active=evaluated)
    return dj.Feedback.of(batch, values, constraints=constraints, changed=changed)
