"""The results of a study, as plain NumPy data."""

import dataclasses
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt_jax.core.measures import Better

if TYPE_CHECKING:
    import pandas

UNSTATED = "not stated"  # the protocol of another program's runs, until they join ours


def checked_label(label: Any) -> str:
    """A label is one line of text."""
    text = str(label)
    if not text.strip() or any(unicodedata.category(sign) in ("Cc", "Cs") for sign in text):
        raise ValueError(f"a label must be one line of text, got {label!r}")
    return text


class Trajectories(NamedTuple):
    """Every charged evaluation, in order. Evaluation `i` (from 0) was in environment `i // period`."""

    points: np.ndarray  # (runs, budget, D)
    values: np.ndarray  # (runs, budget), in the problem's own sign
    feasible: np.ndarray  # (runs, budget)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CellResult:
    """The runs of one algorithm on one problem. Every array has one row per run.

    Attributes:
        algorithm, problem: labels, by default `name:key=value,...`.
        algorithm_config, problem_config: the name and the options.
        changes, upkeep: the protocol.
        black_box: False if the algorithm was given gradients.
        maximize: None if another program's runs do not say.
        runs: the runs' numbers. Equal numbers of one seed and precision met equal landscapes.
        curve: the current error at `curve_evaluations`; the best value, if there is no known optimum.
        interval_means: like `curve`, but the mean over all evaluations since the sample before. The last
            interval goes on to the end of the run. None if some runs were stored without them.
        recorded: like `interval_means`, for each name in `record=`.
        is_upkeep: (runs, budget), which evaluations of the `trajectories` were upkeep. None if some runs
            were stored without it.
        seed, precision: those of its study. Cells without a seed are never paired with cells that have one.
        outside: True for another program's runs. Without a seed, they are paired with no others.
        parts: the parts of the study file that it is in.
        better: the direction of each column that `with_measure` added.
    """

    algorithm: str
    problem: str
    algorithm_config: dict[str, Any]
    problem_config: dict[str, Any]
    changes: str
    upkeep: str
    maximize: bool | None
    black_box: bool
    runs: np.ndarray
    metrics: dict[str, np.ndarray]
    curve_evaluations: np.ndarray
    curve: np.ndarray
    trajectories: Trajectories | None = None
    interval_means: np.ndarray | None = None
    recorded: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    is_upkeep: np.ndarray | None = None
    seed: int | None = None
    precision: str | None = None
    outside: bool = False
    parts: tuple[str, ...] = ()
    better: dict[str, Better] = dataclasses.field(default_factory=dict)
    _problem_values: np.ndarray | None = None  # of a user's problem, as a folder stores them

    @property
    def _is_plant(self) -> bool:
        """It changes at every evaluation, so that "the best since the last change" says little."""
        return self.problem_config.get("period") == 1


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Results:
    """The cells of a study, or of several that were joined with `+`.

    Attributes:
        info: what study.json holds, such as `seed` and `timing`. Joined results keep what all agree on.
    """

    cells: tuple[CellResult, ...]
    info: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In pickles of versions 0.1 and 0.2, only `info` has the seed and the precision."""
        settings = {name: state["info"].get(name) for name in ("seed", "precision")}
        cells = tuple(c if "seed" in vars(c) else CellResult(**vars(c), **settings) for c in state["cells"])
        vars(self).update(state, cells=cells)

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """One value per run, cell after cell as in `to_frame`; NaN where a cell lacks the measure."""
        names = dict.fromkeys(name for cell in self.cells for name in cell.metrics)
        return {
            name: np.concatenate(
                [cell.metrics.get(name, np.full(len(cell.runs), np.nan)) for cell in self.cells]
            )
            for name in names
        }

    def select(
        self,
        *,
        algorithm: Any = None,
        problem: Any = None,
        part: str | Iterable[str] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> "Results":
        """The cells that fit all that is given. Each may be one value, or a list of which any will do.

        Args:
            algorithm, problem: a label, a configuration, or a spec in any spelling.
            part: the name of a part of the study file.
            options: values of options of the algorithm or the problem, such as `{"peaks": [5, 10]}`. A
                cell without the option is left out. Write `problem.x` or `algorithm.x` if both have an `x`.

        Raises:
            ValueError: if any of the values fits no cell.
        """
        from dynopt_jax.core.cells.selection import select

        return select(self, part, {"algorithm": algorithm, "problem": problem}, options)

    def __add__(self, other: "Results") -> "Results":
        """The cells of both. A run that both have counts once, and a configuration keeps its first label.

        Raises:
            ValueError: if one label names two algorithms, or code of your own gave two results for one run.
        """
        from dynopt_jax.core.cells.joining import join

        return join(self, other) if isinstance(other, Results) else NotImplemented

    @classmethod
    def from_frame(cls, frame: "pandas.DataFrame", *, seed: int | None = None) -> "Results":
        """Another program's runs, to add to yours with `+`. They are compared by the rank-sum test.

        Args:
            frame: one row per run, with the columns of `to_frame`. It needs `algorithm`, `problem`, `run`
                and a measure, in which NaN is a failed run. A problem is a label of the results that these
                are added to, or a spec. Without `changes` and `upkeep`, it takes that problem's protocol.
            seed: only if run `i` met the very landscapes of run `i` of this seed of ours, in float64. The
                runs are then paired with those. A column `seed` is never taken to mean this.

        Raises:
            ValueError: for a missing column, a repeated run, or text where a number belongs.

        >>> import dynopt_jax as dj, pandas
        >>> runs = {"algorithm": "theirs", "problem": "mpb", "run": [1, 2], "offline_error": [1.9, 2.3]}
        >>> dj.Results.from_frame(pandas.DataFrame(runs))
        Results(1 cells, 2 runs)
        """
        from dynopt_jax.core.cells.frames import cells_of

        return cls(cells=cells_of(frame, seed))

    def with_measure(
        self, name: str, function: Callable[[CellResult], ArrayLike | None], *, better: Better
    ) -> "Results":
        """The results with a further column, which tests, tables and plots take as `measure=name`.

        Args:
            name: not that of a stored column.
            function: gives one value for each run of a cell, with NaN for a failed run; or None for a cell
                that has no such measure.
            better: "lower" or "higher"; None for a measure that has no best.
        """
        from dynopt_jax.core.cells.own_measure import with_measure

        return dataclasses.replace(self, cells=with_measure(self.cells, name, function, better))

    def instance(self, problem: Any, *, run: int, seed: int | None = None) -> Any:
        """The landscape that a run met, for the problem's `evaluate` and `optimum`.

        It has the precision of the study, so use one of float64 within `with jax.enable_x64():`.

        Args:
            problem: the problem; for a built-in one, its label or a spec will do.
            run: the run's number, as in `CellResult.runs`.
            seed: needed if the results hold several.
        """
        from dynopt_jax.core.cells.landscape import instance

        return instance(self, problem, run, seed)

    def to_frame(self) -> "pandas.DataFrame":
        """One row per run. It has the columns `seed` and `precision` if cells differ in them."""
        import pandas

        counts = [len(cell.runs) for cell in self.cells]

        def repeated(*names: str) -> dict[str, np.ndarray]:
            return {name: np.repeat([getattr(cell, name) for cell in self.cells], counts) for name in names}

        runs = np.concatenate([cell.runs for cell in self.cells]) if self.cells else np.zeros(0, int)
        protocol = repeated("changes", "upkeep", "black_box")
        labels = repeated("algorithm", "problem")
        for name in "seed", "precision":
            if len({getattr(cell, name) for cell in self.cells} - {None}) > 1:
                protocol[name] = np.repeat(np.array([getattr(c, name) for c in self.cells], object), counts)
        return pandas.DataFrame({**labels, "run": runs, **self.metrics, **protocol})

    def __repr__(self) -> str:
        return f"Results({len(self.cells)} cells, {sum(len(cell.runs) for cell in self.cells)} runs)"
