"""What the plants share: readings with noise and lag, and the loop that runs a method on one."""

import numpy as np
from scipy import signal

READINGS = 1200


def wander(rng, length, memory):
    """A stationary Ornstein-Uhlenbeck path of unit variance, with a correlation time in readings."""
    keep, kicks = np.exp(-1 / memory), rng.normal(size=length)
    kicks[1:] *= np.sqrt(1 - keep**2)
    return signal.lfilter([1], [1, -keep], kicks)


class Plant:
    """A loss to minimize at the readings t = 0, 1, ... `context[t]` is measured before x is set.

    Settings come as (copies, D): independent copies of the plant meet the same drift and noise, so that a
    grid of a method's options takes one pass.
    """

    package: str  # the simulator, by its name on PyPI
    lower: tuple
    upper: tuple
    start: tuple
    unit: str
    noise = 0.0  # the deviation of a normal error, in the loss's unit
    relative_noise = 0.0  # the deviation of the logarithm of a factor with mean 1
    response = 1.0  # the share of its gap to the asked setting that the true one closes per reading
    gain_scale = 1.0  # of SPSA's grid of gains, which are in the loss's unit
    held_out = False  # from all tuning of DriftTracker

    context: np.ndarray  # (length, K)
    best: np.ndarray  # (length,), the least loss

    def __init__(self, seed, length=READINGS):
        self.seed, self.length = seed, length
        added, relative = np.random.default_rng([seed, 1]).normal(size=(2, length))
        self.errors = self.noise * added
        self.factors = np.exp(self.relative_noise * relative - self.relative_noise**2 / 2)
        self.build(np.random.default_rng([seed, 0]))

    def build(self, rng):
        """Draw the drift, and set `context` and `best`."""
        raise NotImplementedError

    def loss(self, x, t):
        """The noise-free losses (copies,) at the true settings."""
        raise NotImplementedError

    def reset(self, copies):
        self.setting = np.tile(np.array(self.start, float), (copies, 1))

    def read(self, x, t):
        """The sensor's readings and the true regrets."""
        self.setting = self.response * x + (1 - self.response) * self.setting
        loss = self.loss(self.setting, t)
        return loss * self.factors[t] + self.errors[t], loss - self.best[t]


def run(plant, method):
    """The regrets (copies, length) of a method, which has `copies`, `ask(t)` and `tell(readings)`."""
    plant.reset(method.copies)
    regrets = np.empty((method.copies, plant.length))
    for t in range(plant.length):
        readings, regrets[:, t] = plant.read(method.ask(t), t)
        method.tell(readings)
    return regrets


def score(plant, method):
    """The mean regret (copies,) over the second half of a run."""
    return run(plant, method)[:, plant.length // 2 :].mean(axis=1)


class Constant:
    """The method that holds each copy at one setting."""

    def __init__(self, settings):
        self.settings = np.atleast_2d(np.array(settings, float))
        self.copies = len(self.settings)

    def ask(self, t):
        return self.settings

    def tell(self, readings):
        pass
