"""A study's file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import msgspec

from ...market.errors import InputError, did_you_mean, meant, unknown, with_keys_meant
from ...market.record import Record, plain
from ...protocols.mailbox import non_finite
from ...scenarios.tables.faults import Faults
from ...scenarios.tables.toml import read_toml
from ..files.json_files import decode, encode
from .figures import Figure, Kind

STUDY_FORMAT = 1
STUDIES = Path(__file__).resolve().parent / "studies"


class Axis(Record, frozen=True):
    """A factor's values. `name` is its column in the table."""

    name: str
    on: str
    values: list[float]
    operator: str | None = None
    direction: str | None = None
    above_mw: float = 0.0
    kind: str | None = None
    line: str | None = None


class Study(Record, frozen=True):
    format: int
    name: str
    grid: list[dict[str, Any]]
    description: str = ""
    factors: list[Axis] = msgspec.field(default_factory=list)
    figures: list[Figure] = msgspec.field(default_factory=list)
    reference: str = ""
    """The label of the runs that the operators' net costs are measured against."""


def bundled_studies() -> dict[str, Path]:
    return {file.stem: file for file in sorted(STUDIES.glob("*.toml"))}


def read_design(reference: str | Path | Mapping[str, Any]) -> tuple[dict[str, Any], str, Path]:
    """The study's keys, its name in an error, and the folder that its paths start from."""
    if not isinstance(reference, Mapping):
        path = _find(reference)
        return read_toml(path, Faults()), path.name, path.parent
    document = {"format": STUDY_FORMAT, "name": "study", **as_plain(reference, "the study")}
    return document, "the study", Path()


def as_plain(given: Mapping[str, Any], label: str) -> dict[str, Any]:
    """As it would be read back from JSON."""
    try:
        keys = msgspec.to_builtins(dict(given), enc_hook=_plain)
    except TypeError as error:
        raise InputError(f"{label}: {error}") from None
    for place in non_finite(keys):
        raise InputError(f"{label}: {place.removeprefix('.')}, but every number must be finite")
    return decode(encode(keys), dict)


def _plain(value: object) -> object:
    return str(value) if isinstance(value, Path) else plain(value)


def _find(reference: str | Path) -> Path:
    if (path := Path(reference).expanduser()).is_file():
        return path.resolve()
    if (name := meant(str(reference), studies := bundled_studies())) not in studies:
        raise InputError(
            f'"{reference}" is neither a file nor a bundled study'
            f"{did_you_mean(str(reference), studies)}; those are {', '.join(studies)}"
        )
    return studies[name]


def entries_of(kind: type[msgspec.Struct], entries: Any) -> Any:
    """With their keys, and a figure's kind, in the letter case that `kind` takes."""
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        return entries
    keyed = (with_keys_meant(entry, kind.__struct_fields__) for entry in entries)
    return [
        {
            key: meant(value, get_args(Kind)) if key == "kind" else value
            for key, value in entry.items()
        }
        for entry in keyed
    ]


def typed(document: dict[str, Any]) -> Study:
    document = with_keys_meant(document, Study.__struct_fields__)
    for key, kind in (("factors", Axis), ("figures", Figure)):
        if key in document:
            document[key] = entries_of(kind, document[key])
    if document.get("format") != STUDY_FORMAT:
        raise InputError(f"this flexrelay reads studies that start with format = {STUDY_FORMAT}")
    for key in document:
        if key not in Study.__struct_fields__:
            raise InputError(unknown("key", key, Study.__struct_fields__))
    grid = document.get("grid", [])
    try:
        study = msgspec.convert(
            document | {"grid": [grid] if isinstance(grid, dict) else grid}, Study
        )
    except msgspec.ValidationError as error:
        choices = f"; choose from {', '.join(get_args(Kind))}" * str(error).endswith(".kind`")
        raise InputError(str(error).replace("`$.", "`") + choices) from None
    if not study.grid:
        raise InputError("it needs at least one [[grid]], with a case and a scheme")
    return study
