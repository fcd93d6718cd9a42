"""Focusing an electron beam."""

import numpy as np

from ..plant import wander
from ..steady import TabulatedPlant

MEV, EMITTANCE = 150, 2e-6  # nominal; the emittance is normalized, in metres
GAPS, MAGNET = (0.2, 0.45, 0.45, 1.0), 0.12  # metres
RESOLUTION = 20  # of the screen, in micrometres


class Beam(TabulatedPlant):
    """The strengths of a triplet of quadrupoles, in 1/m² at the nominal energy, that focus on a screen.

    The reading is the spot's radius, with an error of 3%. The energy drifts and also jumps from shot to
    shot, and is measured. The divergence of the incoming beam drifts unmeasured. Three magnets focus two
    planes, so the good settings lie in a long, narrow valley. It starts from a rough setting by eye.

    The beam optics are those of Cheetah, by DESY and KIT.
    """

    package, unit = "cheetah-accelerator", "µm"
    lower, upper, start = (4, -18, 4), (14, -10, 14), (8, -13, 9)
    ranges = (0.88, 1.12), (-3, 3)  # the energy over the nominal one; the Twiss parameter alpha
    nodes, optima_shape = (7, 3, 5, 5, 5), (25, 25)
    relative_noise = 0.03

    def drift(self, rng):
        energy = 1 + 0.03 * wander(rng, self.length, 200) + 0.01 * rng.normal(size=self.length)
        return np.c_[energy, wander(rng, self.length, 500)]

    def measure(self, rng, conditions):
        return MEV * (conditions[:, :1] + 0.002 * rng.normal(size=(self.length, 1)))

    @classmethod
    def simulate(cls, conditions, x):
        import cheetah
        import torch

        def number(value):
            return torch.tensor(value, dtype=torch.float64)

        (energy, alpha), double = conditions, {"dtype": torch.float64}
        twiss = {"beta": 10.0, "alpha": alpha, "emittance": EMITTANCE * 0.511 / (MEV * energy)}
        twiss = {f"{name}_{plane}": number(value) for name, value in twiss.items() for plane in "xy"}
        beam = cheetah.ParameterBeam.from_twiss(energy=number(1e6 * MEV * energy), **twiss, **double)
        line = [cheetah.Drift(number(GAPS[0]), **double)]
        for strength, gap in zip(x.T, GAPS[1:], strict=True):
            line.append(cheetah.Quadrupole(number(MAGNET), k1=number(strength / energy), **double))
            line.append(cheetah.Drift(number(gap), **double))
        spot = cheetah.Segment(line).track(beam)
        return 1e12 * (spot.sigma_x**2 + spot.sigma_y**2).numpy()[:, None]  # smoother than its root

    @classmethod
    def combine(cls, outputs):
        return np.sqrt(outputs[:, 0] + 2 * RESOLUTION**2)
