"""flexrelay's Python API.

from flexrelay.study import compare, run

run("forwarding-b", "filtering", pricing="midpoint").activations
compare("forwarding-b").table
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..market.errors import FlexrelayError, InputError, RunError
    from .api import compare, run
    from .baselines.delivery import baseline
    from .comparisons.folder import Comparison
    from .files.prices import read_prices
    from .importing import import_scenario
    from .launch.launcher import Launcher
    from .reinforcing.folder import Reinforcement
    from .reinforcing.running import reinforce
    from .reports.building import report
    from .results.result import Result
    from .scenario import Scenario
    from .sweeps.folder import Sweep
    from .sweeps.running import sweep

__all__ = [
    "Comparison",
    "FlexrelayError",
    "InputError",
    "Launcher",
    "Reinforcement",
    "Result",
    "RunError",
    "Scenario",
    "Sweep",
    "baseline",
    "compare",
    "import_scenario",
    "read_prices",
    "reinforce",
    "report",
    "run",
    "sweep",
]

# Each is imported when first used, so that the command can start its agents before it loads them.
_HOMES = {
    "compare": ".api",
    "run": ".api",
    "FlexrelayError": "..market.errors",
    "InputError": "..market.errors",
    "RunError": "..market.errors",
    "baseline": ".baselines.delivery",
    "Comparison": ".comparisons.folder",
    "read_prices": ".files.prices",
    "import_scenario": ".importing",
    "Launcher": ".launch.launcher",
    "Reinforcement": ".reinforcing.folder",
    "reinforce": ".reinforcing.running",
    "report": ".reports.building",
    "Result": ".results.result",
    "Scenario": ".scenario",
    "Sweep": ".sweeps.folder",
    "sweep": ".sweeps.running",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
