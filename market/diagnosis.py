"""Why a market cannot clear."""

import math
from collections.abc import Mapping

from .limits import Limit
from .program import Program

_SHOWN = 3
# A hundredth of squared voltage is about as serious as a MW, and costs about as much to mend.
_VOLTAGE_WEIGHT = 100.0
# So large that imbalance is blamed only when no overload could absorb it.
_IMBALANCE_WEIGHT = 1e5


def explain(program: Program, limits: Mapping[str, Mapping[int, Limit]], shortage: int) -> str:
    """Name the limits that stay broken when the bids are used to break them least.

    `limits` gives each grid's limited variables, by owner. `shortage` is a variable, fixed at
    zero, that stands for power which no bid provides.
    """
    weights = {
        variable: _VOLTAGE_WEIGHT if limit.kind == "voltage" else 1.0
        for owned in limits.values()
        for variable, limit in owned.items()
        if math.isfinite(limit.high)
    }
    values = program.least_violation({**weights, shortage: _IMBALANCE_WEIGHT})
    if values is None:
        return "its limits contradict each other"
    if abs(values[shortage]) > 1e-9:
        direction = "up" if values[shortage] > 0 else "down"
        return (
            f"the power balance stays {abs(values[shortage]):.6g} MW short of {direction} "
            "flexibility with every useful bid active"
        )
    broken = [
        violation
        for owner, owned in limits.items()
        for variable, limit in owned.items()
        if (violation := limit.violation(owner, values[variable], 1e-10))
    ]
    if not broken:
        return "a limit is missed by less than the solver can resolve"
    broken.sort(key=lambda violation: -round(violation.excess, 9))
    causes = [
        (f"in {violation.operator}, " if len(limits) > 1 else "") + violation.describe("stays")
        for violation in broken[:_SHOWN]
    ]
    more = f" ({len(broken) - _SHOWN} more limits are broken too)" if broken[_SHOWN:] else ""
    return " and ".join(causes) + " with every useful bid active" + more
