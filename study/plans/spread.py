"""A run whose agents are spread over a Dask cluster, as the user asked for it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...market.errors import InputError, meant, unknown
from .addresses import endpoint
from .external import seconds_to_wait
from .plan import Plan

Places = Mapping[str, str | tuple[str | int, str | Path]] | Iterable[str] | str
"""`AGENT=WORKER:FOLDER`, or by agent either `WORKER:FOLDER` or the two apart."""


@dataclass(frozen=True)
class Place:
    where: str
    """`WORKER:FOLDER`. Either may hold colons, so it takes the cluster's names to split it."""
    grants: tuple[str, ...] = ()
    """As they were written, as their paths are the worker's."""


@dataclass(frozen=True)
class Spread:
    scheduler: str
    places: Mapping[str, Place] = field(default_factory=dict)
    listen: str | None = None
    wait_s: float | None = None


def places_of(given: Places | None) -> dict[str, str]:
    """By the agents' names as they were written."""
    if isinstance(given, Mapping):
        texts = [
            f"{name}={':'.join(map(str, own)) if isinstance(own, tuple | list) else own}"
            for name, own in given.items()
        ]
    else:
        texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    places: dict[str, str] = {}
    for text in () if given is None else map(str, texts):
        name, _, where = text.partition("=")
        if not (name and all(where.rpartition(":"))):
            raise InputError(
                f'--place takes AGENT=WORKER:FOLDER, such as dso1=north:/data/dso1, not "{text}"'
            )
        if name in places:
            raise InputError(f"--place is given twice for {name}")
        places[name] = where
    return places


def without_placed_grants(
    options: Mapping[str, Any], places: Mapping[str, str]
) -> tuple[dict[str, Any], dict[str, Place]]:
    """Home cannot look a placed agent's paths up. What is malformed stays, to be refused."""
    if not isinstance(given := options.get("grant"), Mapping):
        return dict(options), {name: Place(where) for name, where in places.items()}
    left, grants = {}, {name: list[str]() for name in places}
    for name, own in given.items():
        texts = [own] if isinstance(own, str) else own
        is_sound = isinstance(texts, list | tuple) and all(isinstance(t, str) for t in texts)
        if is_sound and (placed := meant(name, places)) in places:
            grants[placed] += texts
        else:
            left[name] = own
    placed = {name: Place(where, tuple(grants[name])) for name, where in places.items()}
    return {**options, "grant": left}, placed


def spread_of(
    plan: Plan,
    scheduler: str,
    places: Mapping[str, Place],
    listen: str | None,
    wait_s: float | None,
) -> Spread:
    agents, external = plan.system.agents, plan.external.names if plan.external else ()
    if len(external) == len(agents):
        raise InputError("every agent is external, so none is left to spread; drop --spread")
    by_agent: dict[str, Place] = {}
    for written, place in places.items():
        if (name := meant(written, agents)) not in agents:
            raise InputError("--place: " + unknown("agent", written, agents))
        if name in by_agent:
            raise InputError(f"--place is given twice for {name}")
        if name in external:
            raise InputError(f"{name} is external, so no worker starts it; drop its --place")
        by_agent[name] = place
    for name in (name for name in agents if name not in by_agent and name not in external):
        _check_at_home(plan.scenario / name)
    seconds_to_wait(wait_s)
    return Spread(scheduler, by_agent, None if listen is None else endpoint(str(listen)), wait_s)


def _check_at_home(folder: Path) -> None:
    """On a worker, an optional table that could not be sent would pass for one left out."""
    if not folder.is_dir():
        raise InputError(
            f"{folder.parent} has no folder for {folder.name}; if a worker has it, give "
            f"--place {folder.name}=WORKER:FOLDER"
        )
    for path in (folder, *folder.glob("*")):
        if not os.access(path, os.R_OK):
            raise InputError(f"{path} cannot be read, so it cannot be sent to a worker")
