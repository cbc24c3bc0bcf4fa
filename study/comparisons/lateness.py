"""Runs with a deadline, side by side: the settings that their benchmark and labels leave out."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...broker.links import Faults
from ...scenarios.format.fleets import FLEETS_FILE
from ...scenarios.format.locate import locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.sheets import is_offered

OF_LINKS = (*Faults.__struct_fields__, "link", "network", "clock", "compute")
OF_TIME = (*OF_LINKS, "deadline", "absent")
"""The settings that can change a result only under a deadline."""
AGAINST_UNTIMED = (
    "Each run is measured against common with no deadline and nobody absent, so its inefficiency "
    "includes what lateness costs."
)
_DRAWING = ("samples", "strategy", "device")


def untimed_settings(
    runs: Sequence[Mapping[str, Any]], cases: Iterable[str | Path]
) -> tuple[str, ...]:
    """Those that no benchmark of these runs has. There are none unless some run has a deadline.

    The seeds share a benchmark too, unless more than the links draws from them.
    """
    if not any(options.get("deadline") for options in runs):
        return ()
    draws = any(options.get(name) for options in runs for name in _DRAWING)
    return OF_TIME if draws or any(map(_has_fleets, cases)) else (*OF_TIME, "seed")


def shared_links(runs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The settings of the links and the clock in which all these runs agree."""
    first = runs[0] if runs else {}
    alike = (k for k in OF_LINKS if k in first and all(own.get(k) == first[k] for own in runs))
    return {name: first[name] for name in alike}


def _has_fleets(case: str | Path) -> bool:
    scenario = locate(case)
    return any(
        is_offered(scenario / fsp, FLEETS_FILE) for fsp in read_system(scenario).named("fsp")
    )
