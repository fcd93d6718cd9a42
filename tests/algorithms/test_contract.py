"""What every registered algorithm must do, on every family of problems and on every hard input."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from benchmarks_jax.options.fields import Count
from dynopt_jax.core import registry
from dynopt_jax.engine.blocks import backends, placement
from dynopt_jax.engine.blocks.program import Lane, ProgramKey
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.tracing import Tracer
from tests.helpers import LONG_RUN_OPTIONS, QUICK, QUICK_OPTIONS, make_feedback

# Each is long enough for the widest batch, 210 points, to get some generations per environment.
FAMILIES = {
    "mpb": bj.MovingPeaks(environments=3, peaks=3),
    "gmpb": bj.GMPB(environments=3, peaks=2),
    "g24": bj.G24(variant=3, period=2000, environments=4),
    "drifting": bj.Drifting(dimension=5, period=500, environments=12),
    "static": bj.Static(dimension=5, shift=1, budget=6000),
}
# As its paper defines it, GILSA is plain coordinate search. Ripples and slanted constraints trap it.
MAY_LOSE = {("gilsa", "gmpb"), ("gilsa", "g24")}
# These probe at a fixed radius, so they never get closer than that to a cusp or a corner.
FIXED_RADIUS = "spsa", "extremum-seeking"
MAY_LOSE |= {(name, family) for name in FIXED_RADIUS for family in ("g24", "gmpb")}
# These take a step for every two evaluations. To save time, they must do as well on a smaller budget.
NARROW = "drift-tracker", *FIXED_RADIUS
# Unoptimized, a long run of these takes much longer than its compilation.
COSTLY = "cpso", "cpsor", "tp-cpso", "genocop", "dgenocop", "es"
# Before jaxlib 0.12.2, LLVM chooses which products to fuse with a sum. In these it chooses otherwise in one
# function than in kernels: for PeakTracker, only where there are constraints.
ROUNDED_BY_LLVM = (
    {"drift-tracker", "peak-tracker", "williams-otto"} if jax.__version_info__ < (0, 12, 2) else set()
)

# Each algorithm races random search on G24, and on one of the other families in turn.
TURNS = "mpb", "gmpb", "static", "drifting"
RACES = [
    (name, family) for turn, name in enumerate(registry.ALGORITHMS) for family in ("g24", TURNS[turn % 4])
]


@pytest.fixture(params=registry.ALGORITHMS)
def algorithm(request):
    return registry.algorithm_class(request.param)()


class RandomSearch(dj.Algorithm):
    def init(self, key, space):
        return space

    def ask(self, key, state):
        return dj.Batch.of(state.sample(key, 20)), state

    def tell(self, state, feedback):
        return state


class Awkward(bj.Problem):
    """A sphere in units of the box. Each hard input is a number here, so that one compilation serves all."""

    period: Count = 1000
    lower: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    upper: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    target: float = 0.7
    detour: float = 0.0  # added to the target in the first environment
    scale: float = 1.0
    rise: float = 1.0  # of the level, at each change
    hole: float = -1.0  # the value is `filler` where the first coordinate is below this
    blackout: float = 0.0  # and everywhere before this environment
    filler: float = 0.0  # NaN if 0, or else an infinity of this sign
    tightness: float = -1.0  # the constraint is x0^2 + tightness <= 0

    @property
    def box(self):
        return bj.Box(jnp.asarray(self.lower), jnp.asarray(self.upper))

    def evaluate(self, instance, x, t):
        side = self.box.upper - self.box.lower
        z = jnp.where(side > 0, (x - self.box.lower) / side, self.target)
        value = self.scale * (jnp.sum((z - self.target - self.detour * (t == 0)) ** 2) + self.rise * t)
        undefined = (z[0] < self.hole) | (t < self.blackout)
        return bj.Evaluation(jnp.where(undefined, self.filler * jnp.inf, value), z[:1] ** 2 + self.tightness)

    def optimum(self, instance, t):
        return self.scale * self.rise * t


def run_each(algorithm, problems, **options):
    cells = dj.run(algorithm, problems, runs=8, progress=False, **options).cells
    for problem, cell in zip(problems, cells, strict=True):
        assert (cell.metrics["evaluations"] == problem.budget).all()
        if cell.trajectories is not None and problem.bounded:
            with jax.enable_x64(options.get("precision") != "float32"):
                lower, upper = map(np.asarray, problem.box)
            assert ((lower <= cell.trajectories.points) & (cell.trajectories.points <= upper)).all()
    return cells


def run(algorithm, problem, **options):
    return run_each(algorithm, [problem], **options)[0]


def test_the_registry_and_the_class_agree(algorithm):
    assert (
        registry.algorithm_class(algorithm.name) is type(algorithm) is getattr(dj, type(algorithm).__name__)
    )
    assert algorithm == type(algorithm)()
    assert hash(algorithm) == hash(type(algorithm)())
    assert str(algorithm) == algorithm.name


@pytest.mark.slow
def test_the_families_that_it_does_not_race_on_accept_it(algorithm):
    """Tracing makes the engine's checks. What sets these spaces apart is run by the tests below."""
    unraced = [FAMILIES[family] for family in ("static", "drifting") if (algorithm.name, family) not in RACES]
    for problem in *unraced, bj.Plant(dimension=5, noise=0.1):
        assert not Tracer().cell(Cell(algorithm, problem)).opaque, "the step calls code outside JAX"


@functools.cache
def error_by_chance(family):
    return np.median(
        run(RandomSearch(), FAMILIES[family], curve_points=0).metrics["best_error_before_change"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "family"), RACES)
def test_beats_random_search(plain_backend, name, family):
    algorithm = registry.algorithm_class(name)()
    if hasattr(algorithm, "tries"):  # each try of a repair is a step
        algorithm = type(algorithm)(tries=5)
    problem = FAMILIES[family]
    if name in NARROW:
        problem = type(problem)(
            **problem._chosen() | {"budget" if family == "static" else "period": problem.period // 4}
        )
    ours = run(algorithm, problem, trajectories=True, curve_points=0).metrics
    assert np.isfinite(ours["offline_error"]).all()
    if (name, family) not in MAY_LOSE:
        assert np.median(ours["best_error_before_change"]) < error_by_chance(family)


def best_of_random_points(count):
    """The median of their least error on `Awkward`, from the volume of the ball that holds the best."""
    return np.sqrt(np.log(2) / count / (np.pi**2 / 2))


def assert_same_bits(found, wanted):
    """Of a cell as one function and as kernels."""
    if {found.algorithm, found.problem.partition(":")[0]} & ROUNDED_BY_LLVM:
        early = (cell.trajectories.points[:, :100] for cell in (found, wanted))
        np.testing.assert_allclose(*early, atol=1e-7)
        return
    ours, theirs = ((cell.metrics, cell.curve, cell.trajectories) for cell in (found, wanted))
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("name", registry.PROBLEMS)
def test_a_problem_gives_the_same_bits_as_one_function(name, monkeypatch, in_lanes_throughout):
    problem = registry.problem_class(name)()
    length = {"budget": 300} if problem.environments == 1 or problem.period == 1 else {"period": 101}
    problem = type(problem)(**length | ({"environments": 3} if "period" in length and name != "g24" else {}))
    as_one = run(dj.SPSA(), problem, trajectories=True)
    monkeypatch.setenv("DYNOPT_ONE_FUNCTION", "off")
    assert_same_bits(as_one, run(dj.SPSA(), problem, trajectories=True))


@pytest.mark.slow
def test_hard_inputs(algorithm, monkeypatch, in_lanes_throughout):
    """On the path of built-in code: one function for 8 runs. `run_each` checks the budget and the box."""
    monkeypatch.setattr(backends, "backend_for", lambda platform, **facts: backends.ONE_FUNCTION)
    short, long, compared = (1003, 3000, 160) if algorithm.name in NARROW else (4003, 20_000, 640)

    def awkward(*problems):
        """Together, so that they share blocks."""
        cells = run_each(algorithm, problems, trajectories=True)
        for cell in cells:
            assert all(np.isfinite(values).all() for values in cell.metrics.values()), cell.problem
            assert (cell.curve >= 0).all(), cell.problem
        return cells

    by_chance = best_of_random_points(2000)
    limits = [
        ({}, by_chance),
        *(({"hole": 0.5, "filler": filler}, by_chance) for filler in (0, 1, -1)),
        ({"blackout": 1, "filler": 1}, by_chance),
        *(({"scale": scale}, by_chance * scale) for scale in (1e-6, 1e6)),
        ({"lower": (1, 0, -3, 0), "upper": (1, 2, 5, 1)}, by_chance),
        *(({"lower": (0,) * 4, "upper": (side,) * 4}, 4 * by_chance) for side in (1e-6, 1e6)),
        ({"target": -1}, 4.6),  # 4 in the corner; random points reach about 4.7
    ]
    hard = [Awkward(budget=short, period=short // 2 + 1, **options) for options, _ in limits]
    as_one = awkward(*hard)
    for cell, (options, limit) in zip(as_one, limits, strict=True):
        assert np.median(cell.curve[:, -1]) < limit, options

    shifting = {"period": 211, "hole": 0.1, "tightness": -0.4}
    brief = [Awkward(budget=short, period=period, rise=rise) for rise in (1e-6, 1) for period in (101, 7)]
    in_lanes, *cells = awkward(Awkward(budget=short, **shifting), *brief)
    for cell in cells[:2]:  # the changes are noticed, but leave the order of old and new values as it was
        errors = np.sum((cell.trajectories.points - Awkward().target) ** 2, axis=-1)
        assert np.median(errors.min(axis=1)) < best_of_random_points(200), cell.problem

    hopeless = Awkward(budget=short, tightness=1), Awkward(budget=short, blackout=9, filler=1)
    for cell in run_each(algorithm, hopeless, trajectories=True):
        assert not cell.trajectories.feasible.any()
        assert np.isnan(cell.metrics["offline_error"]).all()

    # Kernels for 32 runs give the same bits.
    monkeypatch.setattr(backends, "backend_for", lambda platform, **facts: backends.BUILT_IN_LANES)
    as_kernels = awkward(*hard[:2], Awkward(budget=short, **shifting), brief[-1])
    for pair in zip((*as_one[:2], in_lanes, cells[-1]), as_kernels, strict=True):
        assert_same_bits(*pair)

    # It leaves a corner in which it has come to rest.
    backend = dataclasses.replace(QUICK, step_options=LONG_RUN_OPTIONS) if algorithm.name in COSTLY else QUICK
    monkeypatch.setattr(backends, "backend_for", lambda platform, **facts: backend)
    monkeypatch.setattr(placement, "_CPU_LANES", 16)
    in_vmap, cornered = awkward(
        Awkward(budget=long, **shifting), Awkward(budget=long, period=long // 2, detour=-1.7)
    )
    assert np.median(cornered.curve[:, -1]) < by_chance

    # Lanes give what vmap gives, until a run is so near the optimum that rounding decides between its points.
    lanes, plain = (cell.trajectories.points[:, :compared] for cell in (in_lanes, in_vmap))
    apart = np.minimum.accumulate(np.linalg.norm(plain[..., 1:] - Awkward().target, axis=-1), axis=1) > 1e-5
    assert apart.mean() > 0.25
    np.testing.assert_allclose(lanes[apart], plain[apart], atol=1e-7)


@pytest.mark.slow
def test_one_dimension_and_one_peak_in_float32(plain_backend, algorithm):
    problem = bj.MovingPeaks(dimension=1, peaks=1, period=1003, environments=2)
    cell = run(algorithm, problem, precision="float32", trajectories=True)
    assert cell.trajectories.points.dtype == np.float32
    assert (cell.curve >= 0).all()
    assert np.median(cell.metrics["best_error_before_change"]) < (
        problem.max_width * algorithm.radius if algorithm.name in FIXED_RADIUS else 1
    )


def smallest(algorithm):
    """With each size in turn as small as it accepts. A refusal must name the size."""
    options = algorithm._with_fixed_pool().to_dict()
    sizes = {name: value for name, value in options.items() if type(value) is int}
    for name in 2 * list(sizes):  # twice, since one size may be the limit of another
        for size in range(1, sizes[name]):
            try:
                type(algorithm)(**sizes | {name: size})
            except ValueError as error:
                assert name in str(error)
            else:
                sizes[name] = size
                break
    return type(algorithm)(**sizes)


@pytest.mark.slow
def test_the_smallest_sizes_run_in_a_space_without_walls(plain_backend, algorithm):
    problem = bj.Drifting(dimension=2, changes="hidden", period=100, environments=5)
    cell = run(smallest(algorithm), problem, trajectories=True)
    assert np.isfinite(cell.trajectories.points).all()
    assert np.isfinite(cell.metrics["offline_error"]).all()


def test_a_step_is_pure_and_keeps_its_types(algorithm):
    """With no engine, and with JAX's own kind of key."""

    def step(algorithm, key):
        limit = jnp.ones(3)
        space = dj.Space(lower=-limit, upper=limit, start_lower=-limit, start_upper=limit, constraints=1)
        before = algorithm.init(key, space)
        batch, waiting = algorithm.ask(key, before)
        value = jnp.sum(batch.points**2, axis=1)
        feedback = make_feedback(batch.points, value, batch.points[:, :1], batch.active)
        return before, algorithm.tell(waiting, feedback)

    def trace():
        fresh = jax.vmap(
            lambda *arguments: step(*arguments), (None, 0)
        )  # JAX would reuse the trace of `step`
        return jax.make_jaxpr(fresh, return_shape=True)(algorithm, jax.random.split(jax.random.key(0), 2))

    first, (before, after) = trace()
    assert not first.effects
    assert str(first) == str(trace()[0])
    assert jax.tree.structure(before) == jax.tree.structure(after)
    assert [(x.shape, x.dtype) for x in jax.tree.leaves(before)] == [
        (x.shape, x.dtype) for x in jax.tree.leaves(after)
    ]


def lower_for_cuda(algorithm, problem):
    traced = Tracer().cell(Cell(algorithm, problem))
    program = ProgramKey(traced.functions, traced.shared, "float64", 640, None, backends.GRAPH)
    with scope("float64"):
        start, advance = program.trace(program.inputs([Lane(traced, 0)]))
        start.lower(lowering_platforms=("cuda",))
        text = advance.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    for host_traffic in ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv"):
        assert host_traffic not in text


@pytest.mark.slow
def test_an_algorithm_lowers_for_cuda(algorithm):
    lower_for_cuda(algorithm, bj.MovingPeaks())


@pytest.mark.parametrize("name", registry.PROBLEMS)
def test_a_problem_lowers_for_cuda(name):
    lower_for_cuda(dj.RPSO(), registry.problem_class(name)())


def operate(optimizer, steps, *, report_points=True):
    """The points that it asks for, on a plant that distorts them a little and changes every ten steps."""
    asked = []
    for step in range(1, steps + 1):
        asked.append(optimizer.ask())
        applied = asked[-1] - [0.001, 0.003] * asked[-1] ** 2
        values = np.sum((applied - 0.6 - step // 10 / 100) ** 2, axis=1)
        optimizer.tell(values, points=applied if report_points else None, changed=step % 10 == 0)
    return np.concatenate(asked)


@pytest.mark.slow
def test_online_it_starts_at_x0_heeds_applied_points_and_is_saved_whole(algorithm, monkeypatch, tmp_path):
    """One test, so that one compilation serves all. Changes are announced, so no sentry reads the points."""
    monkeypatch.setattr(
        backends, "single_run_options", lambda platform, **facts: (QUICK_OPTIONS, QUICK_OPTIONS)
    )
    optimizer, unaware = (
        dj.OnlineOptimizer(algorithm, lower=0, upper=[1, 1], x0=[0.2, 0.3], changes="announced")
        for _ in range(2)
    )
    asked = operate(optimizer, 25)
    np.testing.assert_array_equal(asked[0], [0.2, 0.3])
    # The two read the same values until their points differ, so only the reported points can part them.
    others = operate(unaware, 25, report_points=False)
    assert asked.shape != others.shape or np.abs(asked - others).max() > 1e-9

    optimizer.save(tmp_path / "state")
    loaded = dj.OnlineOptimizer.load(tmp_path / "state")
    np.testing.assert_array_equal(operate(loaded, 25), operate(optimizer, 25))
