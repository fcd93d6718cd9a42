"""The learning rate of a model that learns from a stream."""

import numpy as np

from ..plant import Constant, Plant, run

BLOCK = 8  # samples per reading


class Learner(Plant):
    """The log10 learning rate of a linear model, whose target drifts in turn slowly and fast.

    The reading is the squared error on the next eight samples, so its noise is skewed, grows with the loss
    and is part of the regret. Nothing is measured. The weights remember earlier rates, so the reference is,
    in each quarter of the run, the best of 9 constant rates.

    The model and the generator of Friedman's (1991) synthetic data are River's.
    """

    package, unit = "river", "squared error"
    lower, upper, start = (-3.5,), (-1.2,), (-2,)
    gain_scale = 0.01

    def build(self, rng):
        from river.datasets import synth

        count = BLOCK * self.length
        speed = np.where(np.arange(count) * 4 // count % 2, 0.15, 0.003)
        weights = np.cumsum(speed[:, None] * rng.normal(size=(count, 5)), axis=0)
        self.samples = []
        for (features, y), extra in zip(synth.Friedman(seed=self.seed).take(count), weights, strict=True):
            z = [(features[i] - 0.5) * 12**0.5 for i in range(5)]
            self.samples.append((dict(enumerate(z)), float(y - 14.4 + extra @ z)))
        self.context, self.best = np.zeros((self.length, 0)), np.zeros(self.length)
        errors = run(self, Constant(np.linspace(self.lower, self.upper, 9))).reshape(9, 4, -1)
        self.best = errors[errors.mean(axis=2).argmin(axis=0), np.arange(4)].ravel()

    def reset(self, copies):
        from river import linear_model, optim

        super().reset(copies)
        self.models = [
            linear_model.LinearRegression(optim.SGD(0.01), intercept_lr=0.001) for _ in range(copies)
        ]

    def loss(self, x, t):
        errors = []
        for model, (exponent,) in zip(self.models, x.tolist(), strict=True):
            model.optimizer.lr.learning_rate, error = 10**exponent, 0
            for features, y in self.samples[BLOCK * t : BLOCK * (t + 1)]:
                error += (model.predict_one(features) - y) ** 2 / BLOCK
                model.learn_one(features, y)
            errors.append(error)
        return np.array(errors)
