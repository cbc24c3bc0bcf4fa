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
            raise InputError("--listen and --wait have no effect without --external")
        return None
    for name in chosen:
        if name in settings.grant or settings.strategy_of(name, system) != "cost":
            raise InputError(
                f"{name} is external, so its own program decides its strategy and what it may "
                "touch; name the other agents in --strategy and --grant"
            )
    if not (wait_s is None or (isinstance(wait_s, int | float) and 0 <= wait_s < 1e9)):
        raise InputError(f"--wait takes a number of seconds, not {wait_s!r}")
    return External(
        chosen, endpoint(str(listen or 0)), DEFAULT_WAIT_S if wait_s is None else wait_s
    )
