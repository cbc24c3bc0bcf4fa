"""Reading a TOML file into typed keys, whatever they mean."""

import re
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

from ...market.errors import InputError, did_you_mean, with_keys_meant
from .cells import bus_name, tidy
from .faults import Faults
from .size_caps import MAX_MAGNITUDE, MAX_PUBLIC_BYTES
from .text import decode, read_bytes

_KIND_NAMES = {
    str: "text in quotes",
    float: "a number",
    dict: "a table",
    list: "a list of tables",
    bool: "true or false",
}
_SLIPS = (
    (r"[\u2018-\u201f«»]", 'the line has curly quotes, and TOML takes only straight ones (")'),
    (r"[\xa0\u202f\u200b\ufeff]", "the line has a non-breaking or invisible space; retype it"),
    (r"=\s*[\u2212\u2013]", "write the minus sign as a plain hyphen (-)"),
    (r"=\s*[+-]?\d+,\d", "write the number with a decimal point and no comma"),
    (r"\\", "a backslash within quotes must be doubled"),
    (r"=\s*[^\W\d]", 'text needs quotes, as in role = "dso"'),
)


class _Written(float):
    """A float that remembers its spelling, as bus 1.10 is not bus 1.1."""

    def __init__(self, text: str) -> None:
        self.text = text


def read_toml(path: Path, faults: Faults, keep_spelling: bool = False) -> dict[str, Any]:
    """With `keep_spelling`, for `typed_keys`, a number can still be read as a bus's name."""
    label = path.name
    text, assumed = decode(read_bytes(path, label, MAX_PUBLIC_BYTES), label)
    if assumed:
        faults.note(label, "read as Windows-1252; if a name looks wrong, save it as UTF-8")
    try:
        return tomllib.loads(text, parse_float=_Written if keep_spelling else float)
    except RecursionError:
        raise InputError(f"{label}: its brackets are nested too deeply") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1 if at else -1]
        hint = next((f"; {hint}" for slip, hint in _SLIPS if re.search(slip, line)), "")
        raise InputError(f"{label}: {error}{hint}") from None


def typed_keys(
    table: object, kinds: Mapping[str, type], required: tuple[str, ...], place: str, faults: Faults
) -> dict[str, Any]:
    """The table's known keys whose values have the right type. The rest are faults."""
    if not isinstance(table, dict):
        faults.add(place, "this must be a table of keys")
        return {}
    table, values = with_keys_meant(table, kinds), {}
    for key, value in table.items():
        kind = kinds.get(key)
        if type(value) is int and abs(value) > 1e300:
            value = float("inf")
        if type(value) in (int, _Written, str) and key.endswith("_bus"):
            value = bus_name(tidy(value.text if isinstance(value, _Written) else str(value)))
        elif type(value) in (int, _Written) and kind is float:
            value = float(value)
        elif isinstance(value, date) and kind is str:
            value = value.isoformat()
        if kind is None:
            hint = did_you_mean(key, kinds) or f"; the keys are {', '.join(kinds)}"
            faults.add(place, f'unknown key "{key}"{hint}')
        elif not isinstance(value, kind):
            faults.add(place, f"{key} must be {_KIND_NAMES[kind]}, not {value!r}")
        elif isinstance(value, float) and not abs(value) <= MAX_MAGNITUDE:
            faults.add(place, f"{key} must be a number within ±{MAX_MAGNITUDE:g}, not {value}")
        else:
            values[key] = value
    for key in required:
        if key not in table:
            faults.add(place, f'"{key}" is missing')
    return values
