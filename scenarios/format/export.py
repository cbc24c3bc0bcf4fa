"""A scenario's public file, and generated grids and plain bids, written as its folder."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import msgspec

from ...market.bids.bid import Bid
from ...market.grids.grid import Grid
from ...market.periods import Periods
from ...market.record import Record
from ...market.system import Participant, System
from ..tables.writing import write_file, write_table
from .bids import as_written
from .calendar import keys_of
from .locate import PUBLIC_FILE
from .public import FORMAT


def save_system(folder: Path, system: System) -> None:
    lines = [f"format = {FORMAT}", *_keys({"name": system.name, "description": system.description})]
    defaults = msgspec.structs.asdict(Participant("fsp"))
    for name, agent in system.agents.items():
        given = msgspec.structs.asdict(agent)
        changed = {key: value for key, value in given.items() if value != defaults[key]}
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
        lines += ["", f"[agents.{key}]", *_keys({"role": agent.role} | changed)]
    if system.periods != Periods():
        days = (keys := keys_of(system.periods)).pop("days", ())
        keys["minutes"] = int(keys["minutes"]) if keys["minutes"] % 1 == 0 else keys["minutes"]
        lines += ["", "[periods]", *_keys(keys)]
        if days:
            lines += ["days = [", *(f"    {{ {', '.join(_keys(day))} }}," for day in days), "]"]
    for interface in system.interfaces:
        keys = msgspec.to_builtins(interface)
        if interface.parent:
            above = {"parent": keys.pop("parent"), "parent_bus": keys.pop("tso_bus")}
            keys = {"dso": interface.dso} | above | keys
        lines += ["", "[[interfaces]]", *_keys(keys)]
    write_file(folder / PUBLIC_FILE, "\n".join(lines) + "\n")


def save_grid(folder: Path, grid: Grid) -> None:
    folder.mkdir()
    _save_records(folder / "buses.csv", grid.buses, ["name"], {"name": "bus"})
    _save_records(folder / "lines.csv", grid.lines, ["from_bus", "to_bus", "x_pu"], {})


def save_bids(
    folder: Path, bids: Iterable[tuple[str, Bid]], periods: Sequence[int | None] = ()
) -> None:
    """`bids` pairs each bid with its operator, and `periods` may give each one's."""
    folder.mkdir()
    rows = [
        as_written(msgspec.structs.asdict(bid)) | {"bid": bid.name, "operator": operator}
        for operator, bid in bids
    ]
    header = ["bid", "operator", "bus", "direction", "volume_mw", "price"]
    header += [key for key in ("min_mw", "volume_mvar", "min_mvar") if _is_used(key, rows)]
    if any(periods):
        header.append("period")
        rows = [row | {"period": period} for row, period in zip(rows, periods, strict=True)]
    write_table(folder / "bids.csv", header, ([row.get(key) for key in header] for row in rows))


def _is_used(column: str, rows: Iterable[Mapping[str, object]]) -> bool:
    return any(column in row if column == "volume_mvar" else row.get(column) for row in rows)


def _keys(values: Mapping[str, object]) -> list[str]:
    # JSON's strings, numbers and lists are valid TOML.
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]


def _save_records(
    path: Path, records: tuple[Record, ...], required: list[str], titles: Mapping[str, str]
) -> None:
    """Leaves out each column that has its default in every row."""
    used = {*required, *(key for row in msgspec.to_builtins(records) for key in row)}
    fields = [f for f in (records[0].__struct_fields__ if records else required) if f in used]
    rows = ([getattr(record, field) for field in fields] for record in records)
    write_table(path, [titles.get(field, field) for field in fields], rows)
