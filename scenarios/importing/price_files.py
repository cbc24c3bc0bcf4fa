"""Where the times, zones and prices stand in an export of ENTSO-E's platform or of SMARD."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from ...market.errors import InputError
from ..tables.cells import Cell, Notation, Unusable, quoted
from ..tables.sheets import Sheet, read_sheet, sheet_of

_MTU = re.compile(r"(?:mtu|time) ?\((.+)\)")
_DAY_AHEAD = re.compile(r"day ?ahead price ?[\[(](.+)/mwh[\])]")
_SEQUENCE = re.compile(r"(?:without )?(?:sequence ?)*(?:([0-9]{1,3})(?:\.0)?)?")
_OF_A_ZONE = re.compile(r"(.+?) ?\[(?:€|euro?)/MWh\].*", re.IGNORECASE)
_DATES = ("datum von", "start date", "datum", "date")
_HOURS = ("anfang", "start", "uhrzeit", "time of day")
_ENDS = ("datum bis", "end date", "ende", "end")
# The platform's older files say CET, and follow summer time all the same.
_CLOCKS = {"utc": "UTC", "cet": "Europe/Brussels", "eet": "Europe/Athens", "wet": "Europe/Lisbon"}
_NO_PRICE = ("", "-", "\u2013", "n/e", "n/a")
_EXPECTED = (
    "this is no export of day-ahead prices. ENTSO-E's has columns such as "
    '"MTU (CET/CEST)" and "Day-ahead Price (EUR/MWh)", and SMARD\'s such as "Start date" and '
    '"Belgium [€/MWh]"'
)


class Quote(NamedTuple):
    """One price, or the lack of one."""

    row: int
    start: str
    end: str
    """Empty if the file does not say."""
    zone: str
    sequence: int
    price: Cell
    """Empty if there is none."""


class PriceFile(NamedTuple):
    quotes: list[Quote]
    timezone: str
    date_order: str | None
    notation: Notation


def read_price_file(path: Path) -> PriceFile:
    sheet = _unwrapped(read_sheet(path, path.name, _likeness, any_sheet=True), path.name)
    keys = [_key(cell) for cell in sheet.records[0][1]] if sheet.records else []
    clock = next(filter(None, map(_MTU.fullmatch, keys)), None)
    if clock and any(map(_DAY_AHEAD.fullmatch, keys)):
        if not (timezone := _CLOCKS.get(clock[1].partition("/")[0].strip())):
            raise InputError(f"{path.name}: its clock {clock[1].upper()} is not known; export UTC")
        quotes, order = list(_of_entsoe(sheet, keys, keys.index(clock[0]), path.name)), "dmy"
    elif set(_DATES) & set(keys) and any(map(_zone_of, sheet.records[0][1])):
        quotes, timezone = list(_of_smard(sheet, keys, path.name)), "Europe/Berlin"
        order = "dmy" if any("." in quote.start[:3] for quote in quotes) else None
    else:
        raise InputError(f"{path.name}: {_EXPECTED}")
    return PriceFile(quotes, timezone, order, Notation((q.price for q in quotes), sheet.separator))


def _key(cell: Cell) -> str:
    text = normalize("NFKC", cell).casefold() if isinstance(cell, str) else ""
    return " ".join(re.split(r"[\s_-]+", text))


def _zone_of(cell: Cell) -> str:
    found = isinstance(cell, str) and _OF_A_ZONE.fullmatch(" ".join(cell.replace("_", " ").split()))
    return found[1] if found else ""


def _likeness(cells: Sequence[Cell]) -> int:
    keys = list(map(_key, cells))
    has_time = any(key in _DATES or _MTU.fullmatch(key) for key in keys)
    return has_time + (any(map(_DAY_AHEAD.fullmatch, keys)) or any(map(_zone_of, cells)))


def _unwrapped(sheet: Sheet, label: str) -> Sheet:
    """A spreadsheet that expects another separator saves each whole line as one cell."""
    if not sheet.records or any(any(cells[1:]) for _, cells in sheet.records):
        return sheet
    lines = {number: str(cells[0]) for number, cells in sheet.records}
    text = "\n".join(lines.get(number, "") for number in range(1, max(lines) + 1))
    return sheet_of(text.encode(), label, label, _likeness)


def _of_entsoe(sheet: Sheet, keys: list[str], mtu: int, label: str) -> Iterator[Quote]:
    price, unit = next((i, x[1]) for i, key in enumerate(keys) if (x := _DAY_AHEAD.fullmatch(key)))
    others = [_place(keys, [name]) for name in ("area", "sequence", "currency")]
    # The older export names its zone in the header alone.
    named = next((str(x) for x in sheet.records[0][1] if _key(x).startswith("bzn|")), "")
    for row, cells in _rows(sheet, [mtu, price, *others], label):
        (start, _, end), cell = _text(cells[0]).partition(" - "), _price(cells[1])
        area, sequence, currency = map(_text, cells[2:])
        if cell != "" and (currency := currency or unit).upper() != "EUR":
            raise InputError(f"{label} row {row}: the price is in {currency.upper()}, not in EUR")
        if not (number := _SEQUENCE.fullmatch(_key(sequence))):
            raise InputError(f'{label} row {row}: {quoted(sequence)} is not like "Sequence 1"')
        zone = (area or named).rpartition("|")[2]
        yield Quote(row, start, end, zone, int(number[1] or 1), cell)


def _of_smard(sheet: Sheet, keys: list[str], label: str) -> Iterator[Quote]:
    zones = {i: zone for i, cell in enumerate(sheet.records[0][1]) if (zone := _zone_of(cell))}
    times = [_place(keys, names) for names in (_DATES, _HOURS, _ENDS)]
    for row, cells in _rows(sheet, [*times, *zones], label):
        day, hour, end = map(_text, cells[:3])
        start = f"{day} {hour}".strip()
        for zone, cell in zip(zones.values(), cells[3:], strict=True):
            yield Quote(row, start, end, zone, 1, _price(cell))


def _place(keys: list[str], names: Sequence[str]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def _rows(
    sheet: Sheet, places: Sequence[int | None], label: str
) -> Iterator[tuple[int, list[Cell]]]:
    """With the cells at these places."""
    width, last = len(sheet.records[0][1]), max(i for i in places if i is not None)
    for row, cells in sheet.records[1:]:
        if any(cells[width:]) or (sheet.separator and len(cells) <= last):
            cause = f"the row from {quoted(_text(cells[0]))} on has {len(cells)} of them"
            raise InputError(f"{label} row {row}: the header has {width} cells, but {cause}")
        yield row, ["" if i is None or i >= len(cells) else cells[i] for i in places]


def _text(cell: Cell) -> str:
    return cell.moment if isinstance(cell, Unusable) else str(cell)


def _price(cell: Cell) -> Cell:
    return "" if isinstance(cell, str) and cell.casefold() in _NO_PRICE else cell
