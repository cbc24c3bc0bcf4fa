"""One FSP's bids shared out among several owners, for a study of market power."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from msgspec.structs import replace

from ...market.bids.bid import Bid
from ...market.bids.groups import is_dependent
from ...market.errors import InputError, one_of, with_keys_meant
from ...market.system import Participant, System
from ...scenarios.format.export import save_bids, save_system
from ...scenarios.format.locate import locate
from ...scenarios.format.portfolio import read_portfolio
from ...scenarios.format.public import read_system

SHARING_KEYS = ("share_out", "owners")
_MOST_OWNERS = 1000


def without_sharing(options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in SHARING_KEYS}


@contextmanager
def shared_out(
    case: str, options: Mapping[str, Any]
) -> Iterator[tuple[str | Path, dict[str, Any]]]:
    """The case and the options to run. Each owner has an equal share of every bid."""
    own = without_sharing(options)
    if len(own) == len(options):
        yield case, own
        return
    scenario = locate(case)
    system, count = read_system(scenario), options.get("owners")
    if not (type(count) is int and 1 <= count <= _MOST_OWNERS and "share_out" in options):
        raise InputError(f"share_out names an FSP, and owners is a number from 1 to {_MOST_OWNERS}")
    fsp = one_of("FSP", str(options["share_out"]), system.named("fsp"))
    periods, bids = zip(*_shares(scenario, system, fsp, count), strict=True)
    # The FSP itself is the first, and keeps its name.
    others = [f"{fsp}-{number}" for number in range(2, count + 1)]
    for key in ("strategy", "grant"):
        if isinstance(own.get(key), Mapping) and fsp in (
            by_agent := with_keys_meant(own[key], system.agents)
        ):
            own[key] = by_agent | dict.fromkeys(others, by_agent[fsp])
    for name in (name for name in others if name in system.agents):
        raise InputError(f'share_out needs the name "{name}", which an agent has')
    with TemporaryDirectory(prefix="flexrelay-shared-") as scratch:
        for name in system.agents.keys() - {fsp}:
            shutil.copytree(scenario / name, Path(scratch, name))
        for name in (fsp, *others):
            save_bids(Path(scratch, name), bids, periods)
        agents = system.agents | dict.fromkeys(others, Participant("fsp"))
        save_system(Path(scratch), replace(system, agents=agents))
        yield Path(scratch), own


def _shares(
    scenario: Path, system: System, fsp: str, count: int
) -> Iterator[tuple[int | None, tuple[str, Bid]]]:
    portfolio = read_portfolio(scenario, system, fsp)
    listed = [(period, *own) for period in portfolio.bids for own in portfolio.bids[period]]
    if (
        not listed
        or portfolio.assets
        or portfolio.fleets
        or portfolio.conditional
        or any(is_dependent(bid) for *_, bid in listed)
    ):
        raise InputError(
            f"share_out takes an FSP that has only bids, with no ties, and {fsp} is not one"
        )
    for period, operator, bid in listed:
        share = replace(bid, volume_mw=bid.volume_mw / count, min_mw=bid.min_mw / count)
        yield period, (operator, share)
