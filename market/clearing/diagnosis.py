"""Why a market cannot clear."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NoReturn

from ..errors import InfeasibleError, RunError
from ..formulations.network import Network
from ..grids.violations import of_every_kind
from ..solvers.program import Program

_SHOWN = 3
_IS_HEARD = ContextVar("_IS_HEARD", default=True)


@dataclass(frozen=True)
class Suspects:
    """What may be in the way in one period."""

    failure: str
    """When who cannot clear what."""
    networks: Sequence[Network]
    shortage: int
    """A variable, fixed at zero, that stands for power which no bid provides."""


@contextmanager
def unexplained() -> Iterator[None]:
    """For a caller that catches the error. To find the cause takes longer than to fail."""
    token = _IS_HEARD.set(False)
    try:
        yield
    finally:
        _IS_HEARD.reset(token)


def fail(program: Program, suspects: Suspects) -> NoReturn:
    if not _IS_HEARD.get():
        raise InfeasibleError(suspects.failure)
    raise InfeasibleError(f"{suspects.failure}: {_explain(program, [suspects])[1]}")


def fail_day(program: Program, day: Sequence[Suspects]) -> NoReturn:
    """Name the first period that cannot clear even alone, or else the first that lacks energy."""
    if not _IS_HEARD.get():
        raise InfeasibleError(day[0].failure)
    relaxed = not program.solve(relaxed=True)
    with program.without_totals():
        alone = None if program.solve(relaxed=relaxed) else _explain(program, day, relaxed)
    period, cause = alone or _explain(program, day, relaxed)
    if not alone:
        cause += (
            "; each period could clear alone, but the assets' energy limits do not last for all, "
            "or no share of a block suits them all"
        )
    raise InfeasibleError(f"{day[period].failure}: {cause}")


def _explain(program: Program, day: Sequence[Suspects], relaxed: bool = False) -> tuple[int, str]:
    """Name the limits that stay broken when the bids are used to break them least."""

    def limits() -> dict[int, float]:
        networks = (network for period in day for network in period.networks)
        return {v: weight for network in networks for v, weight in network.limit_weights().items()}

    # Limits take the blame if breaking them would do, and else the balance, with them or alone.
    shortages = {period.shortage: 1.0 for period in day}
    attempts = (limits, lambda: shortages, lambda: limits() | shortages)
    try:
        values = next(
            filter(None, (program.least_violation(own, relaxed) for own in attempts)), None
        )
    except RunError:
        return 0, "the solver cannot tell which limit is in the way; look for extreme values"
    if values is None:
        return 0, "its limits contradict each other"
    if program.stepped and not any(_cause(own, values) for own in day):
        return 0, "its limits could be kept only with a tap between two positions"
    rules = " and ".join(sorted(program.bid_rules, reverse=True))
    rules = f", as far as the bids' {rules} allow" * bool(rules)
    causes = ((i, cause + rules) for i, own in enumerate(day) if (cause := _cause(own, values)))
    return next(causes, (0, "a limit is missed by less than the solver can resolve"))


def _cause(period: Suspects, values: Sequence[float]) -> str:
    networks = period.networks
    broken = [violation for network in networks for violation in network.broken_limits(values)]
    broken.sort(key=lambda violation: -round(violation.excess, 9))
    shown, hidden = of_every_kind(broken, _SHOWN)
    causes = [
        (f"in {violation.operator}, " if networks[1:] else "") + violation.describe("stays")
        for violation in shown
    ]
    if abs(short_mw := values[period.shortage]) > 1e-9:
        lack = f"{abs(short_mw):.6g} MW short of {'up' if short_mw > 0 else 'down'} flexibility"
        causes.insert(0, f"the power balance stays {lack}")
    more = f" ({len(broken)} limits are broken in all)" if hidden else ""
    return " and ".join(causes) + " with every useful bid active" + more if causes else ""
