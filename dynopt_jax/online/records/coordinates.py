"""Between the points that users see and those of the algorithm's box, with or without named variables."""

from typing import Any

import numpy as np

from benchmarks_jax.options.labels import Labels, coordinate_labels, labels_of
from dynopt_jax.online.arguments import box_of
from dynopt_jax.online.readings import applied_points, point_rows
from dynopt_jax.online.variables import Variables

_EPSILON = float(np.finfo(np.float32).eps)


class Coordinates:
    """*Points* are in the algorithm's coordinates, and *values* in the user's units, as in `Variables`.

    Attributes:
        box: as `box_of` gives it.
        labels: the names of the variables, or the labels of the limits.
    """

    def __init__(self, box: np.ndarray, labels: Labels | None, variables: Variables | None = None) -> None:
        self.box, self.labels, self.variables = box, labels, variables
        self._limits = box[:2].astype(float)
        if variables:
            self._limits = np.array(
                [(each.lower, each.upper) for each in variables.variables.values()], float
            ).T

    @classmethod
    def of(
        cls, lower: Any, upper: Any, dimension: int | None, variables: Any, x0: Any, precision: str
    ) -> "Coordinates":
        """For the arguments of `OnlineOptimizer`."""
        if variables is None:
            if lower is None and upper is None:
                raise TypeError("the limits are missing: pass lower and upper, or variables")
            return cls(box_of(lower, upper, dimension, precision, x0), coordinate_labels(lower, upper, x0))
        if not (lower is None and upper is None and dimension is None):
            raise ValueError("variables takes the place of lower, upper and dimension: pass one or the other")
        named = Variables(variables, x0, precision)
        return cls(box_of(named.lower, named.upper, None, precision, named.x0), named.names, named)

    def require_steps_within(self, max_step: float | None) -> None:
        """Raise if an algorithm's limit on its moves, in percent, would keep a variable from changing."""
        for name, step in (self.variables.widest_steps if self.variables else {}).items():
            if max_step is not None and step > max_step * (1 + 1e-9):
                raise ValueError(
                    f"max_step={max_step:g} is less than one step of {name!r}, {step:.3g}% of its range"
                )

    def shown(self, points: np.ndarray) -> Any:
        """Points (n, D) as `ask` gives them."""
        return self.variables.decode(points) if self.variables else points.copy()

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """Where the points (n, D) lie once they are rounded for the user."""
        return self.variables.snap(points) if self.variables else points

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.variables.values(points) if self.variables else points

    def points(self, values: np.ndarray) -> np.ndarray:
        """For values (n, D) that lie within the limits."""
        points = self.variables.points(values) if self.variables else values
        return np.clip(points, *self.box[:2]).astype(self.box.dtype)

    def applied(self, given: Any, count: int, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and the values (count, D) for `tell(points=)`. `asked` are snapped points."""
        if not self.variables:
            points = applied_points(given, count, self.box, self.labels)
            return points, points
        values = applied_points(self.variables.read("points", given), count, self._limits, None)
        points, handed_out = self.points(values), self.values(asked)
        # The logarithm of a value that was handed out must be the very coordinate that it came from.
        for column in map(self.variables.names.index, self.variables.logarithmic):
            sources = dict(zip(handed_out[:, column], asked[:, column], strict=True))
            points[:, column] = list(map(sources.get, values[:, column], points[:, column]))
        return points, values

    def logged(self, given: Any, columns: Labels) -> np.ndarray:
        """The values (n, D) in a log, which may be a history with these `columns`. They may be NaN."""
        if self.variables:
            return self.variables.read("points", given)
        first = given[0] if isinstance(given, list | tuple) and given else given
        is_history = set(columns) <= set(labels_of(first) or ())
        return point_rows(given, self.box.shape[1], columns if is_history else self.labels)

    def are_inside(self, values: np.ndarray) -> np.ndarray:
        """Which rows (n,) lie within the limits, but for the rounding of float32."""
        nearest, width = np.clip(values, *self._limits), self._limits[1] - self._limits[0]
        slack = np.minimum(_EPSILON * (4 * abs(nearest) + width), width / 1000 + _EPSILON * abs(nearest))
        return (abs(values - nearest) <= slack).all(axis=1)

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self._limits)

    def are_on_steps(self, points: np.ndarray) -> np.ndarray:
        """Which rows (n,) could have been handed out."""
        return (abs(self.snapped(points) - points) <= 4 * _EPSILON * (self.box[1] - self.box[0])).all(axis=1)
