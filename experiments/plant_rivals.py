"""The rivals of DriftTracker on the plants of plants.toml, each tuned for each plant and each measure.

    python experiments/plant_rivals.py     # needs the extra `speed`; writes recorded/plant-rivals.csv

Settings are chosen with seed 1, and then run with the study's seed, so they meet DriftTracker's plants.
"""

import itertools
from pathlib import Path

import cmaes
import jax
import numpy as np
import pandas as pd

import dynopt_jax as dj
from dynopt_jax.studies.files.study_file import read_study

HERE = Path(__file__).parent
MEASURES = "online_error", "recommended_error"
RUNS, SEED, TUNING_RUNS, TUNING_SEED = 31, 0, 8, 1
RADII, GAINS = (0.25, 0.5, 1, 2, 4, 8), (1, 3, 10, 30, 100, 300)
REACTOR_GAINS, PENALTIES = (0.03, 0.1, 0.3, 1, 3), (None, 1000, 3000, 10_000)
FLOORS = 0.002, 0.006, 0.02, 0.05  # of the box
STAY = dj.SPSA(radius=1e-9, gain=1e-30, speed=1e-9)


def settings(kind, problem):
    if problem.name == "williams-otto":
        grid = itertools.product(RADII[:4], REACTOR_GAINS, PENALTIES)
        return [kind(radius=radius, gain=gain, penalty=penalty) for radius, gain, penalty in grid]
    return [kind(radius=radius, gain=gain) for radius, gain in itertools.product(RADII, GAINS)]


def in_a_study(algorithms, problem, runs, seed):
    results = dj.run(algorithms, problem, runs=runs, seed=seed, curve_points=0, progress=False)
    return {algorithm: cell.metrics for algorithm, cell in zip(algorithms, results.cells, strict=True)}


@jax.jit
def begin(problem, keys):
    instances = jax.vmap(lambda key: problem.instance(jax.random.split(key)[0]))(keys)
    return instances, jax.vmap(problem.first_environment)(instances), jax.vmap(problem.first_point)(instances)


@jax.jit
def errors_at(problem, instances, environments, points, t):
    """The minimized values and the errors (runs, 2) of two points per run, and the next environments."""

    def one(instance, environment, pair):
        sign = -1 if problem.maximize else 1
        values = sign * jax.vmap(lambda x: problem.evaluate_in(environment, x).value)(pair)
        errors = values - sign * problem.optimum_in(environment)
        return values, errors, problem.next_environment(instance, environment, t + 1)

    return jax.vmap(one)(instances, environments, points)


def with_cmaes(floors, problem, runs, seed):
    """CMA-ES from the plant's start, recommending its mean. The package has no option for a least step."""
    numbers, rng, errors = np.tile(np.arange(runs), len(floors)), np.random.default_rng(seed), []
    with jax.enable_x64(True):
        instances, environments, starts = begin(problem, dj.run_key(seed, numbers))
        lower, upper = map(np.asarray, problem.box)
        starts = (np.asarray(starts) - lower) / (upper - lower)
        strategies = [cmaes.CMA(start, 0.05, seed=run) for run, start in enumerate(starts)]
        generations = [[] for _ in strategies]
        for t in range(problem.budget):
            asked = np.array([[strategy.ask(), strategy.mean] for strategy in strategies]).clip(0, 1)
            values, error, environments = errors_at(
                problem, instances, environments, lower + (upper - lower) * asked, t
            )
            readings = np.asarray(values)[:, 0] + problem.noise * rng.normal(size=len(asked))
            errors.append(np.asarray(error))
            for strategy, generation, x, reading, floor in zip(
                strategies, generations, asked[:, 0], readings, np.repeat(floors, runs), strict=True
            ):
                generation.append((x, reading))
                if len(generation) == strategy.population_size:
                    strategy.tell(generation)
                    generation.clear()
                    strategy._sigma = max(strategy._sigma, floor / np.sqrt(np.mean(np.diag(strategy._C))))
    means = np.mean(errors[round(problem.warm_up * problem.budget) :], axis=0).reshape(len(floors), runs, 2)
    return {
        floor: dict(zip(MEASURES, mean.T, strict=True)) for floor, mean in zip(floors, means, strict=True)
    }


def tuned(run, candidates, problem):
    """For each measure, the best candidate and its metrics on fresh plants."""
    trials = run(candidates, problem, TUNING_RUNS, TUNING_SEED) if candidates[1:] else None
    best = {
        name: min(candidates, key=lambda each, name=name: trials[each][name].mean())
        if trials
        else candidates[0]
        for name in MEASURES
    }
    metrics = run(list(dict.fromkeys(best.values())), problem, RUNS, SEED)
    return [(name, candidate, metrics[candidate]) for name, candidate in best.items()]


def row(rival, label, measure, setting, metrics):
    values, violations = metrics[measure], np.mean(metrics.get("violation_share", np.nan))
    return rival, label, measure, values.mean(), values.std(ddof=1) / RUNS**0.5, violations, setting


def main():
    study, rows = read_study(HERE / "plants.toml", parts=["main", "peaks", "reactor"]), []
    for label, problem in {planned.problem: planned.cell.problem for planned in study.cells}.items():
        rivals = {"stay": (in_a_study, [STAY])}
        rivals |= {kind.name: (in_a_study, settings(kind, problem)) for kind in (dj.SPSA, dj.ExtremumSeeking)}
        if problem.name != "williams-otto":
            rivals["cmaes"] = with_cmaes, FLOORS
        for rival, (run, candidates) in rivals.items():
            choices = tuned(run, candidates, problem)
            rows += [row(rival, label, *choice) for choice in choices]
            if rival == "spsa":  # a plant can run only one setting
                rows.append(row("spsa, one setting", label, "recommended_error", *choices[0][1:]))
        print(label, flush=True)
    columns = "algorithm", "problem", "measure", "mean", "standard_error", "violation_share", "setting"
    pd.DataFrame(rows, columns=columns).to_csv(HERE / "recorded" / "plant-rivals.csv", index=False)


if __name__ == "__main__":
    main()
