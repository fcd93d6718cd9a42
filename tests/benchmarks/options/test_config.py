import dataclasses
import pickle
from typing import Literal

import jax
import pytest
from hypothesis import given, strategies as st

import benchmarks_jax as bj
import dynopt_jax as dj
from benchmarks_jax import G24, GMPB, Drifting, MovingPeaks, Static
from benchmarks_jax.options.config import Config, option
from benchmarks_jax.options.fields import Count, Positive, Size


class Inner(Config):
    name = "inner"
    rate: Positive = 1.0


class Outer(Config):
    name = "outer"
    size: Size = 3
    steps: Count = 10
    mode: Literal["fast", "very-slow"] = "fast"
    weights: tuple[float, ...] = (1.0, 2.0)
    inner: Inner = Inner()
    label: bool = option(default=False, alias="name_it")


def test_numbers_are_leaves_and_the_rest_is_structure():
    assert jax.tree.leaves(Outer()) == [10, 1.0, 2.0, 1.0]
    structure = jax.tree.structure(Outer())
    assert jax.tree.structure(Outer(steps=5, weights=[3, 4], inner=Inner(rate=2))) == structure
    for change in {"size": 4}, {"mode": "very-slow"}, {"weights": [1]}, {"name_it": True}:
        assert jax.tree.structure(Outer(**change)) != structure


def test_configurations_are_frozen_values():
    config = Outer(size="4", MODE="Very_Slow")
    assert config == Outer(size=4, mode="very-slow") != Outer()
    assert len({config, pickle.loads(pickle.dumps(config)), Outer()}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.size = 5


def test_printing_shows_what_differs_from_the_defaults():
    config = Outer(weights=[0.5], inner=Inner(rate=2), name_it=True)
    assert str(Outer()) == "outer"
    assert str(config) == "outer:weights=[0.5],inner=(inner:rate=2),name_it=true"
    assert eval(repr(config)) == config
    assert config.to_dict()["inner"] == {"name": "inner", "rate": 2}
    assert str(MovingPeaks(scenario=3, peaks=50, lambda_=0)) == "mpb:scenario=3,lambda=0"


def test_an_unknown_option_gets_the_nearest_name():
    with pytest.raises(ValueError, match=r"^mpb: unknown option 'peeks'; did you mean 'peaks'\?$"):
        MovingPeaks(peeks=10)


def configurations(kind, **options):
    return st.fixed_dictionaries({}, optional=options).map(lambda chosen: kind(**chosen))


counts, shares = st.integers(2, 100), st.floats(0, 1)


@given(
    configurations(MovingPeaks, scenario=st.integers(1, 3), peaks=counts, lambda_=shares, base=shares)
    | configurations(GMPB, instance=st.sampled_from(["F1", "F8"]), peaks=counts, min_tau=shares)
    | configurations(G24, variant=st.sampled_from([2, "u", "3b"]), kappa=shares, severity_steps=counts)
    | configurations(Drifting, function=st.just("schaffer"), dimension=counts, shift_std=shares)
    | configurations(Static, function=st.just("ackley"), ranges=st.just("clpso"), upper=counts, budget=counts)
)
def test_the_text_of_a_problem_builds_it_again(problem):
    name, _, text = str(problem).partition(":")
    assert name == problem.name
    assert type(problem)(**dict(pair.split("=") for pair in text.split(",") if pair)) == problem


class Gains(Config):
    r: float = 1.0
    R: float = 2.0
    Kp: float = 3.0
    KP: float = 4.0
    x: float = 5.0
    x_: float = 6.0
    mode: Literal["m", "M"] = "m"


@pytest.mark.parametrize("name", ["r", "R", "Kp", "KP", "x", "x_"])
def test_the_exact_name_comes_first(name):
    config = Gains(**{name: 9})
    assert vars(config) == vars(Gains()) | {name: 9}
    assert str(config).endswith(f":{name}=9")
    assert config.to_dict() == {"name": Gains.name, **vars(config)}


def test_a_spelling_that_fits_two_names_is_refused():
    assert [Gains(mode=mode).mode for mode in "mM"] == ["m", "M"]
    with pytest.raises(ValueError, match="'kp' could be 'Kp' or 'KP'"):
        Gains(kp=1)


def test_a_class_with_slots_can_be_mixed_in():
    class Cached:
        __slots__ = ("cache",)

    class Own(bj.MovingPeaks, Cached):
        pass

    assert dj.replace(Own(peaks=3), scenario=1).peaks == 3
