"""Why a market cannot clear."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NoReturn

from ..errors import InfeasibleError, RunError
from ..formulations.network import Network
from ..grids.limits import Violation
from ..grids.violations import UnmendableError, of_every_kind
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
    when: str = ""


@dataclass(frozen=True)
class _Cause:
    text: str
    place: int = 0
    """Of its period in the day."""
    broken: Sequence[tuple[str, Violation]] = ()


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
    cause = _explain(program, [suspects])
    raise UnmendableError(f"{suspects.failure}: {cause.text}", cause.broken)


def fail_day(program: Program, day: Sequence[Suspects]) -> NoReturn:
    """Name the first period that cannot clear even alone, or else the first that lacks energy."""
    if not _IS_HEARD.get():
        raise InfeasibleError(day[0].failure)
    relaxed = not program.solve(relaxed=True)
    with program.without_totals():
        alone = None if program.solve(relaxed=relaxed) else _explain(program, day, relaxed)
    cause = alone or _explain(program, day, relaxed)
    text = f"{day[cause.place].failure}: {cause.text}"
    if not alone:
        text += (
            "; each period could clear alone, but the assets' energy limits do not last for all, "
            "or no share of a block suits them all"
        )
    raise UnmendableError(text, cause.broken)


def _explain(program: Program, day: Sequence[Suspects], relaxed: bool = False) -> _Cause:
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
        return _Cause("the solver cannot tell which limit is in the way; look for extreme values")
    if values is None:
        return _Cause("its limits contradict each other")
    if program.stepped and not any(_cause(own, values) for own in day):
        return _Cause("its limits could be kept only with a tap between two positions")
    rules = " and ".join(sorted(program.bid_rules, reverse=True))
    rules = f", as far as the bids' {rules} allow" * bool(rules)
    broken = [(own.when, found) for own in day for found in _broken(own, values)]
    texts = ((i, _cause(own, values)) for i, own in enumerate(day))
    causes = (_Cause(text + rules, i, broken) for i, text in texts if text)
    return next(causes, _Cause("a limit is missed by less than the solver can resolve"))


def _broken(period: Suspects, values: Sequence[float]) -> list[Violation]:
    broken = (found for network in period.networks for found in network.broken_limits(values))
    return sorted(broken, key=lambda violation: -round(violation.excess, 9))


def _cause(period: Suspects, values: Sequence[float]) -> str:
    networks, broken = period.networks, _broken(period, values)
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
