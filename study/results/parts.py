"""Adding a piece that a worker ran, in a folder of its own, to the end of a run's files."""

import shutil
from pathlib import Path

from msgspec.structs import replace

from ...broker.journal import JOURNAL_FILE
from ...broker.outcome import PIECES_FILE, Piece
from ...scenarios.tables.writing import append_file
from ..files.json_files import decode, encode


def absorb(part: Path, folder: Path, messages_before: int) -> None:
    """The files then are as if the piece had run in turn. Its line among the pieces comes last."""
    piece: Piece = decode((part / PIECES_FILE).read_bytes(), Piece)
    with (part / JOURNAL_FILE).open("rb") as lines:
        for seq, line in enumerate(lines, start=messages_before + 1):
            append_file(folder / JOURNAL_FILE, b'{"seq":%d,%b' % (seq, line.partition(b",")[2]))
    reports = {}
    for name, report in piece.reports.items():
        for file in sorted((part / name).glob("*")):
            content, target = file.read_bytes(), folder / name / file.name
            headed = file.suffix == ".csv" and target.exists()
            append_file(target, content.partition(b"\n")[2] if headed else content)
        written = {file.name: file.stat().st_size for file in (folder / name).glob("*.csv")}
        reports[name] = replace(report, written=written)
    piece = replace(piece, reports=reports, journal_bytes=(folder / JOURNAL_FILE).stat().st_size)
    append_file(folder / PIECES_FILE, encode(piece) + b"\n")
    shutil.rmtree(part)
