"""Writing a run's folder, as its pieces come."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from ...agents.own_files import CARRIED_FILE
from ...broker.journal import JOURNAL_FILE
from ...broker.outcome import PIECES_FILE, Piece
from ...market.errors import InputError, RunError, WriteError
from ...scenarios.tables.writing import append_columns, write_file
from ..files.folders import give_back
from ..files.json_files import decode, write_stored
from ..plans.plan import Plan
from .bid_buses import Told, buses_of
from .ledger import Ledger
from .result import ACTIVATIONS_FILE, FAILURE_FILE, RESULT_FILE, Result
from .resuming import PARTS, UNFINISHED_FILE, claimed
from .stage_list import add_stages
from .verdict import Verdict

_ACTIVATIONS = (
    *("period", "bid", "fsp", "operator", "layer", "direction"),
    *("mw", "price", "buyer", "product", "weight_h"),
)
_CLEARED = ("cleared_price", "uplift", "payment")
# A longer run's result is not read back, as its rows would then all be in memory.
_READ_BACK_PERIODS = 1000


class Writer:
    """It follows the file of pieces, to which the broker adds a line for each."""

    def __init__(self, folder: Path, plan: Plan, launched_at: float) -> None:
        self.folder = folder
        self.plan = plan
        self.verdict = Verdict(plan, launched_at)
        self._read_bytes = self._journal_bytes = 0

    def catch_up(self) -> None:
        path = self.folder / PIECES_FILE
        if not path.exists() or path.stat().st_size == self._read_bytes:
            return
        with path.open("rb") as lines:
            lines.seek(self._read_bytes)
            while (line := lines.readline()).endswith(b"\n"):
                self._read_bytes += len(line)
                piece: Piece = decode(line, Piece)
                ledger, layout = self.verdict.add(piece), piece.layout
                if layout.has_errors or layout.has_actual or self.plan.settings.samples:
                    add_stages(self.folder, piece, self.plan.system.periods)
                if piece.repeat == piece.layout.repeats or not ledger:
                    self._add_activations(piece, ledger)
                # Each repeat begins the journal anew.
                self._journal_bytes = 0 if piece.goes_again else piece.journal_bytes

    def finish(self) -> Result:
        """`result.json` comes last, so a folder that has it is complete."""
        self.catch_up()
        write_stored(self.folder / RESULT_FILE, summary := self.verdict.summary())
        names = (UNFINISHED_FILE, PIECES_FILE)
        for name in (*names, *(f"{agent}/{CARRIED_FILE}" for agent in summary.roles)):
            (self.folder / name).unlink(missing_ok=True)
        shutil.rmtree(self.folder / PARTS, ignore_errors=True)
        if len(summary.periods) > _READ_BACK_PERIODS:
            return Result._of(self.folder, summary)
        return Result(self.folder)

    def _add_activations(self, piece: Piece, ledger: Ledger | None) -> None:
        options = self.plan.options
        names = _ACTIVATIONS + _CLEARED * (options.get("settlement") == "cleared")
        names += ("mvar", *["stage"] * bool(options.get("real_time")))
        rows = list(self._rows(ledger)) if ledger else []
        rows.sort(key=lambda row: (row["period"], row["stage"], row["layer"]))
        columns = {name: [row[name] for row in rows] for name in names}
        columns |= self._origins(piece, rows)
        if (time := self.plan.system.periods).start:
            columns["time"] = list(map(cache(time.stamp), columns["period"]))
        append_columns(self.folder / ACTIVATIONS_FILE, columns)

    def _rows(self, ledger: Ledger) -> Iterator[dict[str, Any]]:
        weight_h, names = self.plan.system.periods.weight_h, (*_ACTIVATIONS, *_CLEARED)
        for own in (ledger, *self.verdict.late):
            stage = "market" if own is ledger else "real-time"
            for period, fsp, operator, award in own.awards():
                buyer, hours = own.buyer(operator, award), weight_h(period)
                sold = (award.layer, award.direction, award.mw, award.price, buyer, award.product)
                paid = (hours * award.uplift, hours * (award.cost + award.premium))
                row = (period, award.bid, fsp, operator, *sold, hours, award.cleared_price, *paid)
                yield dict(zip(names, row, strict=True), mvar=award.mvar, stage=stage)
        for period, fsp, own in ledger.rebounds():
            unpaid = (0, own.direction, own.mw, 0.0, None, "rebound")
            row = (period, own.name, fsp, own.operator, *unpaid, weight_h(period), None, 0.0, 0.0)
            yield dict(zip(names, row, strict=True), mvar=0.0, stage="market")

    def _origins(self, piece: Piece, rows: list[dict[str, Any]]) -> dict[str, list[str]]:
        """The columns `asset` and `bus`."""
        assets = {
            (fsp, bid): asset
            for stage in (piece, *piece.later)
            for fsp, report in stage.reports.items()
            for bid, asset in report.assets.items()
        }
        told = [
            Told(row["stage"], row["period"], row["fsp"], row["operator"], _as_told(row))
            for row in rows
        ]
        span = range(self._journal_bytes, piece.journal_bytes)
        buses = buses_of(told, self.folder / JOURNAL_FILE, span)
        return {
            "asset": [assets.get((row["fsp"], row["bid"]), "") for row in rows],
            "bus": [buses.get(own, "") for own in told],
        }


def _as_told(row: dict[str, Any]) -> str:
    """A pool's rebound is no bid, but part of its fleet's schedule."""
    return row["bid"].rpartition("#")[0] if row["product"] == "rebound" else row["bid"]


@contextmanager
def recording(
    folder: Path, plan: Plan, launched_at: float, resumable: bool = True
) -> Iterator[Writer]:
    """Claim a run's folder, or take up the same run's pieces in it.

    A failure leaves its cause. Bad input leaves a new folder empty again.
    """
    with claimed(folder, plan, resumable):
        writer = Writer(folder, plan, launched_at)
        try:
            writer.catch_up()
            resumed = writer.verdict.periods_done
            try:
                yield writer
            except InputError:
                if not resumed:
                    give_back(folder)
                raise
        except RunError as error:
            with suppress(WriteError):
                write_file(folder / FAILURE_FILE, f"{error}\n")
            raise
