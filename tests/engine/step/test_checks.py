"""A user's own classes, written in the obvious ways and in wrong ones."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.step import checks
from tests.helpers import Probe


class Line(bj.Problem):
    period = 100
    budget = 250
    changes = "announced"

    def __post_init__(self):
        """It does not call super()."""

    @property
    def box(self):
        return bj.Box([0, 0], [1, 1])

    def evaluate(self, instance, x, t):
        return x[0]


@dataclasses.dataclass(frozen=True)
class Careless(dj.Algorithm):
    outlier: float = -5.0

    def init(self, key, space):
        return {}

    def ask(self, key, state):
        return dj.Batch.of(jnp.array([[0.5, 0], [self.outlier, 0]])), state

    def tell(self, state, feedback):
        return state


@pytest.mark.slow
def test_plain_classes_work_and_points_outside_the_box_do_not_count(plain_backend):
    assert (Line().period, Line().budget, Line().environments, Line(budget=7).budget) == (100, 250, 3, 7)
    assert Careless(outlier="2").outlier == 2
    (cell,) = dj.run(Careless(), Line(), runs=1).cells
    assert (cell.changes, cell.metrics["evaluations"], cell.metrics["offline_performance"]) == (
        "announced",
        250,
        0.5,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Line, {"box": bj.Box([1.0], [0.0])}, "in its box or start region, lower"),
        (Line, {"box": bj.Box([0.0], [np.inf])}, "in its box or start region, upper"),
        (Line, {"start": bj.Box([0, 0], [2, 1])}, "start region must lie in the box"),
        (
            Line,
            {"evaluate": lambda self, instance, x, t: x},
            r"one number or an Evaluation, got shape \(2,\)",
        ),
        (Line, {"evaluate": lambda self, instance, x, t: None}, "one number or an Evaluation, got NoneType"),
        (Careless, {"ask": lambda self, key, state: jnp.zeros((2, 2))}, "ask must return"),
        (Careless, {"ask": lambda self, key, state: (dj.Batch.of(jnp.zeros((3, 1))), state)}, r"\(W, 2\)"),
        (Careless, {"diagnostics": lambda self, state: {"offline_error": 0.0}}, "name of a column"),
        (Careless, {"diagnostics": lambda self, state: {"spread": jnp.ones(2)}}, "one number"),
    ],
)
def test_a_broken_contract_gets_one_line(base, members, message):
    broken = type("Broken", (base,), members)()
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        dj.run(*((Careless(), broken) if base is Line else (broken, Line())))
    assert "\n" not in str(caught.value)


def test_an_override_that_no_run_would_call_is_refused():
    with pytest.raises(TypeError, match="must override evaluate_in"):
        type("Lowered", (bj.MovingPeaks,), {"evaluate": lambda self, instance, x, t: 0})


def test_an_array_option_says_what_to_write():
    with pytest.raises(ValueError, match="annotated as tuple"):
        type("Weighted", (Line,), {"__annotations__": {"weights": np.ndarray}})(weights=np.ones(2))


@pytest.mark.slow
def test_two_announcements_in_a_row_do_not_erase_a_population():
    optimizer = dj.OnlineOptimizer(dj.RPSO(restart=0), lower=[0, 0], upper=[9, 9], changes="announced")
    for changed in [False] * 100 + [True, True] + [False] * 2:
        values = np.linalg.norm(optimizer.ask() - 4, axis=1)
        optimizer.tell([] if changed else values, changed=changed)
    assert optimizer.best.value < 1e-3


def test_a_diagnostic_that_hides_a_later_measure_gets_a_warning(caplog):
    checks.require_diagnostics(Probe(), {"online_share": 0.0})
    assert not caplog.text
    checks.require_diagnostics(Probe(), {"online_error": 0.0})
    assert "hides the measure" in caplog.text
