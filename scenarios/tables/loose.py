"""Reading a table to be edited, with whatever a check would refuse."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...market.errors import InputError
from .cells import Cell, Notation, is_number
from .sheets import sheet_of
from .table import (
    REMARKS,
    Column,
    columns_by_key,
    key_of,
    likeness_to,
    parse_cell,
    separators_for,
    with_time_named,
)
from .writing import unguard


def loose_columns(
    data: bytes, label: str, columns: Sequence[Column], others_are_numbers: bool
) -> dict[str, list[str | float | None]]:
    """A table to edit. A cell or a column that a check would refuse is kept as it was typed."""
    by_key, separators = columns_by_key(columns), separators_for(columns, others_are_numbers)
    likeness = likeness_to(columns, others_are_numbers)
    sheet = with_time_named(
        sheet_of(data, label, Path(label).stem, likeness, False, separators), columns
    )
    if not sheet.records:
        return {}
    (first, titles), body, found = sheet.records[0], sheet.records[1:], dict[int, Column]()
    for i, title in ((i, title) for i, title in enumerate(titles) if title != ""):
        is_numeric = others_are_numbers and not REMARKS.fullmatch(key_of(title))
        other = Column(unguard(str(title)), "number" if is_numeric else "text")
        if (column := by_key.get(key_of(title), other)) in found.values():
            raise InputError(f'{label} row {first}: column "{column.name}" appears twice')
        found[i] = column
    for number, cells in body:
        if any(cell != "" for i, cell in enumerate(cells) if i not in found):
            raise InputError(f"{label} row {number}: a cell has no name in the header")
        if sheet.separator and found and len(cells) <= max(found):
            raise InputError(f"{label} row {number}: it has fewer cells than the header")
    numeric = [i for i, column in found.items() if column.numeric]
    notation = Notation(
        (x for _, cells in body for i in numeric for x in cells[i : i + 1]), sheet.separator
    )

    signed = {i: replace(own, kind="number") if own.numeric else own for i, own in found.items()}

    def loose(number: int, cells: Sequence[Cell], i: int) -> str | float | None:
        if (cell := cells[i] if i < len(cells) else "") == "":
            return None
        try:
            return parse_cell(cell, signed[i], notation)
        except ValueError as error:
            # Written anew with other separators, a doubtful number could pass for a sound one.
            if not isinstance(cell, str) or is_number(cell):
                raise InputError(f"{label} row {number}: {found[i].name} {error}") from None
            return cell

    return {c.name: [loose(*record, i) for record in body] for i, c in found.items()}
