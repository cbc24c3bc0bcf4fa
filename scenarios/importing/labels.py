"""A source's names for branches and its places for buses, as an operator's tables take them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...market.grids.grid import Grid
from ...market.grids.limits import line_names
from ..tables.cells import bus_name, tidy
from ..tables.size_caps import MAX_MAGNITUDE
from .network import Network

_LONGEST_NAME = 120


@dataclass(frozen=True)
class Labels:
    names: Sequence[str] = ()
    """For each line."""
    places: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def labels_of(network: Network, grid: Grid) -> Labels:
    """Lines that share a name are numbered, and so is one that is called as others go by."""
    names = [_plain(branch.name) for branch in network.branches]
    ends = (label.removeprefix("line ") for label in line_names(grid))
    counts = Counter([*names, *(own for own, name in zip(ends, names, strict=True) if not name)])
    counts.update({own.ends for own, name in zip(network.branches, names, strict=True) if not name})
    numbers = Counter[str]()
    for i, name in enumerate(names):
        while name and counts[name] > 1 and names[i] in counts:
            numbers[name] += 1
            names[i] = f"{name} ({numbers[name]})"
    return Labels(names, {bus: node.place for bus, node in network.nodes.items() if node.place})


def place_at(x: object, y: object) -> tuple[float, float] | None:
    """No market needs it, so anything but two numbers is none, and stops no import."""
    if not (isinstance(x, int | float) and isinstance(y, int | float)):
        return None
    return (float(x), float(y)) if abs(x) <= MAX_MAGNITUDE and abs(y) <= MAX_MAGNITUDE else None


def _plain(name: str) -> str:
    printed = "".join(char for char in " ".join(name.split()) if char.isprintable())
    return bus_name(tidy(printed[:_LONGEST_NAME]))
