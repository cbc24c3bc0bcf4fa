"""The agents of a local run that other programs play."""

from collections.abc import Iterable

from ...market.errors import InputError, one_of
from ...market.record import Record
from ...market.system import System
from .addresses import endpoint
from .settings import Settings

DEFAULT_WAIT_S = 600.0


class External(Record, frozen=True):
    names: tuple[str, ...]
    address: str
    wait_s: float


def external_of(
    names: str | Iterable[str] | None,
    listen: str | None,
    wait_s: float | None,
    system: System,
    settings: Settings,
) -> External | None:
    given = [names] if isinstance(names, str) else names or ()
    if not (chosen := tuple(dict.fromkeys(one_of("agent", n, list(system.agents)) for n in given))):
        if listen is not None or wait_s is not None:
            raise InputError(
                "--listen and --wait have no effect without --external or --spread agents"
            )
        return None
    for name in chosen:
        if name in settings.grant or settings.strategy_of(name, system) != "cost":
            raise InputError(
                f"{name} is external, so its own program decides its strategy and what it may "
                "touch; name the other agents in --strategy and --grant"
            )
    return External(chosen, endpoint(str(listen or 0)), seconds_to_wait(wait_s))


def seconds_to_wait(given: float | None) -> float:
    if not (given is None or (isinstance(given, int | float) and 0 <= given < 1e9)):
        raise InputError(f"--wait takes a number of seconds, not {given!r}")
    return DEFAULT_WAIT_S if given is None else given
