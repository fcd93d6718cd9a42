"""The animation of one run on a two-dimensional landscape."""

import contextlib
import dataclasses
from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from dynopt_jax.analysis.plots import labels, style
from dynopt_jax.core.cells import options
from dynopt_jax.core.cells.selection import labels_for
from dynopt_jax.core.results import CellResult, Results, Trajectories

if TYPE_CHECKING:
    from benchmarks_jax.problem import Problem

_RESOLUTION = 300  # grid points along each axis
_DEFAULT_ENVIRONMENTS = 12
_MAX_ENVIRONMENTS = 500  # each takes about 1 MB
_MAX_EARLIER_POINTS = 1000
_VEIL = 0.93, 0.93, 0.93, 0.8


class Landscapes(NamedTuple):
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    values: np.ndarray  # (environments, rows, columns), at the centres of the pixels, from the bottom
    infeasible: np.ndarray  # likewise


def _cell(problem: "Problem", results: Results, algorithm: object, run: int) -> CellResult:
    config = options.as_stored(problem)
    cells = [c for c in results.cells if not c.outside and c.problem_config == config]
    if not cells:
        raise ValueError(f"the results hold no run on {problem}; give the problem that they were run on")
    known = list(dict.fromkeys(cell.algorithm for cell in cells))
    chosen = known if algorithm is None else labels_for(algorithm, "algorithm", cells, results)
    if len(chosen) != 1:
        raise ValueError(f"algorithm must be one of {'; '.join(known)}; got {algorithm!r}")
    cells = [cell for cell in cells if cell.algorithm == chosen[0] and cell.trajectories is not None]
    if not cells:
        raise ValueError("the results hold no evaluated points; run with trajectories=True")
    cell = next((cell for cell in cells if run in cell.runs.tolist()), cells[0])
    if cell.seed is None:  # it was made by hand
        return dataclasses.replace(
            cell, seed=results.info.get("seed"), precision=results.info.get("precision")
        )
    return cell


def _landscapes(
    problem: "Problem", cell: CellResult, run: int, path: Trajectories, environments: list[int]
) -> Landscapes:
    """The run's environments on a grid. `path` holds its evaluations (environments, period, ...)."""
    import jax

    from dynopt_jax.engine import scope
    from dynopt_jax.engine.staging import conversions, user_code

    values, infeasible, precision = [], [], cell.precision or "float64"
    alone = Results(cells=(dataclasses.replace(cell, problem=str(problem), precision=precision),))

    def draw() -> tuple[float, float, float, float]:
        instance = alone.instance(problem, run=run)
        evaluate = jax.jit(jax.vmap(problem.evaluate, in_axes=(None, 0, None)))
        lower, upper = (np.asarray(limit, float) for limit in problem.box)
        if np.any(lower == upper):
            raise ValueError(f"the box of {problem} has no area to draw")
        x, y = np.linspace(lower, upper, 2 * _RESOLUTION + 1)[1::2].T
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        for t in environments:
            checked = path.points[t, :100]
            value, constraints = map(np.asarray, evaluate(instance, np.vstack([grid, checked]), np.int32(t)))
            # A function of the same name, or another version's keys, would give a plausible wrong picture.
            again, recorded = value[len(grid) :], path.values[t, :100]
            tolerance = 1e-4 * np.abs(value[np.isfinite(value)]).max(initial=0)
            agrees = np.isclose(again, recorded, atol=tolerance) | ~(
                np.isfinite(again) | np.isfinite(recorded)
            )
            if agrees.mean() < 0.9:
                raise ValueError(f"{problem} does not give the recorded values; run the study again")
            values.append(value[: len(grid)])
            infeasible.append(~np.all(constraints[: len(grid)] <= 0, axis=-1))
        return lower[0], upper[0], lower[1], upper[1]

    unshared = contextlib.nullcontext() if user_code.is_built_in(problem) else conversions.unshared()
    with unshared, scope.scope(precision):
        extent = draw()
    shape = len(environments), _RESOLUTION, _RESOLUTION
    return Landscapes(extent, np.reshape(values, shape), np.reshape(infeasible, shape))


class _Scene:
    """The artists of the animation. Bright is good, whichever the direction."""

    def __init__(self, ax: Axes, landscapes: Landscapes, maximize: bool) -> None:
        self.ax, self.landscapes, self.sign = ax, landscapes, -1 if maximize else 1
        finite = landscapes.values[np.isfinite(landscapes.values)]
        # The worst twentieth would otherwise use up the colours of a steep landscape.
        limits = np.quantile(finite, [0.05, 1] if maximize else [0, 0.95]) if len(finite) else (0, 1)
        colours = matplotlib.colormaps["viridis" if maximize else "viridis_r"].resampled(24)
        where: dict[str, Any] = {"extent": landscapes.extent, "origin": "lower", "aspect": "auto"}
        self.surface = ax.imshow(landscapes.values[0], colours, vmin=limits[0], vmax=limits[1], **where)
        veil = ListedColormap([(0, 0, 0, 0), _VEIL])
        self.veil = ax.imshow(landscapes.infeasible[0], veil, vmin=0, vmax=1, **where)
        ax.set_autoscale_on(False)
        (self.earlier,) = ax.plot([], [], ".", color="0.15", markersize=2.5, label="earlier")
        (self.latest,) = ax.plot([], [], "o", color="white", mec="black", markersize=4.5, label="evaluated")
        (self.best,) = ax.plot([], [], "*", color="red", mec="white", mew=0.7, markersize=14, label="best")
        handles: list[Any] = [self.latest, self.earlier, self.best]
        if landscapes.infeasible.any():
            handles.append(Patch(facecolor="0.8", label="infeasible"))
        tight: dict[str, Any] = {"columnspacing": 1, "handletextpad": 0.3, "frameon": False, "fontsize": 9}
        ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=4, **tight)
        label = f"Value ({'higher' if maximize else 'lower'} is better)"
        ax.figure.colorbar(self.surface, ax=ax, label=label, extend="min" if maximize else "max")

    def show(self, index: int, path: Trajectories, start: int, stop: int) -> None:
        """Landscape `index` with its evaluations (period, ...) up to `stop`; those from `start` are new."""
        self.surface.set_data(self.landscapes.values[index])
        self.veil.set_data(self.landscapes.infeasible[index])
        self.earlier.set_data(*path.points[: start : 1 + start // _MAX_EARLIER_POINTS].T)
        self.latest.set_data(*path.points[start:stop].T)
        feasible = np.flatnonzero(path.feasible[:stop])
        self.best.set_data(*path.points[feasible[np.argsort(self.sign * path.values[feasible])[:1]]].T)


def animate_landscape(
    problem: "Problem",
    results: Results,
    *,
    algorithm: object = None,
    run: int = 0,
    environments: Iterable[int] | None = None,
    frames_per_environment: int = 8,
    ax: Axes | None = None,
) -> FuncAnimation:
    """A 2-D landscape with its feasible region, the charged evaluations and the best since the last change.

    Args:
        problem: the problem object on which `results` were made.
        results: from a study with `trajectories=True`.
        algorithm: an algorithm or its label; needed if several ran on the problem.
        run: the number of the run to show. Of several seeds, the first that has its points is shown.
        environments: up to 500 to show, counted from 0; by default the first 12.
        frames_per_environment: each frame adds an equal share of the environment's evaluations.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        A Matplotlib animation. Write it with `.save("run.gif", writer="pillow")`.

    Raises:
        ValueError: if the problem is not two-dimensional, or does not give the values that were recorded.
    """
    if not isinstance(results, Results) or not hasattr(problem, "evaluate"):
        raise TypeError("animate_landscape takes a problem object, and then the results that were run on it")
    cell = _cell(problem, results, algorithm, run)
    assert cell.trajectories is not None
    if (dimension := cell.trajectories.points.shape[-1]) != 2:
        raise ValueError(f"only two dimensions can be drawn, and {cell.problem} has {dimension}")
    if run not in cell.runs.tolist():
        raise ValueError(f"run must be a finished one, {cell.runs.min()} to {cell.runs.max()}; got {run!r}")
    count, period = problem.environments, problem.period
    if environments is None:
        environments = range(min(count, _DEFAULT_ENVIRONMENTS))
    shown = list(islice(environments, _MAX_ENVIRONMENTS + 1)) if isinstance(environments, Iterable) else []
    if not 0 < len(shown) <= _MAX_ENVIRONMENTS or any(t not in range(count) for t in shown):
        raise ValueError(f"environments must be a list of 1 to {_MAX_ENVIRONMENTS} of 0, ..., {count - 1}")
    if frames_per_environment not in range(1, 1001):
        raise ValueError(f"frames_per_environment must be between 1 and 1000, got {frames_per_environment!r}")

    row = cell.runs.tolist().index(run)
    path = Trajectories(*(part[row].reshape(count, period, *part.shape[2:]) for part in cell.trajectories))
    landscapes = _landscapes(problem, cell, run, path, shown)
    axes = style.new_axes(figsize=(5.6, 4.8)) if ax is None else ax
    scene = _Scene(axes, landscapes, bool(cell.maximize))
    scene.best.set(clip_on=not problem.bounded, in_layout=False)  # an optimum often lies on the edge
    steps = min(frames_per_environment, period)
    seed = f", seed {cell.seed}" * (len({each.seed for each in results.cells} - {None}) > 1)
    title = labels.wrapped(f"{cell.algorithm} on {cell.problem}{seed}", 290, 10)

    def draw(frame: int) -> list[Any]:
        index, step = divmod(frame, steps)
        t, start, stop = shown[index], period * step // steps, period * (step + 1) // steps
        scene.show(index, Trajectories(*(part[t] for part in path)), start, stop)
        axes.set_title(f"{title}\nenvironment {t}, evaluation {t * period + stop:,}", loc="left", fontsize=10)
        return []

    draw(0)
    figure: Any = axes.figure
    if ax is None:
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # or the axes would twitch as the title changes
    return FuncAnimation(figure, draw, frames=len(shown) * steps, interval=120)
