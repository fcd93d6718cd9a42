from typing import Literal

import pytest
from hypothesis import given, strategies as st

import benchmarks_jax as bj
import dynopt_jax as dj
from benchmarks_jax.options.config import Config
from dynopt_jax.core import registry
from dynopt_jax.core.specs import Spec, build, parse
from dynopt_jax.parts.local_search import DirectedSearch


class Inner(Config):
    name = "inner"
    rate: float = 1.0
    weights: tuple[float, ...] = ()


class Outer(Config):
    name = "outer"
    count: int = 1
    flag: bool = False
    limit: float | None = 1.0
    mode: Literal["a-b", "c"] = "c"
    rows: tuple[tuple[int, ...], ...] = ()
    inner: Inner | None = None
    several: tuple[Inner, ...] = ()


def tuples(items):
    return st.lists(items, max_size=3).map(tuple)


numbers = st.floats(allow_nan=False, allow_infinity=False)
inners = st.builds(lambda rate, weights: Inner(rate=rate, weights=weights), numbers, tuples(numbers))
options = {
    "count": st.integers(-(10**9), 10**9),
    "flag": st.booleans(),
    "limit": st.none() | numbers,
    "mode": st.sampled_from(["a-b", "c"]),
    "rows": tuples(tuples(st.integers(-9, 9))),
    "inner": st.none() | inners,
    "several": tuples(inners),
}


@pytest.mark.slow
@given(st.fixed_dictionaries({}, optional=options))
def test_a_printed_configuration_reads_back_equal(chosen):
    config = Outer(**chosen)
    assert build(str(config), Outer) == config


@given(st.text(" :=,()[]a1", max_size=12))
def test_any_text_is_a_configuration_or_a_one_line_error(tail):
    try:
        built = build(f"outer:inner={tail}", Outer)
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert isinstance(built, Outer)


def test_syntax():
    assert parse(" a : b = 1 , c=[1, [2]], d=(e:f=g:h,i=[]), ") == Spec(
        "a", {"b": "1", "c": ["1", ["2"]], "d": Spec("e", {"f": "g:h", "i": []})}
    )


@pytest.mark.parametrize("name", [*registry.ALGORITHMS, *registry.PROBLEMS])
def test_every_built_in_reads_back_with_all_options_spelled_out(name):
    from benchmarks_jax.options.config import _text

    kind = dj.Algorithm if name in registry.ALGORITHMS else bj.Problem
    config = build(name, kind)
    spelled = ",".join(f"{key}={_text(getattr(config, f.name))}" for key, f in config._options().items())
    assert build(str(config), kind) == build(f"{name}:{spelled}", kind) == config


def test_harmless_spellings():
    assert build("MPB:Period=5e3,PEAKS=20.0,lambda=.5,min-width=2", bj.Problem) == bj.MovingPeaks(
        period=5000, peaks=20, lambda_=0.5, min_width=2
    )


def test_a_nested_name_is_looked_up_among_the_fields_own_kind():
    assert build("psols:local_search=(nds:step=2)", dj.Algorithm).local_search == DirectedSearch(step=2)
    assert build("psols:local_search=ES", dj.Algorithm).local_search == "es"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mbp", "did you mean 'mpb'"),
        ("mpb:peeks=10", "did you mean 'peaks'"),
        ("mpb:peaks=ten", "peaks must be a valid integer, got 'ten'"),
        ("mpb:peaks", "expected key=value"),
        ("mpb:period=5,000", "expected key=value, got '000'"),
        ("mpb,peaks=1", "write name:key=value"),
        ("mpb:peaks=1,peaks=2", "given twice"),
        ("mpb:peaks=1,PEAKS=2", "given twice"),
        ("mpb:peaks=[1", "']' is missing"),
        ("mpb:peaks=1)", "closes no bracket"),
        ("mpb:peaks=(a)", "takes no"),
        ("mpb:peaks=" + "[" * 5000, "nest at most"),
        ("", "write name:key=value"),
        ("no_such_module.Thing", "cannot import no_such_module.Thing"),
        ("math.sin", "FunctionProblem"),
    ],
    ids=lambda text: text[:24],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        build(text, bj.Problem)


def test_import_paths(tmp_path, monkeypatch):
    (tmp_path / "own_problems.py").write_text(
        "import benchmarks_jax as bj\n"
        "def bowl(x, t): return ((x - t) ** 2).sum()\n"
        "class Peaks(bj.MovingPeaks): pass\n"
        "ready = bj.FunctionProblem(bowl, lower=[0, 0], upper=[1, 2], optimum=0)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import own_problems

    assert build("own_problems.Peaks:peaks=3", bj.Problem) == own_problems.Peaks(peaks=3)
    assert build("own_problems.ready", bj.Problem) is own_problems.ready
    assert build(str(own_problems.ready), bj.Problem) == own_problems.ready
    changed = build("own_problems.ready:period=7", bj.Problem)
    assert (changed.period, changed.upper, changed.function) == (7, (1, 2), own_problems.bowl)
