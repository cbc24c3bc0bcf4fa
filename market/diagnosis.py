"""Why a market cannot clear."""

import math
from collections.abc import Mapping

from .errors import RunError
from .limits import Limit
from .program import Program

_SHOWN = 3
# A hundredth of squared voltage is about as serious as a MW, and costs about as much to mend.
_VOLTAGE_WEIGHT = 100.0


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
    # Limits take the blame if breaking them would do, and else the balance, with them or alone.
    attempts = (weights, {shortage: 1.0}, {**weights, shortage: 1.0})
    try:
        values = next(filter(None, map(program.least_violation, attempts)), None)
    except RunError:
        return "the solver cannot tell which limit is in the way; look for extreme values"
    if values is None:
        return "its limits contradict each other"
    broken = [
        violation
        for owner, owned in limits.items()
        for variable, limit in owned.items()
        if (violation := limit.violation(owner, values[variable], 1e-10))
    ]
    broken.sort(key=lambda violation: -round(violation.excess, 9))
    causes = [
        (f"in {violation.operator}, " if len(limits) > 1 else "") + violation.describe("stays")
        for violation in broken[:_SHOWN]
    ]
    if abs(short_mw := values[shortage]) > 1e-9:
        lack = f"{abs(short_mw):.6g} MW short of {'up' if short_mw > 0 else 'down'} flexibility"
        causes.insert(0, f"the power balance stays {lack}")
    if not causes:
        return "a limit is missed by less than the solver can resolve"
    more = f" ({len(broken) - _SHOWN} more limits are broken too)" if broken[_SHOWN:] else ""
    return " and ".join(causes) + " with every useful bid active" + more
