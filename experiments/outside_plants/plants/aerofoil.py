"""A wing section whose camber can be set."""

import numpy as np

from ..plant import wander
from ..steady import SteadyPlant

THICKNESS = 0.17  # each Kulfan weight of a symmetric section about 13% thick
OTHER_DRAG = 0.01  # of the rest of the aircraft, as a coefficient
# Five actuators along the chord bend the camber line, which has eight weights.
BENDING = np.array([np.interp(np.linspace(0, 4, 8), np.arange(5), row) for row in np.eye(5)])


class Aerofoil(SteadyPlant):
    """Five camber actuators of a drone's wing section, for the best ratio of lift to drag.

    The reading is that ratio, negated, with an error of 2%. The angle of attack changes within some tens of
    readings and the airspeed slowly; both are measured. The air's turbulence, which moves the transition of
    the boundary layer, drifts unmeasured. It starts with a mild camber.

    The aerodynamics are NeuralFoil's, by Peter Sharpe: a network trained on Mark Drela's XFOIL.
    """

    package, unit, held_out = "neuralfoil", "lift over drag", True
    lower, upper, start = (0,) * 5, (0.25,) * 5, (0.06,) * 5
    ranges = (0, 9), (3e5, 7e5), (5, 11)  # degrees; the Reynolds number; the critical amplification
    optima_shape = 25, 5, 7
    relative_noise, gain_scale = 0.02, 3

    def drift(self, rng):
        angle = 4.5 + 1.2 * wander(rng, self.length, 200) + 0.7 * wander(rng, self.length, 15)
        return np.c_[angle, 5e5 + 7e4 * wander(rng, self.length, 300), 8 + wander(rng, self.length, 400)]

    def measure(self, rng, conditions):
        return conditions[:, :2] + rng.normal(size=(self.length, 2)) * (0.1, 5e3)

    @classmethod
    def simulate(cls, conditions, x):
        import neuralfoil

        (angle, reynolds, amplification), camber = conditions, (x @ BENDING).T
        shape = {"upper_weights": camber + THICKNESS, "lower_weights": camber - THICKNESS}
        shape |= {"leading_edge_weight": 0.0, "TE_thickness": 0.002}
        flow = neuralfoil.get_aero_from_kulfan_parameters(
            shape, alpha=angle, Re=reynolds, n_crit=amplification, model_size="medium"
        )
        return (-flow["CL"] / (flow["CD"] + OTHER_DRAG))[:, None]
