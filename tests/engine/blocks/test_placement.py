"""A machine with GPUs, as far as one without can tell: any use of these stand-ins fails."""

import dataclasses
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import dynopt_jax as dj
from dynopt_jax.engine.blocks import execute, placement, program
from dynopt_jax.studies.plan import study_of
from tests.helpers import Probe, problem_of


@dataclasses.dataclass(frozen=True)
class Card:
    id: int = 0
    device_kind: str = "H100"
    gibibytes: float = 60.2
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": int(self.gibibytes * 2**30)}


@pytest.fixture
def cards(monkeypatch):
    cards, real = [Card()], jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: real() if backend == "cpu" else cards)
    return cards


def test_a_block_fits_the_device():
    assert placement.runs_per_block(Card(gibibytes=40), 2**20) == 640
    assert placement.runs_per_block(Card(gibibytes=8), 100 * 2**20) == 40
    assert placement.runs_per_block(Card(gibibytes=1), 2**31) == 1


def test_a_study_uses_only_cards_that_give_the_same_numbers(cards):
    cards += Card(1, "A100"), Card(2, gibibytes=30), Card(3, gibibytes=60.3)
    assert [card.id for card in placement.devices()] == [0, 3]


def test_each_card_has_one_lock_and_its_own_programs(monkeypatch):
    assert placement.lock_of(Card(0)) is placement.lock_of(Card(0)) is not placement.lock_of(Card(1))
    built = []

    @dataclasses.dataclass
    class Compiled:
        def memory_analysis(self):
            return None

    class Built:
        start = advance = Compiled()

    monkeypatch.setattr(program, "_build", lambda key, example: built.append(key) or Built)
    monkeypatch.setattr(program, "_KEPT_PROGRAMS", 2)
    lane = program.Lane(study_of(Probe(), "mpb").cells[0].traced, 0)
    wanted = [
        program.ProgramKey.of(lane.traced, size, Card(number)) for size in (1, 2) for number in range(4)
    ]
    for key in wanted * 2:
        program.program_for(key, lane)
    assert built == wanted


@pytest.mark.slow
def test_one_run_at_a_time_stays_on_the_cpu(cards, plain_backend):
    box = {"lower": [0], "upper": [3], "algorithm": Probe()}
    optimizer = dj.OnlineOptimizer(**box)
    optimizer.tell(optimizer.ask()[:, 0])
    assert optimizer.best.value == 0
    for function in (lambda x: jnp.abs(x[0] - 1)), (lambda x: abs(float(x[0]) - 1)):
        assert dj.minimize(function, budget=8, **box).x == pytest.approx([1])


def counting(points, method):
    def read(x):
        points.append(x.size)
        return x

    if method == "io":
        return lambda x, t: 1 + io_callback(read, x[0], x[0])
    return lambda x, t: 1 + jax.pure_callback(read, x[0], x[0], vmap_method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "expand_dims", "broadcast_all", "io"])
def test_a_callback_stays_on_the_cpu_and_sees_only_the_runs_asked_for(cards, method):
    points = []
    results = dj.run(Probe(), problem_of(counting(points, method)), runs=3, curve_points=0)
    assert results.metrics["offline_error"].tolist() == [1, 1, 1]
    assert sum(points) == 3 * (8 + 32)  # the budget, and the sample that sets the penalty


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_vectorized_callback_gives_each_run_its_own_values(plain_backend, precision):
    shapes = set()

    def read(x, t, shared):
        shapes.add(len(x))
        return np.asarray(x[..., 0]) + np.asarray(shared)

    def called(x, t):
        return jax.pure_callback(read, x[0], x, t, jnp.asarray(2, x.dtype), vmap_method="expand_dims")

    def errors(function, runs):
        results = dj.run("rpso", problem_of(function, period=99), runs=runs, precision=precision)
        return results.metrics["offline_error"]

    expected = errors(lambda x, t: x[0] + 2, 11)
    assert len(set(expected)) == 11
    np.testing.assert_allclose(errors(called, 11), expected, rtol=1e-6)
    assert shapes == {1}  # or else a run could be rounded by how full its block is


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [io_callback, functools.partial(jax.pure_callback, vmap_method="sequential")]
)
def test_a_simulator_gets_the_points_of_a_block_one_after_the_other(plain_backend, call):
    simulator = {}

    def solve(x):
        simulator["x"] = x
        time.sleep(1e-4)  # another thread would set its own point meanwhile
        return simulator["x"]

    problem = problem_of(lambda x, t: call(solve, x[0], x[0]), period=40)
    points, values, _ = dj.run("rpso", problem, runs=5, trajectories=True).cells[0].trajectories
    np.testing.assert_array_equal(values, points[..., 0])
    assert len(set(values[:, 0])) == 5


@pytest.mark.slow
def test_the_other_cells_of_such_a_study_go_to_the_gpu(cards, plain_backend, monkeypatch):
    placed, build = {}, execute.program_for

    def on_the_cpu_after_all(key, lane):
        placed[lane.traced.calls_python] = key.device.platform, key.size
        return build(key._replace(device=jax.devices()[0]), lane)

    monkeypatch.setattr(execute, "program_for", on_the_cpu_after_all)
    problems = {"python": problem_of(counting([], "sequential")), "jax": problem_of(lambda x, t: 2 + x[0])}
    results = dj.run(Probe(), problems, runs=2, curve_points=0)
    assert placed == {True: ("cpu", 8), False: ("gpu", 640)}
    assert results.metrics["offline_error"].tolist() == [1, 1, 2, 2]


def test_a_check_that_only_raises_is_no_callback():
    equinox = pytest.importorskip("equinox")
    problem = problem_of(lambda x, t: equinox.error_if(x[0], x[0] < 0, "negative"))
    traced = study_of(Probe(), problem).cells[0].traced
    assert traced.opaque and not traced.calls_python


@pytest.mark.slow
def test_printing_shows_only_the_runs_asked_for(plain_backend, capsys):
    def printing(x, t):
        jax.debug.print("at {}", x[0])
        return x[0]

    dj.run(Probe(), problem_of(printing), runs=3, curve_points=0)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("at ") == 3 * (8 + 32)
