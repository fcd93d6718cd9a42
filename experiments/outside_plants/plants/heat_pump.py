"""A two-stage heat pump for a district's heating."""

import numpy as np

from ..plant import wander
from ..steady import TabulatedPlant

FULL_LOAD, KELVIN, EFFICIENCY = 500, 273.15, 0.72  # kW of heat; of the compressors, isentropic
AIR_FLOW, AIR_TRANSFER, FAN_POWER = 70, 60, 22  # at full speed: kW/K, kW/K, kW
WATER_FLOW, WATER_TRANSFER, PUMP_POWER = 60, 90, 12
READINGS_PER_DAY = 144


class HeatPump(TabulatedPlant):
    """The middle pressure, in bar, and the speeds of the fan and the water pump, every 10 minutes.

    It lifts heat from outdoor air with ammonia, in two stages with an open intercooler. The reading is the
    electric power over the heat delivered, with an error of 0.5%. The air's temperature, the demand and the
    returning water's temperature are measured. The air coil clogs and is cleaned, unmeasured. It starts with
    the fan and the pump at full speed.

    The properties of ammonia are CoolProp's (Bell and others, 2014). The cycle is the textbook's.
    """

    package, unit, held_out = "CoolProp", "% of the heat", True
    lower, upper, start = (6, 0.3, 0.3), (14, 1, 1), (10, 1, 1)
    ranges = (-12, 14), (0.3, 1), (35, 50), (0.6, 1)  # air, °C; demand; water, °C; the coil's cleanness
    nodes, optima_shape = (3, 4, 3, 4, 7, 7, 7), (5, 5, 5, 5)
    relative_noise, gain_scale = 0.005, 10

    def drift(self, rng):
        days = rng.random() + np.arange(self.length) / READINGS_PER_DAY
        air = 1 + 4 * wander(rng, self.length, 400) - 3 * np.cos(2 * np.pi * (days - 0.15))
        demand = 0.65 - 0.02 * air + 0.08 * np.cos(4 * np.pi * (days - 0.3))
        demand += 0.04 * wander(rng, self.length, 6)
        water = 42 - 0.3 * air + 1.5 * wander(rng, self.length, 50)
        return np.c_[air, demand, water, 1 - 0.4 * ((days / 3 + rng.random()) % 1)]

    def measure(self, rng, conditions):
        return conditions[:, :3] + rng.normal(size=(self.length, 3)) * (0.3, 0.01, 0.2)

    @classmethod
    def simulate(cls, conditions, x):
        import CoolProp

        ammonia = CoolProp.AbstractState("HEOS", "Ammonia")
        return np.array([[_power_share(ammonia, *conditions, *setting)] for setting in x])


def _power_share(fluid, air, demand, water, cleanness, bar, fan, pump):
    from CoolProp import PQ_INPUTS, QT_INPUTS, PSmass_INPUTS

    def state(inputs, first, second):
        fluid.update(inputs, first, second)
        return fluid.hmass(), fluid.smass(), fluid.p()

    def work(vapour, pressure):
        return (state(PSmass_INPUTS, pressure, vapour[1])[0] - vapour[0]) / EFFICIENCY

    def conductance(flow, transfer):
        """From a stream's inlet to a fluid that boils or condenses, in kW/K."""
        return flow * -np.expm1(-transfer / flow)

    heat, middle = FULL_LOAD * demand, 1e5 * bar
    condensing = KELVIN + water + heat / conductance(WATER_FLOW * pump, WATER_TRANSFER * pump**0.8)
    condensate, _, high = state(QT_INPUTS, 0, condensing)
    liquid, vapour = state(PQ_INPUTS, middle, 0), state(PQ_INPUTS, middle, 1)
    upper_work = work(vapour, high)
    upper_power = heat * upper_work / (vapour[0] + upper_work - condensate)
    coil = conductance(AIR_FLOW * fan * cleanness, AIR_TRANSFER * fan**0.6 * cleanness)
    lower_power = 0.1 * heat
    for _ in range(4):  # the heat taken from the air and the power to lift it depend on each other
        boiled = state(QT_INPUTS, 1, KELVIN + air - (heat - upper_power - lower_power) / coil)
        lower_work = work(boiled, middle)
        lower_power = (heat - upper_power) * lower_work / (boiled[0] + lower_work - liquid[0])
    return 100 * (lower_power + upper_power + FAN_POWER * fan**3 + PUMP_POWER * pump**3) / heat
