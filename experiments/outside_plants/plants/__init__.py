"""The plants, by name. The physics is each package's; boxes, starts, drift and noise are ours.

Each imports its simulator only when it is built.
"""

from .aerofoil import Aerofoil
from .beam import Beam
from .burner import Burner
from .feeder import Feeder
from .heat_pump import HeatPump
from .learner import Learner
from .solar import Solar
from .wind import Wind

PLANTS = {
    "wind": Wind,
    "solar": Solar,
    "learner": Learner,
    "feeder": Feeder,
    "beam": Beam,
    "burner": Burner,
    "heat-pump": HeatPump,
    "aerofoil": Aerofoil,
}
