"""Reactive power in a distribution grid."""

import copy
import functools

import numpy as np

from ..plant import wander
from ..steady import TabulatedPlant

BUSES, PEAK_MW = (13, 23, 29, 31), 0.6  # of the solar plants
READINGS_PER_DAY = 288


class Feeder(TabulatedPlant):
    """The reactive power, in Mvar, of four solar inverters on a feeder, every 5 minutes.

    The reading is the loss in the lines, as a difference of meters. The load follows the day, and the solar
    power also the clouds; both are measured. The loads' power factor drifts unmeasured. It starts at unity
    power factor. At high load some inverters are best at their limit, and two are neighbours, so that one
    can stand in for the other.

    The power flow is pandapower's, on its copy of the 33-bus feeder of Baran and Wu (1989).
    """

    package, unit = "pandapower", "kW"
    lower, upper, start = (-0.6,) * 4, (0.6,) * 4, (0,) * 4
    ranges = (0.3, 1.1), (0, 1), (0.7, 1.3)  # shares of the rated load, solar power and reactive load
    nodes, optima_shape = (4, 3, 3, 3, 3, 3, 3), (9, 9, 9)
    noise, gain_scale = 0.5, 3

    def drift(self, rng):
        hours = 24 * (rng.random() + np.arange(self.length) / READINGS_PER_DAY)
        # Low at night, with a peak in the morning and a higher one in the evening.
        load = 0.7 + 0.17 * np.cos(np.pi * (hours - 16) / 12) + 0.1 * np.cos(np.pi * (hours - 8) / 6)
        load *= 1 + 0.04 * wander(rng, self.length, 36)
        clear_sky = np.maximum(np.cos(np.pi * (hours - 12) / 12), 0)
        sun = clear_sky * np.clip(0.7 + 0.2 * wander(rng, self.length, 12), 0.15, 1)
        return np.c_[load, sun, 1 + 0.1 * wander(rng, self.length, 400)]

    def measure(self, rng, conditions):
        return conditions[:, :2] * (1 + rng.normal(size=(self.length, 2)) * (0.005, 0.01))

    @classmethod
    def simulate(cls, conditions, x):
        import pandapower

        (load, sun, reactive), net = conditions, copy.deepcopy(_network())
        net.load["p_mw"] *= load
        net.load["q_mvar"] *= load * reactive
        pandapower.create_sgens(net, BUSES, p_mw=PEAK_MW * sun)
        losses = []
        for setting in x:
            net.sgen["q_mvar"] = setting
            pandapower.runpp(net, numba=False, recycle={"bus_pq": True, "trafo": False, "gen": False})
            losses.append([1000 * net.res_line["pl_mw"].sum()])
        return np.array(losses)


@functools.cache
def _network():
    from pandapower import networks

    return networks.case33bw()
