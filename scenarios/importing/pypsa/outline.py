"""What tells one PyPSA network from another: its components, and the buses that they are at."""

from collections.abc import Callable, Iterable, Sequence

from ...tables.cells import Cell
from ..origin import ADDED, Outline, outline_of
from .tables import name_of

_BUSES = {
    "buses": (),
    **dict.fromkeys(("lines", "transformers", "links"), ("bus0", "bus1")),
    **dict.fromkeys(("loads", "generators", "storage_units", "stores"), ("bus",)),
}


def outline(
    snapshots: int, columns: Callable[[str, Sequence[str]], Iterable[Sequence[Cell]]]
) -> Outline:
    """`columns` gives a component's names, and these attributes. What a result has added does
    not count."""
    tables = {
        component: [
            list(map(name_of, row))
            for row in zip(*columns(component, buses), strict=False)
            if not str(row[0]).startswith(f"{ADDED} ")
        ]
        for component, buses in _BUSES.items()
    }
    return outline_of(tables | {"snapshots": [[""]] * snapshots})
