"""The harness of experiments/outside_plants, on a bowl of our own: no simulator is needed."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dynopt_jax as dj
from experiments.outside_plants import __main__ as command, report
from experiments.outside_plants.experiment import GAINS, RADII, Experiment, options_of
from experiments.outside_plants.methods import SPSA, Online
from experiments.outside_plants.plant import Constant, run
from experiments.outside_plants.plants import PLANTS
from experiments.outside_plants.record import Record
from experiments.outside_plants.steady import TabulatedPlant


class Bowl(TabulatedPlant):
    """Its optimum is at (c, 4) for the condition c, on a wall, and the least loss is 1 + c."""

    package, unit = "numpy", "units"
    lower, upper, start = (-2, 0), (2, 4), (1.5, 1)
    ranges, nodes, optima_shape = ((-1, 1),), (3, 3, 4), (3,)
    noise = 0.1

    def __init__(self, seed, length=20):
        super().__init__(seed, length)

    def drift(self, rng):
        return np.linspace(-1, rng.random(), self.length)[:, None]

    def measure(self, rng, conditions):
        return conditions

    @classmethod
    def simulate(cls, conditions, x):
        return ((x[:, 0] - conditions[0]) ** 2 + (5 - x[:, 1]) ** 2 + conditions[0])[:, None]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))


def test_the_table_gives_the_simulators_loss_and_its_least_value():
    plant, x = Bowl(0), np.random.default_rng(0).uniform(Bowl.lower, Bowl.upper, (5, 2))
    np.testing.assert_allclose(plant.loss(x, 7), Bowl.simulate(plant.conditions[7], x)[:, 0])
    np.testing.assert_allclose(plant.best, 1 + plant.conditions[:, 0], atol=1e-5)


def test_the_regret_is_free_of_noise_and_at_the_lagging_setting():
    plant = Bowl(0)
    plant.response = 0.25
    gap = 0.75 ** np.arange(1, 21)
    expected = (1.5 * gap - plant.conditions[:, 0]) ** 2 + (1 + 3 * gap) ** 2 - 1
    np.testing.assert_allclose(run(plant, Constant([0, 4]))[0], expected, atol=1e-5)


@pytest.mark.slow
def test_the_numpy_spsa_asks_what_the_librarys_does():
    plant = Bowl(0, length=80)  # long enough to reach the wall
    theirs, ours = Online(plant, dj.SPSA(radius=4, gain=40)), SPSA(plant, [1, 4], [3, 40])
    for t in range(2):  # the library's first pair has the start in it; equal readings leave the centre there
        theirs.ask(t)
        theirs.tell([0.0])
    plant.reset(2)
    for t in range(plant.length):
        (x,) = theirs.ask(t)
        ours.signs = lambda x=x: np.where(x > ours.lower + ours.percent * ours.centre[1] - 1e-9, 1, -1)
        points = ours.ask(t)
        np.testing.assert_allclose(points[1], x, atol=1e-9)
        readings, _ = plant.read(points, t)
        theirs.tell(readings[1:])
        ours.tell(readings)
    assert ours.centre[1, 1] == 100


def test_spsa_is_tuned_on_other_seeds_and_a_second_call_runs_only_what_is_missing(tmp_path):
    built = []

    class Counted(Bowl):
        def build(self, rng):
            built.append(self.seed)
            super().build(rng)

    Experiment("bowl", Counted, tmp_path).run("spsa", range(2))
    assert built == [*range(100, 116), 0, 1]
    built.clear()
    experiment = Experiment("bowl", Counted, tmp_path)
    mean = experiment.run("spsa", range(3))
    assert built == [2]

    rows, trials = experiment.results.read(), experiment.trials.read()
    assert len(trials) == len(RADII) * len(GAINS)
    assert set(rows["setting"]) == {trials.sort_values("regret")["setting"].iloc[0]}
    plants, options = map(Bowl, range(3)), options_of(rows["setting"][0])
    assert mean == pytest.approx(np.mean([run(each, SPSA(each, **options))[0, 10:] for each in plants]), 1e-4)


def test_redo_replaces_one_method_and_keeps_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "PLANTS", {"bowl": Bowl})
    record = Record(tmp_path / "outside-plants.csv")
    for method in "stay", "bayes":
        record.add("bowl", method, 0, [""], [-1.0])

    def regrets(*flags):
        words = ["run", "--method", "stay", "--seeds", "1", "--folder", str(tmp_path), *flags]
        assert CliRunner().invoke(command.main, words).exit_code == 0
        return record.read().set_index("method")["regret"].to_dict()

    assert regrets() == {"stay": -1, "bayes": -1}
    staying = np.mean((1.5 - Bowl(0).conditions[10:]) ** 2 + 15)
    assert regrets("--redo") == {"stay": pytest.approx(staying, 1e-4), "bayes": -1}


def test_the_table_compares_on_the_same_seeds_and_keeps_the_held_out_plants_apart():
    regrets = {"wind": 2, "learner": 8, "aerofoil": 0.5}
    rows = [(plant, "spsa", seed, 1 + 9 * seed) for plant in regrets for seed in (0, 1)]
    rows += [(plant, "bayes", 0, regret) for plant, regret in regrets.items()] + [("learner", "stay", 0, 16)]
    rows = pd.DataFrame(rows, columns=["plant", "method", "seed", "regret"])
    lines = report.table(rows, {name: PLANTS[name] for name in regrets}).splitlines()
    assert "| **geometric mean** |  |  | 4.00 |" in lines
    assert "| **geometric mean, held out** |  |  | 0.50 |" in lines
    assert "| learner, over staying |  | 1.00 | 0.50 |" in lines


def test_each_recorded_rival_has_the_setting_that_won_its_tuning():
    folder = command.ROOT / "experiments" / "recorded"
    rows, trials = (Record(folder / f"outside-plants{end}.csv").read() for end in ("", "-tuning"))
    columns = ["plant", "method", "setting"]
    winners = trials.loc[trials.groupby(["plant", "method"])["regret"].idxmin(), columns]
    used = rows.loc[rows["method"].isin(["spsa", "bayes"]), columns]
    assert set(used.itertuples(index=False)) == set(winners.itertuples(index=False))
    assert set(used["plant"]) == set(PLANTS)
