"""Contextual Bayesian optimization with BoTorch."""

import warnings

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

FIRST_READINGS, FIRST_SPREAD = 16, 0.2  # the first design: the start, then within this share of the box
REFIT_EVERY, FIT_ITERATIONS = 150, 25
CANDIDATES = 64  # of each kind


class Bayes:
    """GP-UCB over the setting, with the context and the time as inputs that it cannot choose.

    The model is BoTorch's `SingleTaskGP` with its default priors, and a Matérn 5/2 kernel with a length
    scale for each input. It is told each measurement's range, to scale it, and holds the latest `window`
    readings. The hyperparameters are fitted after 16, 32,
    64 and 128 readings and then every 150, each time from their last values. The bound mean - sqrt(beta)
    deviation is minimized over candidates in two rounds, which is much cheaper than a search by gradients.

    `travel` limits each step, as a share of the box: without it, the search goes back to far corners
    whenever the window has forgotten them. With `log` it models the logarithm of the readings.
    """

    copies = 1

    def __init__(self, plant, beta, window, travel=1, log=False):
        self.beta, self.window, self.travel, self.log = beta, int(window), travel, log
        self.context = plant.context
        self.lower, self.width = np.array(plant.lower), np.subtract(plant.upper, plant.lower)
        self.rng, self.count = np.random.default_rng([plant.seed, 4]), len(plant.lower)
        design = 2 * qmc.Sobol(self.count, seed=self.rng).random(FIRST_READINGS) - 1
        design[0] = 0
        self.design = np.clip((plant.start - self.lower) / self.width + FIRST_SPREAD * design, 0, 1)
        self.origin = np.r_[np.zeros(self.count), plant.context.min(axis=0), 0]
        self.span = np.r_[np.ones(self.count), np.ptp(plant.context, axis=0), plant.length]
        self.inputs, self.values, self.model = [], [], None

    def ask(self, t):
        fixed = np.r_[self.context[t], t]
        if t >= FIRST_READINGS and (t % REFIT_EVERY == 0 or t in FIRST_READINGS * 2 ** np.arange(4)):
            self.fit()
        place = self.design[t] if self.model is None else self.choose(fixed)
        self.inputs.append(np.r_[place, fixed])
        return (self.lower + self.width * place)[None]

    def tell(self, readings):
        self.values.append(np.log(readings[0]) if self.log else readings[0])
        del self.inputs[: -self.window], self.values[: -self.window]

    def scaled(self, inputs):
        return torch.from_numpy((np.asarray(inputs) - self.origin) / self.span)

    def targets(self):
        return torch.from_numpy((np.array(self.values) - self.level) / self.spread)

    def fit(self):
        # This scale holds until the next fit, since the hyperparameters refer to it.
        self.level, self.spread = np.mean(self.values), np.std(self.values)
        kernel = ScaleKernel(get_covar_module_with_dim_scaled_prior(len(self.span), use_rbf_kernel=False))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptimizationWarning)  # that the iterations ran out
            model = SingleTaskGP(
                self.scaled(self.inputs), self.targets()[:, None], covar_module=kernel, outcome_transform=None
            )
            if self.model is not None:
                model.load_state_dict(self.model.state_dict())
            likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
            fit_gpytorch_mll_scipy(likelihood, options={"maxiter": FIT_ITERATIONS})
        self.model = model.eval()

    def posterior(self):
        """A function from inputs to their means and variances, given the window as it is now.

        It gives what `model.posterior` does, without most of that method's cost per call.
        """
        kernel, mean, known = (
            self.model.covar_module,
            self.model.mean_module.constant,
            self.scaled(self.inputs),
        )
        covariance = kernel.forward(known, known)
        covariance.diagonal().add_(self.model.likelihood.noise)
        factor = torch.linalg.cholesky(covariance)
        residuals = torch.linalg.solve_triangular(factor, (self.targets() - mean)[:, None], upper=False)[:, 0]

        def predict(inputs):
            weights = torch.linalg.solve_triangular(
                factor, kernel.forward(self.scaled(inputs), known).T, upper=False
            )
            return mean + residuals @ weights, (kernel.outputscale - weights.square().sum(0)).clamp(min=0)

        return predict

    @torch.no_grad()
    def choose(self, fixed):
        predict, earlier = self.posterior(), np.array(self.inputs)[:, : self.count]
        low, high = np.clip([earlier[-1] - self.travel, earlier[-1] + self.travel], 0, 1)

        def best(places):
            places = np.clip(places, low, high)
            means, variances = predict(np.c_[places, np.tile(fixed, (len(places), 1))])
            return places[int(torch.argmin(means - (self.beta * variances).sqrt()))]

        def around(place):
            sizes = np.geomspace(0.002, 0.2, CANDIDATES)[:, None]
            return np.r_[[place], place + sizes * self.rng.normal(size=(CANDIDATES, self.count))]

        anywhere = self.rng.uniform(low, high, (CANDIDATES, self.count))
        first = best(np.r_[anywhere, self.rng.permutation(earlier)[:CANDIDATES], around(earlier[-1])])
        return best(around(first))
