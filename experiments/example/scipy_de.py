"""Write scipy-de.csv: SciPy's differential evolution on DEAP's Moving Peaks. It uses none of our code.

Each environment gets a new population, with the last best point as one member.
"""

import csv
import itertools
import random
from pathlib import Path

import numpy as np
from deap.benchmarks import movingpeaks
from scipy.optimize import differential_evolution

RUNS, ENVIRONMENTS, DIMENSION, POPULATION = 20, 10, 5, 25


def offline_error(period: int, shift: float, seed: int) -> float:
    options = movingpeaks.SCENARIO_2 | {"period": 0, "move_severity": shift, "lambda_": 0}
    peaks = movingpeaks.MovingPeaks(DIMENSION, random.Random(seed), **options)
    generator, best, errors = np.random.default_rng(seed), None, []
    for _ in range(ENVIRONMENTS):
        values: list[float] = []

        def loss(points: np.ndarray, values: list[float] = values) -> np.ndarray:
            values += [peaks(point, count=False)[0] for point in points.T.tolist()]
            return -np.array(values[-points.shape[1] :])

        settings = {"popsize": POPULATION // DIMENSION, "maxiter": period // POPULATION - 1, "tol": 0}
        settings |= {"polish": False, "vectorized": True, "updating": "deferred", "seed": generator}
        best = differential_evolution(loss, [(0, 100)] * DIMENSION, x0=best, **settings).x
        values += [-np.inf] * (period - len(values))  # it stops once all members are equal
        errors.append(peaks.globalMaximum()[0] - np.maximum.accumulate(values))
        peaks.changePeaks()
    return float(np.mean(errors))


if __name__ == "__main__":
    with Path(__file__).with_name("scipy-de.csv").open("w", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["algorithm", "problem", "run", "offline_error"])
        for period, shift, run in itertools.product((1000, 5000), (1, 2, 3, 5), range(1, RUNS + 1)):
            problem = f"mpb:period={period},shift={shift},environments={ENVIRONMENTS},changes=announced"
            rows.writerow(["SciPy DE", problem, run, f"{offline_error(period, shift, run):.4f}"])
