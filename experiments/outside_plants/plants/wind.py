"""Wake steering in a wind farm."""

import itertools

import numpy as np
from scipy import interpolate, ndimage

from ..cache import cached
from ..plant import Plant, wander

YAWS, DIRECTIONS = np.linspace(0, 30, 9), np.linspace(262, 284, 23)  # degrees
ROWS_PER_DEGREE = 4


class Wind(Plant):
    """The yaw offsets of the first three of four turbines in a row, six rotor diameters apart.

    The wind's direction wanders, and is measured. The reading is the farm's power over that of free
    turbines, so the wind's speed is already divided out.

    The wakes and the 5 MW reference turbine are the defaults of FLORIS, by NREL.
    """

    package, unit = "floris", "% of free-stream power"
    lower, upper, start = (0,) * 3, (30,) * 3, (0,) * 3
    noise, gain_scale = 0.5, 10

    @classmethod
    def simulate(cls, cases):
        """The losses for rows of a direction and three yaws."""
        from floris import FlorisModel

        cases = np.r_[[[270, 0, 0, 0]], cases]  # its first turbine is the free one
        farm, ones = FlorisModel("defaults"), np.ones(len(cases))
        farm.set(
            layout_x=756.0 * np.arange(4),
            layout_y=np.zeros(4),
            wind_directions=cases[:, 0],
            wind_speeds=8 * ones,
            turbulence_intensities=0.06 * ones,
            yaw_angles=np.c_[cases[:, 1:], 0 * ones],
        )
        farm.run()
        powers = farm.get_turbine_powers()
        return -100 * powers[1:].mean(axis=1) / powers[0, 0]

    @classmethod
    @cached
    def table(cls):
        """The loss for every quarter of a degree of direction and every degree of yaw."""
        table = cls.simulate(list(itertools.product(DIRECTIONS, YAWS, YAWS, YAWS))).reshape(-1, 9, 9, 9)
        for axis in 1, 2, 3:
            table = interpolate.CubicSpline(YAWS, table, axis=axis)(np.arange(31))
        return interpolate.CubicSpline(DIRECTIONS, table)(np.linspace(262, 284, 22 * ROWS_PER_DEGREE + 1))

    def build(self, rng):
        self.direction = np.clip(273 + 3 * wander(rng, self.length, 150), 262, 284)
        self.row = ROWS_PER_DEGREE * (self.direction - 262)
        self.context = (self.direction + 0.5 * rng.normal(size=self.length))[:, None]
        least = self.table().min(axis=(1, 2, 3))
        self.best = np.interp(self.row, np.arange(len(least)), least)

    def loss(self, x, t):
        places = np.c_[np.full(len(x), self.row[t]), x].T
        return ndimage.map_coordinates(self.table(), places, order=1, mode="nearest")
