"""Trimming the burner of a gas boiler."""

import numpy as np

from ..plant import wander
from ..steady import TabulatedPlant

AIR = "O2:0.21, N2:0.79"
ROOM, STACK = 298.15, 450.0  # kelvin
RESIDENCE = 0.03  # seconds, at full load
NO_PRICE = 0.5  # joules of fuel that are worth as much as avoiding one microgram of NO
FAN_SHARE = 0.1  # of the fuel's heat, at full load with as much gas recirculated as is fresh


class Burner(TabulatedPlant):
    """The air ratio and the share of recirculated flue gas of a burner, once a minute.

    The reading is a cost from the flue gas analyser: heat and unburnt gas in the stack, a price on NO, and
    the fan. The share of hydrogen in the gas wanders and the load changes in steps; both are measured. The
    air meter's error drifts unmeasured. The dampers close only half of their gap per reading. The cost rises
    steeply towards too little air, and it starts with ample air and no recirculation.

    The flame is a stirred reactor in Cantera, with the mechanism GRI-Mech 3.0 (Smith and others).
    """

    package, unit = "cantera", "% of the fuel's cost"
    lower, upper, start = (1.0, 0), (1.5, 0.25), (1.3, 0)
    ranges = (0, 0.3), (0.4, 1), (0.95, 1.05)  # hydrogen by volume; load; true air over metered air
    nodes, optima_shape = (3, 3, 4, 11, 4), (9, 9, 9)
    noise, relative_noise, response, gain_scale = 0.02, 0.005, 0.5, 10

    def drift(self, rng):
        hydrogen = 0.15 + 0.06 * wander(rng, self.length, 200)
        load = rng.uniform(0.4, 1, self.length + 1)[np.cumsum(rng.random(self.length) < 1 / 40)]
        return np.c_[hydrogen, load, 1 + 0.02 * wander(rng, self.length, 400)]

    def measure(self, rng, conditions):
        return conditions[:, :2] + rng.normal(size=(self.length, 2)) * (0.005, 0.01)

    @classmethod
    def simulate(cls, conditions, x):
        import cantera

        (hydrogen, load, air_error), gas = conditions, cantera.Solution("gri30.yaml", transport_model=None)
        fuel = {"CH4": 1 - hydrogen, "H2": hydrogen}
        costs = [_costs(gas, fuel, load, air_error * air, recirculated) for air, recirculated in x]
        return np.log(costs)  # NO spans orders of magnitude

    @classmethod
    def combine(cls, outputs):
        return np.exp(outputs).sum(axis=1)


def _costs(gas, fuel, load, air_ratio, recirculated):
    """The stack and the fan, the unburnt gas, and NO, in percent of the heat that burning can release."""
    import cantera

    def enthalpy(temperature, masses):
        gas.TPY = temperature, cantera.one_atm, masses
        return gas.enthalpy_mass

    gas.TP = ROOM, cantera.one_atm
    gas.set_equivalence_ratio(1 / air_ratio, fuel, AIR)
    fresh, fresh_enthalpy = gas.Y, gas.enthalpy_mass
    gas.TP = STACK, cantera.one_atm
    gas.equilibrate("TP")
    flue, flue_enthalpy = gas.Y, gas.enthalpy_mass
    stack = flue_enthalpy - enthalpy(ROOM, flue)
    heat = fresh_enthalpy - enthalpy(ROOM, flue)

    masses = (fresh + recirculated * flue) / (1 + recirculated)
    gas.HPY = (fresh_enthalpy + recirculated * flue_enthalpy) / (1 + recirculated), cantera.one_atm, masses
    inlet = cantera.Reservoir(gas, clone=True)
    gas.equilibrate("HP")  # lit
    flame, outlet = cantera.IdealGasReactor(gas, clone=False), cantera.Reservoir(gas, clone=True)
    feed = cantera.MassFlowController(inlet, flame, mdot=flame.mass * load * (1 + recirculated) / RESIDENCE)
    cantera.PressureController(flame, outlet, primary=feed, K=0.01)
    cantera.ReactorNet([flame]).solve_steady()

    carbon_monoxide, hydrogen, nitric_oxide = flame.phase["CO", "H2", "NO"].Y
    unburnt = 10.1e6 * carbon_monoxide + 120e6 * hydrogen  # lower heating values, in J/kg
    fan = FAN_SHARE * heat * (load * recirculated) ** 2
    return 100 * np.array([stack + fan, unburnt, NO_PRICE * 1e9 * nitric_oxide]) / heat
