"""A run's folder: writing it, and reading it as pandas tables."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from ..broker.journal import JournalEntry, read_journal
from ..broker.outcome import Outcome
from ..market.errors import InputError, unknown
from ..market.limits import Violation
from ..market.system import System
from ..scenarios.writing import write_table
from .dataframes import frame_of, frame_of_records, read_frame
from .folders import TemporaryFolder
from .stored import read_stored, write_stored
from .summary import (
    RESULT_FORMAT,
    FspSettlement,
    InterfaceResult,
    OperatorCost,
    StageViolation,
    Status,
    Summary,
    counted,
)

if TYPE_CHECKING:
    from pandas import DataFrame

RESULT_FILE = "result.json"
ACTIVATIONS_FILE = "activations.csv"
_ACTIVATIONS = ("period", "bid", "fsp", "operator", "layer", "direction", "mw", "price", "buyer")


class Result:
    """A finished run. `Result(folder)` opens one that was stored earlier."""

    _keep_alive: TemporaryFolder | None = None

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        self._summary = read_stored(Path(folder) / RESULT_FILE, Summary, RESULT_FORMAT)

    @property
    def scenario(self) -> str:
        return self._summary.scenario

    @property
    def scheme(self) -> str:
        return self._summary.scheme

    @property
    def options(self) -> dict[str, Any]:
        return dict(self._summary.options)

    @property
    def status(self) -> Status:
        """`safe`, `unsafe` or `infeasible`."""
        return self._summary.status

    @property
    def reason(self) -> str | None:
        """Why the market is infeasible, if it is."""
        return self._summary.reason

    @property
    def total_cost(self) -> float | None:
        """The sum of all activation costs in €, or None if the market is infeasible."""
        return self._summary.total_cost

    @property
    def converged(self) -> bool | None:
        """None unless the scheme iterates to convergence."""
        return self._summary.converged

    @property
    def warnings(self) -> list[str]:
        return list(self._summary.warnings)

    @property
    def communication(self) -> dict[str, int]:
        return msgspec.structs.asdict(self._summary.communication)

    @cached_property
    def operators(self) -> "DataFrame":
        costs = self._summary.operators
        return frame_of(OperatorCost, costs.values(), index=("operator", list(costs)))

    @cached_property
    def fsps(self) -> "DataFrame":
        paid = self._summary.fsps
        return frame_of(FspSettlement, paid.values(), index=("fsp", list(paid)))

    @cached_property
    def thermal_violation(self) -> "DataFrame":
        """Papayiannis's mean thermal limit violation, by DSO and stage of prequalification."""
        return frame_of(StageViolation, self._summary.thermal_violation)

    @cached_property
    def history(self) -> "DataFrame":
        """The bounds or residuals of each iteration."""
        return frame_of_records(self._summary.history)

    @cached_property
    def interfaces(self) -> "DataFrame":
        return frame_of(InterfaceResult, self._summary.interfaces)

    @cached_property
    def violations(self) -> "DataFrame":
        return frame_of(Violation, self._summary.violations)

    @cached_property
    def activations(self) -> "DataFrame":
        return read_frame(self.folder / ACTIVATIONS_FILE)

    @cached_property
    def messages(self) -> "DataFrame":
        """The journal. Each `body` is a dictionary."""
        table = frame_of(JournalEntry, read_journal(self.folder))
        table["body"] = [msgspec.json.decode(body) for body in table["body"]]
        return table

    def private_table(self, agent: str, table: str) -> "DataFrame":
        """A table that an agent kept to itself, such as a DSO's `flows`."""
        if agent not in self._summary.roles:
            raise InputError(unknown("agent", agent, self._summary.roles))
        files = {file.stem: file for file in sorted((self.folder / agent).glob("*.csv"))}
        if not files:
            raise InputError(f"{self.folder} holds no table of {agent}")
        if table not in files:
            raise InputError(unknown(f"table of {agent}", table, files))
        return read_frame(files[table])

    def to_dict(self) -> dict[str, Any]:
        """The content of `result.json`."""
        return msgspec.to_builtins(self._summary)

    def __repr__(self) -> str:
        cost = "" if self.total_cost is None else f", {self.total_cost:,.2f} €"
        doubt = ", not converged" if self.converged is False else ""
        return f"<Result of {self.scheme} on {self.scenario}: {self.status}{doubt}{cost}>"


def write_result(folder: Path, system: System, summary: Summary, outcome: Outcome) -> None:
    """`result.json` comes last, so a folder that has it is complete."""
    rows = [
        (1, a.bid, fsp, operator, a.layer, a.direction, a.mw, a.price, buyer)
        for fsp, report in counted(outcome.reports)[0].items()
        for operator, awards in report.awards.items()
        for a in awards
        for buyer in [system.tso if a.layer == 2 else operator]
        if summary.status != "infeasible"
    ]
    rows.sort(key=lambda row: row[4])
    write_table(folder / ACTIVATIONS_FILE, _ACTIVATIONS, rows)
    write_stored(folder / RESULT_FILE, summary)
