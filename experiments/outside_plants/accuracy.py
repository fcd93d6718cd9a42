"""How far the interpolated plants, and the least losses, are from what the simulators give."""

import numpy as np

from .plants.wind import Wind
from .steady import SteadyPlant

SPREAD = 0.05  # of the box: about as far as a good method's probes are from the optimum


def errors(plant, count=30):
    """Two mean errors over `count` readings, or None for a plant that interpolates nothing.

    The first is that of the regret of a setting near the optimum, against the simulator itself. The second
    is by how much a search from several starts gets below the plant's least loss.
    """
    if not isinstance(plant, Wind | SteadyPlant):
        return None
    rng, width, found = np.random.default_rng(0), np.subtract(plant.upper, plant.lower), []
    for t in np.linspace(0, plant.length - 1, count).astype(int):
        best = (
            _wind_optimum(plant, t)
            if isinstance(plant, Wind)
            else plant.search(plant.conditions[t], starts=4)
        )
        pair = np.clip([best, best + SPREAD * width * rng.normal(size=len(best))], plant.lower, plant.upper)
        if isinstance(plant, Wind):
            exact = plant.simulate(np.c_[[plant.direction[t]] * 2, pair])
        else:
            exact = plant.combine(plant.simulate(plant.conditions[t], pair))
        used = plant.loss(pair, t)
        found.append([abs(np.diff(used - exact)[0]), max(plant.best[t] - used[0], 0)])
    return np.mean(found, axis=0)


def _wind_optimum(plant, t):
    yaws = np.indices(plant.table().shape[1:]).reshape(3, -1).T
    return yaws[plant.loss(yaws, t).argmin()]
