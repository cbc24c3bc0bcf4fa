"""A run's file `stages.csv`: each stage of each piece, in the journal's order."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ...broker.outcome import Piece
from ...broker.stages import has_cleared
from ...market.errors import InputError
from ...market.periods import Periods
from ...scenarios.tables.writing import append_columns

STAGES_FILE = "stages.csv"


class StageRow(NamedTuple):
    repeat: int
    stage: Any
    first: int
    last: int
    cleared: int
    rounds: int
    messages: int
    bytes: int
    # The rest is as the stage was started.
    has_errors: int
    has_actual: int
    void_repairs: str = ""
    last_resort: int = 0
    late_layers: int = 0


def add_stages(folder: Path, piece: Piece, time: Periods) -> None:
    known = int(piece.layout.has_errors), int(piece.layout.has_actual)
    stages = [("market", time.piece(piece.first, piece.layout.span), piece, ())]
    for own in piece.later:
        start = own.start
        told = " ".join(map(str, start.void_repairs)), int(start.last_resort), start.late_layers
        stages.append((start.stage, start.periods(time), own, told))  # pyright: ignore[reportArgumentType]
    rows = [
        StageRow(
            *(piece.repeat, stage, periods[0], periods[-1], int(has_cleared(own.reports))),
            *(own.communication.rounds, own.communication.messages, own.communication.bytes),
            *known,
            *told,
        )
        for stage, periods, own, told in stages
    ]
    append_columns(
        folder / STAGES_FILE, dict(zip(StageRow._fields, zip(*rows, strict=True), strict=True))
    )


def read_stages(folder: Path) -> Iterator[StageRow]:
    """None if the run had only its markets."""
    if not (path := folder / STAGES_FILE).exists():
        return
    with path.open(newline="", encoding="utf-8-sig") as file:
        for number, row in enumerate(csv.DictReader(file), start=2):
            try:
                cells = {k: v if k in ("stage", "void_repairs") else int(v) for k, v in row.items()}
                yield StageRow(**cells)  # pyright: ignore[reportArgumentType]
            except (TypeError, ValueError) as error:
                raise InputError(f"{path} row {number}: {error}") from None
