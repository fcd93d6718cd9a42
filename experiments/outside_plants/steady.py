"""Plants whose loss is a smooth function of the setting and of a few drifting conditions."""

import itertools

import numpy as np
from numpy.polynomial import chebyshev
from scipy import interpolate, optimize
from scipy.stats import qmc

from .cache import cached
from .plant import Plant


def grid(axes):
    """All combinations, as rows. The last axis changes fastest."""
    return np.array(list(itertools.product(*axes)))


class SteadyPlant(Plant):
    """A subclass gives `drift` and `simulate`, and the least loss is found by numerical search."""

    ranges: tuple  # (low, high) of each of the Q conditions, measured or not
    optima_shape: tuple  # along each condition, at how many values the optimum is searched for

    def drift(self, rng):
        """The true conditions (length, Q)."""
        raise NotImplementedError

    def measure(self, rng, conditions):
        """The context (length, K)."""
        raise NotImplementedError

    @classmethod
    def simulate(cls, conditions, x):
        """The simulator's outputs (N, M) for N settings under the same conditions (Q,)."""
        raise NotImplementedError

    @classmethod
    def combine(cls, outputs):
        """The losses (N,)."""
        return outputs[:, 0]

    @classmethod
    def losses(cls, conditions, x):
        return cls.combine(cls.simulate(conditions, x))

    @classmethod
    def search(cls, conditions, guess=None, starts=1):
        """The best setting that L-BFGS-B finds from the guess and from the best points of a design."""
        lower, width, count = np.array(cls.lower), np.subtract(cls.upper, cls.lower), len(cls.lower)
        steps = 1e-5 * np.r_[np.zeros((1, count)), np.eye(count), -np.eye(count)]

        def value_and_gradient(place):
            values = cls.losses(conditions, lower + width * (place + steps))
            return values[0], (values[1 : count + 1] - values[count + 1 :]) / 2e-5

        design = qmc.Sobol(count, seed=0).random(256)
        places = list(design[np.argsort(cls.losses(conditions, lower + width * design))[:starts]])
        places += [] if guess is None else [(guess - lower) / width]
        ends = [
            optimize.minimize(value_and_gradient, place, jac=True, bounds=[(0, 1)] * count, tol=1e-7)
            for place in places
        ]
        return lower + width * min(ends, key=lambda end: end.fun).x

    @classmethod
    def condition_axes(cls):
        return [np.linspace(*ends, size) for ends, size in zip(cls.ranges, cls.optima_shape, strict=True)]

    @classmethod
    @cached
    def optima(cls):
        """The best setting at each point of a grid of the conditions."""
        found = [np.array(cls.start, float)]
        for conditions in grid(cls.condition_axes()):
            found.append(cls.search(conditions, guess=found[-1]))
        return np.reshape(found[1:], (*cls.optima_shape, -1))

    def build(self, rng):
        self.conditions = np.clip(self.drift(rng), *np.transpose(self.ranges))
        self.context = self.measure(rng, self.conditions)
        # An error in the best setting enters the least loss only squared. The nearest optimum is tried
        # too, since one between two separate valleys is in neither.
        optima = interpolate.RegularGridInterpolator(self.condition_axes(), self.optima())
        guesses = np.stack([optima(self.conditions, method=way) for way in ("linear", "nearest")], axis=1)
        self.best = np.array([self.loss(pair, t).min() for t, pair in enumerate(guesses)])

    def loss(self, x, t):
        return self.losses(self.conditions[t], x)


class TabulatedPlant(SteadyPlant):
    """For a slow simulator: it runs once on Chebyshev nodes, and a polynomial interpolates its outputs."""

    nodes: tuple  # how many along each condition, and then along each variable

    @classmethod
    def box(cls):
        return np.c_[np.transpose(cls.ranges), [cls.lower, cls.upper]]

    @classmethod
    @cached
    def coefficients(cls):
        nodes, count = [chebyshev.chebpts2(size) for size in cls.nodes], len(cls.ranges)
        axes = [np.interp(each, (-1, 1), ends) for each, ends in zip(nodes, cls.box().T, strict=True)]
        settings = grid(axes[count:])
        table = np.array([cls.simulate(conditions, settings) for conditions in grid(axes[:count])])
        table = table.reshape(*cls.nodes, -1)
        for axis, each in enumerate(nodes):
            inverse = np.linalg.inv(chebyshev.chebvander(each, len(each) - 1))
            table = np.moveaxis(np.tensordot(inverse, table, (1, axis)), 0, axis)
        return table

    @classmethod
    def losses(cls, conditions, x):
        (low, high), count = cls.box(), len(conditions)
        places = 2 * (np.c_[np.tile(conditions, (len(x), 1)), x] - low) / (high - low) - 1
        terms = chebyshev.chebvander(places, max(cls.nodes) - 1)
        table = cls.coefficients().reshape(1, -1)
        for axis, size in enumerate(cls.nodes):
            weights = terms[: 1 if axis < count else None, axis, None, :size]
            table = (weights @ table.reshape(len(table), size, -1))[:, 0]
        return cls.combine(table)
