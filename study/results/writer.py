"""Writing a run's folder, as its pieces come."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...agents.own_files import CARRIED_FILE
from ...broker.outcome import PIECES_FILE, Piece
from ...market.errors import InputError, RunError, WriteError
from ...scenarios.tables.writing import append_columns, write_file
from ..files.folders import give_back
from ..files.json_files import decode, write_stored
from ..plans.plan import Plan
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
        self._read_bytes = 0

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
                    self._add_activations(ledger)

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

    def _add_activations(self, ledger: Ledger | None) -> None:
        system, rows = self.plan.system, []
        names = _ACTIVATIONS + _CLEARED * (self.plan.options.get("settlement") == "cleared")
        ledgers = [ledger, *self.verdict.late] if ledger else []
        for own, (period, fsp, operator, award) in (
            (x, row) for x in ledgers for row in x.awards()
        ):
            buyer, hours = own.buyer(operator, award), system.periods.weight_h(period)
            cleared = (award.layer, award.direction, award.mw, award.price, buyer, award.product)
            paid = (award.cleared_price, hours * award.uplift, hours * (award.cost + award.premium))
            row = (period, award.bid, fsp, operator, *cleared, hours, *paid)
            rows.append(
                (*row[: len(names)], award.mvar, "market" if own is ledger else "real-time")
            )
        for period, fsp, own in ledger.rebounds() if ledger else ():
            unpaid = (0, own.direction, own.mw, 0.0, None, "rebound")
            row = (period, own.name, fsp, own.operator, *unpaid, system.periods.weight_h(period))
            rows.append((*(*row, None, 0.0, 0.0)[: len(names)], 0.0, "market"))
        names += ("mvar", "stage")[: 1 + bool(self.plan.options.get("real_time"))]
        rows.sort(key=lambda row: (row[0], row[-1], row[4]))
        columns = zip(*rows, strict=True) if rows else [()] * len(names)
        append_columns(self.folder / ACTIVATIONS_FILE, dict(zip(names, columns, strict=False)))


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
