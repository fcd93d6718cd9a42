"""Tracking the maximum power point of a solar string."""

from pathlib import Path

import numpy as np

from ..plant import Plant, wander

# A generic 60-cell module of about 250 W.
MODULE = {"alpha_sc": 0.004, "a_ref": 1.55, "I_L_ref": 8.8, "I_o_ref": 2.5e-10, "R_sh_ref": 400, "R_s": 0.3}
MODULES, WATTS_PER_PERCENT = 10, 2.5


class Solar(Plant):
    """The voltage of a string of ten modules, every 5 minutes of daylight. Nights are skipped.

    The reading is the power. The irradiance and the cells' temperature are measured.

    The diode and temperature models are those of pvlib python. The weather is the typical meteorological
    year (TMY3) of Greensboro, North Carolina, by NREL, which pvlib ships.
    """

    package, unit = "pvlib", "% of rated power"
    lower, upper, start = (200,), (400,), (310,)
    noise = 0.1

    def build(self, rng):
        import pvlib

        weather, _ = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
        hours = 24 * rng.integers(60, 240) + np.arange(4 * self.length) / 12
        light, air, wind = (
            np.interp(hours, np.arange(8760), weather[name]) for name in ("ghi", "temp_air", "wind_speed")
        )
        day = np.flatnonzero(light > 50)[: self.length]
        light = light[day] * np.exp(0.05 * wander(rng, self.length, 6))  # thin clouds, which hours hide
        cells = pvlib.temperature.faiman(light, air[day], wind[day])
        self.conditions = np.c_[light, cells]
        self.diode = np.array(np.broadcast_arrays(*pvlib.pvsystem.calcparams_desoto(light, cells, **MODULE)))
        self.best = -np.asarray(pvlib.pvsystem.singlediode(*self.diode)["p_mp"]) / WATTS_PER_PERCENT
        errors = rng.normal(size=(2, self.length))
        self.context = np.c_[light * (1 + 0.005 * errors[0]), cells + 0.5 * errors[1]]

    def loss(self, x, t):
        from pvlib.pvsystem import i_from_v

        volts = x[:, 0] / MODULES
        return -volts * np.maximum(i_from_v(volts, *self.diode[:, t]), 0) / WATTS_PER_PERCENT
