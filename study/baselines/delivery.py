"""Checking a delivery against a baseline, from a file of meter readings."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...market.errors import InputError
from ...scenarios.tables import timestamps
from ...scenarios.tables.faults import Faults
from ..files.dataframes import frame_of_records
from .event import Event
from .methods import Delivery, delivery
from .readings import MeterFile, read_readings
from .rules import Rule, share_out
from .side_tables import SideTables

if TYPE_CHECKING:
    from pandas import DataFrame


def baseline(
    file: str | Path,
    method: str | Iterable[str],
    start: str | datetime,
    end: str | datetime,
    **options: Any,
) -> "DataFrame":
    """Baseline, metered load and delivered flexibility, for each interval of an event.

    The options are those of `flexrelay baseline`, whose `--help` explains them. `attrs` holds the
    days used, the adjustment, a regression's `fit`, the `control_group`, and the `fallback` if it
    stood in. With a list of methods, the table has a column `method` and `attrs` a key for each.
    """
    listed = isinstance(method, Iterable) and not isinstance(method, str)
    results, notes = check_delivery(Path(file), _listed(method), start, end, **options)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    rows, attrs = [], {}
    for rule, result in results.items():
        details, label = asdict(result), {"method": rule.method} if listed else {}
        rows += [label | interval for interval in details.pop("intervals")]
        attrs |= {rule.method: details} if listed else details
    table = frame_of_records(rows)
    table.attrs.update(attrs)
    return table


def check_delivery(
    file: Path,
    methods: Iterable[str],
    start: str | datetime,
    end: str | datetime,
    *,
    meter: str | Iterable[str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    stamped_at_end: bool = False,
    **options: Any,
) -> tuple[dict[Rule, Delivery], list[str]]:
    """The delivery by each method, and what the user may want to know about the files."""
    order = timestamps.date_order((), date_order)
    given = {name: _typed(name, v, order) for name, v in options.items() if v is not None}
    rules = share_out([str(method).lower() for method in methods], given)
    meters, controls = list(map(str, _listed(meter))), given.get("control") or ()
    source = read_readings(file, meters, order, timezone, stamped_at_end, controls)
    tables = SideTables(source, order, timezone, stamped_at_end, Faults(in_scenario=False))
    regressors = tables.regressors(given["regressors"]) if "regressors" in given else None
    schedule = tables.schedule(given["schedule"]) if "schedule" in given else {}
    span = _local("start", start, order, source), _local("end", end, order, source)

    results, notes = {}, source.notes + tables.faults.notes
    for rule in rules:
        label = f"{rule.method}: " if len(rules) > 1 else ""
        try:
            event = Event(*span, source.readings.step, rule)
            results[rule], remarks = delivery(source.readings, event, regressors, schedule)
        except InputError as error:
            # How a table was read may be why it lacks something.
            hints = "".join(f"\nnote: {note}" for note in dict.fromkeys(tables.faults.notes))
            raise InputError(f"{label}{error}{hints}") from None
        notes += [label + remark for remark in remarks]
    return results, list(dict.fromkeys(notes))


def _typed(option: str, value: Any, order: str | None) -> Any:
    """The value as a `Rule` holds it."""
    match option:
        case "exclude":
            return frozenset(_stamp(option, day, order).date() for day in _listed(value)) or None
        case "day":
            return _stamp(option, value, order).date()
        case "control":
            return tuple(map(str, _listed(value))) or None
        case "after":
            return bool(value) or None
        case "regressors" | "schedule":
            if not isinstance(value, str | Path):
                raise InputError(f"--{option} takes the path of a CSV or xlsx file")
            return Path(value)
        case _:
            # Every choice is in small letters.
            return value.lower() if isinstance(value, str) else value


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def _stamp(option: str, value: str | date, order: str | None) -> datetime:
    text = str(value)
    try:
        return timestamps.parse_stamp(text, timestamps.date_order([text], order))
    except ValueError as error:
        raise InputError(f"--{option} {error}") from None


def _local(option: str, value: str | datetime, order: str | None, source: MeterFile) -> datetime:
    stamp = _stamp(option, value, order)
    if stamp.tzinfo is None:
        return stamp
    if source.clock is None:
        raise InputError(f"--{option} has a UTC offset, but the readings do not; give --timezone")
    return stamp.astimezone(source.clock).replace(tzinfo=None, fold=0)
