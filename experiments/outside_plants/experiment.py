"""Which methods meet the plants, and how the rivals are tuned for each."""

import functools
import itertools

import numpy as np

from .methods import SPSA, Online, useless_context
from .plant import Constant, score
from .record import Record

METHODS = {
    "stay": "Staying",
    "spsa": "SPSA",
    "bayes": "BoTorch",
    "tracker": "DriftTracker",
    "tracker-context": "DriftTracker, context",
    "tracker-noise": "DriftTracker, useless context",
}
FIRST_TUNING_SEED = 100

RADII, GAINS = (0.5, 1, 2, 4, 8, 16), (0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
SPSA_SEEDS, FEWER_SPSA_SEEDS = 16, {"learner": 4, "aerofoil": 8}  # these two call their simulator directly

BAYES_START, BAYES_SEEDS = {"beta": 0.5, "window": 150}, 2
BAYES_CHOICES = {"beta": (0.1, 2), "window": (300,), "travel": (0.05, 0.15)}
LOGARITHMIC = "learner", "beam"  # positive losses that span a wide range, with noise in proportion


def label(**options):
    return " ".join(f"{name}={value:g}" for name, value in options.items())


def options_of(setting):
    return {name: float(value) for name, value in (word.split("=") for word in setting.split())}


class Experiment:
    """The runs on one kind of plant. Those that the folder has recorded are not run again."""

    def __init__(self, name, kind, folder):
        self.name, self.kind, self.plant = name, kind, functools.cache(kind)
        self.results = Record(folder / "outside-plants.csv")
        self.trials = Record(folder / "outside-plants-tuning.csv")

    def forget(self, method):
        for record in self.results, self.trials:
            if len(record.of(self.name, method)):
                record.forget(self.name, method)

    def run(self, method, seeds):
        """Record the seeds that are missing, and return the mean regret of all."""
        missing = sorted(set(seeds) - set(self.results.of(self.name, method)["seed"]))
        setting = self.tuned(method) if missing else None
        for seed in missing:
            self.results.add(self.name, method, seed, [setting], self.regrets(method, [setting], seed))
        rows = self.results.of(self.name, method)
        return rows["regret"][rows["seed"].isin(seeds)].mean(skipna=False)

    def tuned(self, method):
        if method == "spsa":
            grid = itertools.product(RADII, self.kind.gain_scale * np.array(GAINS))
            settings = [label(radius=radius, gain=gain) for radius, gain in grid]
            return self.best(method, settings, FEWER_SPSA_SEEDS.get(self.name, SPSA_SEEDS))
        if method == "bayes":  # one option at a time, since a run takes seconds
            setting = label(**BAYES_START)
            for name, values in BAYES_CHOICES.items():
                others = [label(**options_of(setting) | {name: value}) for value in values]
                setting = self.best(method, [setting, *others], BAYES_SEEDS)
            return setting
        return ""

    def best(self, method, settings, count):
        """The setting with the least mean regret on the tuning seeds. Only those means are recorded."""
        known = set(self.trials.of(self.name, method)["setting"])
        if new := [setting for setting in settings if setting not in known]:
            seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + count)
            means = np.mean([self.regrets(method, new, seed) for seed in seeds], axis=0)
            self.trials.add(self.name, method, f"{seeds[0]}-{seeds[-1]}", new, means)
        return self.trials.of(self.name, method).set_index("setting")["regret"][settings].idxmin()

    def regrets(self, method, settings, seed):
        plant, options = self.plant(seed), [options_of(setting) for setting in settings]
        if method == "stay":
            return score(plant, Constant(plant.start))
        if method == "spsa":
            return score(
                plant, SPSA(plant, *np.transpose([(each["radius"], each["gain"]) for each in options]))
            )
        if method == "bayes":
            from .bayes import Bayes

            log = self.name in LOGARITHMIC
            return [score(plant, Bayes(plant, **each, log=log))[0] for each in options]
        from dynopt_jax import DriftTracker

        contexts = {
            "tracker": None,
            "tracker-context": plant.context,
            "tracker-noise": useless_context(plant),
        }
        return score(plant, Online(plant, DriftTracker(), contexts[method]))
