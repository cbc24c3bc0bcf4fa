"""flexrelay's Python API.

from flexrelay.study import compare, run

run("forwarding-b", "filtering", pricing="midpoint").activations
compare("forwarding-b").table
"""

from ..market.errors import FlexrelayError, InputError, RunError
from .api import compare, run
from .baselines import baseline
from .comparison import Comparison
from .launcher import Launcher
from .reports.building import report
from .result import Result
from .sweeps.folder import Sweep, sweep

__all__ = [
    "Comparison",
    "FlexrelayError",
    "InputError",
    "Launcher",
    "Result",
    "RunError",
    "Sweep",
    "baseline",
    "compare",
    "report",
    "run",
    "sweep",
]
