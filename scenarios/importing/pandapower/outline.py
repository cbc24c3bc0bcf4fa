"""What tells one pandapower net from another: its elements, and the buses that they are at."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..origin import ADDED, Outline, outline_of

_BUSES = {
    "bus": (),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys(("load", "sgen", "gen", "storage", "ext_grid", "shunt", "motor"), ("bus",)),
    **dict.fromkeys(("ward", "xward", "asymmetric_load", "asymmetric_sgen"), ("bus",)),
}


def outline(rows: Callable[[str], Iterable[tuple[Any, Mapping[str, Any]]]]) -> Outline:
    """`rows` gives a table's indices and cells. What a result has added does not count."""
    return outline_of(
        {
            table: [
                [str(key).removesuffix(".0") for key in (index, *map(cells.get, buses))]
                for index, cells in rows(table)
                if str(cells.get("name")) != ADDED
            ]
            for table, buses in _BUSES.items()
        }
    )
