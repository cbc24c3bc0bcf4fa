"""A pandapower net or a PyPSA network in memory, and its series, saved for the readers of files."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from importlib import import_module
from numbers import Number
from pathlib import Path
from typing import Any

from ...market.errors import InputError
from ..tables.timestamps import is_date
from ..tables.writing import write_file, write_table
from .dates import zone_name
from .origin import tool_of

Frames = Mapping[str, Any]
"""By a name such as `load.p_mw`, a data frame with a column for each element's index."""


def save_source(source: Any, scratch: Path, takes_series: bool) -> tuple[Path, Frames]:
    """The file, and if it `takes_series`, those of the net's own `ConstControl`s."""
    with warnings.catch_warnings(action="ignore"):
        if tool_of(source) == "pandapower":
            net = deepcopy(source)
            series = _take_const_controls(net) if takes_series else {}
            text = import_module("pandapower").to_json(net)
            write_file(path := scratch / "net.json", text)
            return path, series
        if tool_of(source) == "PyPSA":
            source.export_to_netcdf(path := scratch / "network.nc")
            return path, {}
    raise InputError(
        "source takes a code, a path, a pandapower net or a PyPSA network, "
        f"not a {type(source).__name__}"
    )


def _take_const_controls(net: Any) -> Frames:
    import pandas as pd

    found: dict[str, dict[int, Any]] = {}
    for index, row in list(net.controller.iterrows()):
        own = row["object"]
        table = getattr(getattr(own, "data_source", None), "df", None)
        if type(own).__name__ != "ConstControl" or table is None or not row["in_service"]:
            continue
        elements, names = (
            list(x) if pd.api.types.is_list_like(x) else [x]
            for x in (own.element_index, own.profile_name)
        )
        if len(elements) != len(names) or not all(name in table for name in names):
            raise InputError(f"controller {index}: its data source needs a column for each element")
        columns = found.setdefault(f"{own.element}.{own.variable}", {})
        for element, name in zip(elements, names, strict=True):
            if element in columns:
                raise InputError(f"controller {index}: another sets {own.element} {element} too")
            columns[element] = table[name] * own.scale_factor
        net.controller = net.controller.drop(index)
    return {name: pd.DataFrame(columns) for name, columns in found.items()}


def save_series(frames: Frames, folder: Path) -> str | None:
    """The name of the first zone that the frames' time stamps have."""
    import pandas as pd

    folder.mkdir()
    zones = []
    for name, frame in frames.items():
        label = f"{folder.name}[{name!r}]"
        if not (isinstance(frame, pd.DataFrame) and isinstance(name, str)):
            raise InputError(f"{label} must be a data frame, not a {type(frame).__name__}")
        if name.count(".") != 1 or not name.replace(".", "_").isidentifier():
            raise InputError(f'{label}: name a table and its column, as in "load.p_mw"')
        for column in (own for own in frame.columns if not str(own).isdecimal()):
            raise InputError(f"{label}: column {column!r} must be the index of an element")
        header, rows, index = list(map(str, frame.columns)), frame.to_numpy().tolist(), frame.index
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if len(index) and is_date(str(index[0])) and not isinstance(index[0], Number):
            header = ["time", *header]
            rows = [[str(time), *row] for time, row in zip(index, rows, strict=True)]
            zones.append(zone_name(getattr(index, "tz", None)))
        write_table(folder / f"{name}.csv", header, rows)
    return next(filter(None, zones), None)
