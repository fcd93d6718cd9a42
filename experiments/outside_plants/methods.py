"""SPSA and DriftTracker, as methods that `plant.run` can drive."""

import numpy as np

LONGEST_STEP = 5  # percent of the box


class SPSA:
    """The rule of `dj.SPSA` in NumPy, so that one pass tries a grid: a copy for each radius and gain.

    The one difference is that the library's very first point is the start itself.
    """

    def __init__(self, plant, radius, gain):
        self.radius, self.gain = np.reshape(radius, (-1, 1)), np.reshape(gain, (-1, 1))
        self.copies = len(self.radius)
        self.lower, self.percent = np.array(plant.lower), np.subtract(plant.upper, plant.lower) / 100
        self.centre = np.tile((plant.start - self.lower) / self.percent, (self.copies, 1))
        self.rng, self.first = np.random.default_rng([plant.seed, 2]), None

    def signs(self):
        return np.sign(self.rng.random(len(self.lower)) - 0.5)

    def ask(self, t):
        if self.first is None:
            offset = self.radius * self.signs()
            self.pair = np.clip([self.centre + offset, self.centre - offset], 0, 100)
        return self.lower + self.percent * self.pair[int(self.first is not None)]

    def tell(self, readings):
        if self.first is None:
            self.first = readings
            return
        gradient = (self.first - readings)[:, None] * (self.pair[0] - self.pair[1]) / (2 * self.radius) ** 2
        step = np.clip(self.gain * gradient, -LONGEST_STEP, LONGEST_STEP)
        self.centre, self.first = np.clip(self.centre - step, 0, 100), None


class Online:
    """An algorithm in `dj.OnlineOptimizer`, told the box, the start, the readings and any context."""

    copies = 1

    def __init__(self, plant, algorithm, context=None):
        import dynopt_jax as dj

        self.context = context if context is not None and context.size else None
        told = {} if self.context is None else {"context": context.shape[1]}
        self.optimizer = dj.OnlineOptimizer(
            algorithm, lower=plant.lower, upper=plant.upper, x0=plant.start, seed=plant.seed, **told
        )

    def ask(self, t):
        told = {} if self.context is None else {"context": self.context[t]}
        return np.asarray(self.optimizer.ask(1, **told))

    def tell(self, readings):
        self.optimizer.tell(readings)


def useless_context(plant):
    """Independent normal numbers in place of each measurement, or of one if the plant has none."""
    return np.random.default_rng([plant.seed, 3]).normal(size=(plant.length, max(plant.context.shape[1], 1)))
