from .analytic.drifting import Drifting as Drifting
from .analytic.g24 import G24 as G24
from .analytic.static import Static as Static
from .context import ContextualProblem as ContextualProblem
from .function import FunctionProblem as FunctionProblem
from .peaked import PeakedProblem as PeakedProblem
from .peaks.dynportal import DynPORTAL as DynPORTAL
from .peaks.free_peaks import FreePeaks as FreePeaks
from .peaks.gdbg import GDBG as GDBG
from .peaks.gmpb import GMPB as GMPB
from .peaks.moving_peaks import MovingPeaks as MovingPeaks
from .plants.contextual import ContextualPlant as ContextualPlant
from .plants.generator import Plant as Plant
from .plants.reactor import WilliamsOtto as WilliamsOtto
from .plants.solar import SolarString as SolarString
from .problem import Box as Box, Evaluation as Evaluation, Problem as Problem, equality as equality
