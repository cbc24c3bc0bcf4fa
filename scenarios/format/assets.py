"""An FSP's private file `assets.csv`."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal

from ...market.errors import unknown
from ...market.record import Record
from ..tables.cells import quoted
from ..tables.faults import Faults
from ..tables.table import Column, Row, scan_table
from .bids import check_operator
from .profiles import Profiles, check_profile, is_share

ASSETS_FILE = "assets.csv"
Kind = Literal["battery", "demand", "wind", "solar", "generator"]


class AssetData(Record, frozen=True, kw_only=True):
    asset: str
    kind: Kind
    operator: str
    bus: str
    capacity_mw: float
    price: float
    down_price: float | None = None
    down_mw: float | None = None
    profile: str = ""
    price_profile: str = ""
    down_price_profile: str = ""
    zone: str = ""
    energy_mwh: float | None = None
    initial_mwh: float | None = None
    final_mwh: float = 0.0
    efficiency: float = 1.0
    up_share: float = 0.0
    down_share: float = 1.0
    schedule_mw: float = 0.0
    min_output_mw: float = 0.0
    startup_cost: float = 0.0
    min_up_h: float = 0.0
    cyclic: bool = False
    reactive_share: float = 0.0
    capacity_mvar: float = 0.0
    mvar_price: float = 0.0

    @property
    def has_mvar(self) -> bool:
        return bool(self.reactive_share or self.capacity_mvar)

    @property
    def price_down(self) -> float:
        """Unless told otherwise, a generator pays for fuel saved, and others are paid."""
        usual = self.price if self.kind == "generator" else -self.price
        return (usual if self.down_price is None else self.down_price) + 0.0

    @property
    def capacity_down_mw(self) -> float:
        usual = self.capacity_mw if self.kind == "battery" else 0.0
        return usual if self.down_mw is None else self.down_mw


_RENEWABLE = ("profile", "zone", "up_share", "down_share", "reactive_share")
_OWN_COLUMNS: dict[str, tuple[str, ...]] = {
    "battery": (
        *("down_mw", "energy_mwh", "initial_mwh", "final_mwh", "efficiency", "cyclic"),
        *("schedule_mw", "profile", "zone", "reactive_share"),
    ),
    "demand": ("down_mw", "energy_mwh", "profile"),
    "wind": _RENEWABLE,
    "solar": _RENEWABLE,
    "generator": (
        *("profile", "zone", "schedule_mw", "reactive_share"),
        *("min_output_mw", "startup_cost", "min_up_h"),
    ),
}
_SPECIAL = dict.fromkeys(column for columns in _OWN_COLUMNS.values() for column in columns)
_KINDS = {"profile": "text", "cyclic": "text", "zone": "bus", "schedule_mw": "number"}
_YES_OR_NO = {
    **dict.fromkeys(("yes", "true", "1", "1.0"), True),
    **dict.fromkeys(("no", "false", "0", "0.0"), False),
}
_PRICE_PROFILES = ("price_profile", "down_price_profile")
ASSET_COLUMNS = (
    *(Column(name, "text", required=True) for name in ("asset", "kind", "operator")),
    Column("bus", "bus", required=True),
    Column("capacity_mw", "non-negative", required=True),
    Column("price", "number", required=True),
    Column("down_price", "number"),
    *(Column(name, "text") for name in _PRICE_PROFILES),
    *(Column(name, "non-negative") for name in ("capacity_mvar", "mvar_price")),
    *(Column(n, _KINDS.get(n, "non-negative")) for n in _SPECIAL),  # pyright: ignore[reportArgumentType]
)
_AT_MOST = (
    ("initial_mwh", "energy_mwh"),
    ("final_mwh", "initial_mwh"),
    ("min_output_mw", "capacity_mw"),
    ("schedule_mw", "capacity_mw"),
)


def scan_assets(
    folder: Path, operators: Collection[str], profiles: Profiles, day_ahead: bool, faults: Faults
) -> list[Row]:
    """Every row, sound or not."""
    rows = scan_table(folder, ASSETS_FILE, ASSET_COLUMNS, faults).rows
    first: dict[str, Row] = {}
    for row in rows:
        cells = row.cells
        if (name := cells.get("asset")) and first.setdefault(name, row) is not row:
            faults.add(row.place, f"asset {quoted(name)} is already in row {first[name].number}")
        check_operator(row, operators, faults)
        for column in ("profile", *_PRICE_PROFILES):
            check_profile(row, column, profiles, faults)
        if "down_price" not in cells:
            # By default the down price follows from the price, and so does its series.
            cells.setdefault("down_price_profile", cells.get("price_profile", ""))
        is_battery = cells.get("kind", "").lower() == "battery"
        if not (is_battery or is_share(profiles, cells.get("profile", ""))):
            faults.add(row.place, "an asset's profile is a share of its capacity, from 0 to 1")
        if (cyclic := cells.pop("cyclic", "no")).lower() not in _YES_OR_NO:
            faults.add(row.place, f"cyclic is yes or no, and not {quoted(cyclic)}")
        elif _YES_OR_NO[cyclic.lower()]:
            cells["cyclic"] = True
        if kind := cells.get("kind"):
            cells["kind"] = kind.lower()
            if cells["kind"] not in _OWN_COLUMNS:
                faults.add(row.place, unknown("kind", kind, _OWN_COLUMNS))
            elif row.sound:
                for cause in _causes(row, day_ahead):
                    faults.add(row.place, cause)
    return rows


def _causes(row: Row, day_ahead: bool) -> list[str]:
    cells, kind = row.cells, row.cells["kind"]
    own, causes = _OWN_COLUMNS[kind], []
    causes += [
        f"{c} means nothing for a {kind} asset" for c in _SPECIAL if c in cells and c not in own
    ]
    if kind == "battery":
        causes += _battery_causes(cells, day_ahead)
    elif cells.get("schedule_mw", 0) < 0:
        causes.append(
            f"schedule_mw {cells['schedule_mw']:g} is negative, as only a battery's may be"
        )
    for small, large in _AT_MOST:
        if small in cells and large in cells and cells[small] > cells[large]:
            causes.append(f"{small} {cells[small]:g} is above {large} {cells[large]:g}")
    for share in ("efficiency", "up_share", "down_share"):
        if cells.get(share, 1) > 1 or cells.get("efficiency") == 0 == cells.get(share):
            causes.append(f"{share} is a fraction up to 1, and cannot be {cells[share]:g}")
    if (cells.get("startup_cost") or cells.get("min_up_h")) and not cells.get("min_output_mw"):
        causes.append("startup_cost and min_up_h need a min_output_mw, or the plant never stops")
    if 0 < cells.get("schedule_mw", 0) < cells.get("min_output_mw", 0):
        causes.append("schedule_mw is between 0 and min_output_mw")
    if cells.get("mvar_price") and not (cells.get("reactive_share") or cells.get("capacity_mvar")):
        causes.append("mvar_price needs a reactive_share or a capacity_mvar")
    is_plant = kind != "battery" and "zone" in own
    if day_ahead and is_plant and "zone" not in cells:
        causes.append("the scenario has a day-ahead market, so a plant needs its zone")
    if day_ahead and is_plant and "schedule_mw" in cells:
        causes.append("the day-ahead market sets the schedule; leave schedule_mw empty")
    return causes


def _battery_causes(cells: dict[str, Any], day_ahead: bool) -> list[str]:
    if "energy_mwh" not in cells:
        return ["a battery needs energy_mwh"]
    causes, mw = [], cells.get("schedule_mw", 0)
    if cells.get("cyclic"):
        fixed = [name for name in ("initial_mwh", "final_mwh", "schedule_mw") if name in cells]
        causes += [f"the market plans a cyclic battery's whole day; leave {n} empty" for n in fixed]
    cells.setdefault("initial_mwh", cells["energy_mwh"] / 2)
    if -mw > (most_mw := cells.get("down_mw", cells["capacity_mw"])):
        causes.append(f"schedule_mw {mw:g} charges faster than the battery's {most_mw:g} MW")
    if "profile" in cells and "schedule_mw" not in cells:
        causes.append("a battery's profile multiplies its schedule_mw, and it has none")
    if day_ahead and mw and "zone" not in cells:
        causes.append("the scenario has a day-ahead market, so a schedule needs its zone")
    return causes
