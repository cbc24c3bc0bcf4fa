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
from .result import Result

__all__ = [
    "Comparison",
    "FlexrelayError",
    "InputError",
    "Launcher",
    "Result",
    "RunError",
    "baseline",
    "compare",
    "run",
]
