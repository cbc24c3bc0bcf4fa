"""Why a market cannot clear."""

from collections.abc import Sequence

from ..errors import RunError
from ..solvers.program import Program
from .network import Network

_SHOWN = 3


def explain(program: Program, networks: Sequence[Network], shortage: int) -> str:
    """Name the limits that stay broken when the bids are used to break them least.

    `shortage` is a variable, fixed at zero, that stands for power which no bid provides.
    """

    def limits() -> dict[int, float]:
        return {v: weight for network in networks for v, weight in network.limit_weights().items()}

    # Limits take the blame if breaking them would do, and else the balance, with them or alone.
    attempts = (limits, lambda: {shortage: 1.0}, lambda: limits() | {shortage: 1.0})
    try:
        values = next(filter(None, map(program.least_violation, attempts)), None)
    except RunError:
        return "the solver cannot tell which limit is in the way; look for extreme values"
    if values is None:
        return "its limits contradict each other"
    broken = [violation for network in networks for violation in network.broken_limits(values)]
    broken.sort(key=lambda violation: -round(violation.excess, 9))
    causes = [
        (f"in {violation.operator}, " if networks[1:] else "") + violation.describe("stays")
        for violation in broken[:_SHOWN]
    ]
    if abs(short_mw := values[shortage]) > 1e-9:
        lack = f"{abs(short_mw):.6g} MW short of {'up' if short_mw > 0 else 'down'} flexibility"
        causes.insert(0, f"the power balance stays {lack}")
    if not causes:
        return "a limit is missed by less than the solver can resolve"
    more = f" ({len(broken)} limits are broken in all)" if broken[_SHOWN:] else ""
    return " and ".join(causes) + " with every useful bid active" + more
