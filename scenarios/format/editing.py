"""A scenario's files as data frames and dictionaries, and back, for those who edit it in Python."""

import csv
import io
import json
import math
from collections.abc import Mapping
from datetime import datetime
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...market.errors import InputError, with_keys_meant
from ..tables.faults import Faults
from ..tables.loose import loose_columns
from ..tables.table import Column, likeness_to
from ..tables.time_column import parse_column
from ..tables.timestamps import is_date
from ..tables.toml import read_toml
from ..tables.writing import guard
from .assets import ASSET_COLUMNS
from .bids import BID_COLUMNS
from .fleets import FLEET_COLUMNS
from .forecasts import ERROR_COLUMNS
from .grids import BUS_COLUMNS, LINE_COLUMNS
from .locate import PUBLIC_FILE
from .profiles import PERIOD, SERIES_COLUMNS
from .stamped_rows import TIME
from .transfers import TRANSFER_COLUMNS

TABLES: dict[str, tuple[Column, ...]] = {
    "buses": BUS_COLUMNS,
    "lines": LINE_COLUMNS,
    "bids": BID_COLUMNS,
    "assets": ASSET_COLUMNS,
    "fleets": FLEET_COLUMNS,
    "profiles": SERIES_COLUMNS,
    "actual": SERIES_COLUMNS,
    "errors": ERROR_COLUMNS,
    "transfers": TRANSFER_COLUMNS,
}
_SERIES = ("profiles", "actual")
_TIMED = (*_SERIES, "bids")


def frame_of(data: bytes, label: str) -> pd.DataFrame:
    """`label` is the file's path in the scenario."""
    table = Path(label).stem
    columns = loose_columns(data, label, TABLES[table], table in (*_SERIES, "fleets"))
    frame = pd.DataFrame(columns)
    for column in (c.name for c in TABLES[table] if c.numeric and c.name in columns):
        if not any(isinstance(cell, str) for cell in columns[column]):
            frame[column] = frame[column].astype(float)
    return frame


def csv_of(frame: pd.DataFrame, label: str) -> bytes:
    """Every number keeps all its digits. A series with no period or time has a row for each."""
    table = Path(label).stem
    if frame.index.name in {column.name for column in TABLES[table]} - {*frame.columns}:
        frame = frame.reset_index()
    elif table in _TIMED and _has_stamps(frame.index) and TIME.name not in frame.columns:
        frame = frame.rename_axis(TIME.name).reset_index()
    if table in _SERIES and not likeness_to(SERIES_COLUMNS)(list(map(str, frame.columns))):
        frame = frame.reset_index(drop=True)
        frame.insert(0, PERIOD.name, np.arange(1, len(frame) + 1))
    if frame.columns.empty:
        frame = pd.DataFrame({c.name: [] for c in TABLES[table] if c.required})
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_cell, frame.columns))
    writer.writerows(map(_cell, row) for row in frame.itertuples(index=False, name=None))
    return text.getvalue().encode(errors="replace")


def _has_stamps(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or any(is_date(str(own)) for own in index[:1])


def times_of(frame: pd.DataFrame, order: str) -> list[datetime]:
    """Those of its index or of its column `time`. A check tells why some cannot be read."""
    times = pd.Index(frame[TIME.name]) if TIME.name in frame.columns else frame.index
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if isinstance(times, pd.DatetimeIndex):
        return [own.to_pydatetime() for own in times.dropna()]
    try:
        stamps = parse_column(list(map(str, times)), order or None, "")
    except ValueError:
        return []
    return stamps if len({own.tzinfo is None for own in stamps}) == 1 else []


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return guard(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if (
        value is None
        or value is pd.NA
        or value is pd.NaT
        or (isinstance(value, Real) and math.isnan(value))
    ):
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value) + 0.0).removesuffix(".0")
    return str(value.start_time if isinstance(value, pd.Period) else value)


def read_public(folder: Path) -> dict[str, Any]:
    """A bus keeps its spelling, as 1.10 is not 1.1."""

    def plain(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {k: plain(k, own) for k, own in value.items()}
        if isinstance(value, list):
            return [plain(key, own) for own in value]
        if isinstance(value, float):
            return getattr(value, "text", value) if key.lower().endswith("_bus") else float(value)
        return value

    public = plain("", read_toml(folder / PUBLIC_FILE, Faults(), keep_spelling=True))
    return with_keys_meant(public, ("format", "name", "agents", "interfaces", "periods"))


def toml_of(public: Mapping[str, Any]) -> bytes:
    """A key whose value is None is left out."""
    keys, tables = [], []
    for key, value in public.items():
        if key == "agents" and isinstance(value, Mapping) and value:
            tables += [(f"[agents.{_key(name)}]", own) for name, own in value.items()]
        elif key == "interfaces" and isinstance(value, list) and value:
            tables += [("[[interfaces]]", own) for own in value]
        elif isinstance(value, Mapping):
            tables.append((f"[{_key(key)}]", value))
        else:
            keys += _pairs({key: value})
    for head, own in tables:
        if not isinstance(own, Mapping):
            raise InputError(f"{PUBLIC_FILE} {head}: this must be a dictionary, not {own!r}")
        keys += ["", head, *_pairs(own)]
    return ("\n".join(keys) + "\n").encode(errors="replace")


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(own)}" for key, own in table.items() if own is not None]


def _key(key: object) -> str:
    text = str(key)
    return text if text.isascii() and text.replace("-", "_").isidentifier() else _value(text)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, Real):
        return str(int(value)) if isinstance(value, Integral) else repr(float(value))
    return json.dumps(str(value), ensure_ascii=False)
