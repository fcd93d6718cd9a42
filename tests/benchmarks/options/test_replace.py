import copy
import dataclasses
import itertools
import pickle
import threading

import jax
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from benchmarks_jax.options.config import Config
from dynopt_jax.core import registry
from dynopt_jax.parts import DirectedSearch

STANDARD = [dataclasses.replace, *([copy.replace] if hasattr(copy, "replace") else [])]


def total(x, t):
    return x.sum()


class Own(dj.Algorithm):
    size: int = 4
    elite: int | None = None
    config: float = 1.0

    def __post_init__(self):
        if self.elite is None:
            object.__setattr__(self, "elite", self.size // 2)


@dataclasses.dataclass(frozen=True)
class Percent(Config):
    share: float = 50
    other: int = 0

    def __post_init__(self):
        object.__setattr__(self, "share", self.share / 100)


class Doubled(dj.PSO):
    def __init__(self, pairs=3, log=None, **options):
        super().__init__(population=2 * pairs, **options)


SQUARE = {"function": total, "lower": 0, "upper": 1, "dimension": 2}
# With the original's fields as options, each of these would come out otherwise, or not at all.
DEPENDENT = [
    (bj.GMPB, {"instance": "F2"}, {"instance": "F5"}),
    (bj.GMPB, {"instance": "F1", "peaks": 5}, {"instance": "F8"}),
    (bj.DynPORTAL, {"shift": 3}, {"instance": "P10"}),
    (bj.MovingPeaks, {"lambda_": 0.2}, {"scenario": 1}),
    (bj.MovingPeaks, {"height_severity": 1}, {"min_height": 1, "max_height": 10}),
    (bj.MovingPeaks, {}, {"budget": 7000}),
    (bj.MovingPeaks, {"budget": 7000}, {"budget": None}),
    (bj.Static, {}, {"function": "rastrigin"}),
    (bj.Static, {}, {"upper": 200}),
    (bj.Static, {}, {"budget": 100}),
    (bj.Drifting, {}, {"function": "schaffer"}),
    (bj.FunctionProblem, SQUARE, {"dimension": 3}),
    (bj.FunctionProblem, SQUARE, {"optimum": 0}),
    (bj.FunctionProblem, {"function": total, "lower": [0, 0], "upper": 1, "x0": 1}, {"lower": [0] * 3}),
    (dj.PSO, {}, {"inertia": 0.7}),
    (dj.ES, {}, {"population": 3}),
    (Own, {}, {"size": 10}),
    (Percent, {"share": 20}, {"other": 1}),
]
INDEPENDENT = [
    (bj.GMPB, {"instance": "F5"}, {"shift": 3, "environments": 7}),
    (bj.GMPB, {}, {"instance_name": "F5", "peaks": 10}),
    (bj.GMPB, {"peaks": 3}, {"instance_name": "F5"}),
    (bj.MovingPeaks, {"budget": 7000}, {"period": 1000}),
    (bj.MovingPeaks, {"scenario": 3}, {"lambda_": 0.1}),
    (bj.G24, {}, {"variant": "8a"}),
    (bj.FunctionProblem, SQUARE, {"lower": [-1, 0], "maximize": True}),
    (dj.PSO, {"inertia": 0.5}, {"inertia": 0.7}),
    (dj.PSO, {"c1": 2.05, "c2": 2.05}, {"inertia": 0.7}),
    (Own, {"elite": 2}, {"size": 10, "config": 2}),
    (Own, {}, {}),
]


@pytest.mark.parametrize("clone", [lambda c: c, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
@pytest.mark.parametrize(("kind", "options", "changes"), DEPENDENT + INDEPENDENT)
def test_it_is_as_if_written_so(kind, options, changes, clone):
    original = clone(kind(**options))
    assert dj.replace(original, **changes) == kind(**options | changes)
    assert vars(original) == vars(kind(**options))


@pytest.mark.parametrize("standard", STANDARD)
@pytest.mark.parametrize(("kind", "options", "changes"), DEPENDENT)
def test_the_standard_library_is_refused_where_it_would_be_wrong(kind, options, changes, standard):
    with pytest.raises(ValueError, match=r"^[^\n]*use dj\.replace[^\n]*$"):
        standard(kind(**options), **changes)


@pytest.mark.parametrize("standard", STANDARD)
@pytest.mark.parametrize(("kind", "options", "changes"), INDEPENDENT)
def test_the_standard_library_works_where_it_is_right(kind, options, changes, standard):
    assert standard(kind(**options), **changes) == kind(**options | changes)


@pytest.mark.parametrize("name", [*registry.ALGORITHMS, *registry.PROBLEMS])
def test_nothing_replaced_gives_the_same(name):
    config = (registry.algorithm_class if name in registry.ALGORITHMS else registry.problem_class)(name)()
    assert dj.replace(config) == dataclasses.replace(config) == config


@pytest.mark.parametrize("first", [dj.replace, *STANDARD])
def test_presets_still_apply_after_an_earlier_replacement(first):
    assert dj.replace(first(bj.GMPB(), shift=3), instance="F5") == bj.GMPB(instance="F5", shift=3)


def test_a_part_is_replaced_within_its_algorithm():
    algorithm = dj.PSOLS(detectors=2, local_search=DirectedSearch(step=1))
    replaced = dj.replace(algorithm, local_search=dj.replace(algorithm.local_search, discount=0.5))
    assert replaced == dj.PSOLS(detectors=2, local_search=DirectedSearch(step=1, discount=0.5))
    assert dj.replace(replaced, detectors=3).local_search == replaced.local_search


def test_after_a_pytree_what_differs_from_the_presets_counts_as_written():
    problem = jax.tree.map(lambda leaf: leaf, bj.GMPB(instance="F8", shift=3))
    assert dj.replace(problem, instance="F5") == bj.GMPB(instance="F5", shift=3)
    with pytest.raises(ValueError, match=r"dj\.replace"):
        dataclasses.replace(problem, instance_name="F5")


@pytest.mark.parametrize("replace", [dj.replace, *STANDARD])
def test_numbers_may_be_traced(replace):
    algorithm, problem = dj.PSO(inertia=0.5), bj.FunctionProblem(**SQUARE)
    assert jax.jit(lambda w: replace(algorithm, inertia=w).inertia)(0.25) == 0.25
    assert jax.jit(lambda a, w: replace(a, inertia=w).c1)(algorithm, 0.25) == np.float32(algorithm.c1)
    assert jax.jit(lambda top: replace(bj.MovingPeaks(), max_height=top).first_height)(40.0) == 35
    assert jax.jit(lambda top: replace(problem, upper=top).upper)(3.0) == (3, 3)
    assert jax.jit(lambda p: replace(p, maximize=True).upper)(problem) == (1, 1)


def test_a_constructor_of_ones_own_gets_its_arguments_again():
    assert dj.replace(Doubled(5), inertia=0.7) == Doubled(5, inertia=0.7)
    assert dj.replace(Doubled(), pairs=4).population == 8
    assert pickle.loads(pickle.dumps(Doubled(5, log=threading.Lock()))) == Doubled(5)


def test_a_constructor_may_pass_its_arguments_on():
    class Passing(bj.FunctionProblem):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)

    for replace in dj.replace, *STANDARD:
        assert replace(Passing(total, lower=[0], upper=1), period=5).period == 5


def test_later_edits_of_an_argument_do_not_count():
    lower = np.zeros(2)
    problem = bj.FunctionProblem(total, lower=lower, upper=iter([1, 2]))
    lower -= 5
    assert dj.replace(problem, period=5) == bj.FunctionProblem(total, lower=0, upper=[1, 2], period=5)


@pytest.mark.parametrize("replace", [dj.replace, *STANDARD])
def test_single_limits_keep_the_dimension(replace):
    assert replace(bj.FunctionProblem(total, lower=0, upper=[1, 2]), upper=5).upper == (5, 5)


def test_a_default_that_differs_each_time_is_no_reason_to_refuse():
    class Tagged(Config):
        tag: int = dataclasses.field(default_factory=itertools.count().__next__)
        size: int = 1

    assert vars(dataclasses.replace(Tagged(), size=2)) == {"tag": 0, "size": 2}


@pytest.mark.parametrize(
    ("config", "options", "message"),
    [
        (bj.GMPB(), {"peeks": 3}, "did you mean 'peaks'"),
        (bj.GMPB(), {"peaks": 0}, "peaks must be"),
        (bj.GMPB(), {"instance": "F1", "instance_name": "F3"}, "instance is given twice"),
        (bj.GMPB, {}, "needs an instance.* got the class GMPB"),
        ("gmpb", {}, "needs an instance.* got a str"),
    ],
)
def test_mistakes_get_one_line(config, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dj.replace(config, **options)
