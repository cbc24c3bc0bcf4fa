"""The Mesa model in an agent's process, with no socket attached: frames in, frames out."""

import traceback
import zlib
from dataclasses import dataclass
from pathlib import Path

import mesa

from ..broker import frames
from ..market.errors import InfeasibleError, InputError, RunError, UnsupportedError
from ..market.grid import Grid
from ..market.system import System
from ..protocols.bidding import RefusedBidsError
from ..protocols.catalogue import configure
from ..protocols.mailbox import Envelope
from ..protocols.report import Report
from ..protocols.scheme import Scheme
from ..scenarios.bids import BidFile, read_bids
from ..scenarios.grids import read_grid
from ..scenarios.writing import write_table
from .fsp import FspAgent
from .operators import OperatorAgent
from .strategies import AtCost, Strategy


@dataclass(frozen=True)
class Holdings:
    """All that an agent knows before the market opens."""

    name: str
    system: System
    private: Grid | BidFile
    strategy: type[Strategy]


def read_holdings(
    name: str, system: System, scenario: Path, strategy: type[Strategy] = AtCost
) -> Holdings:
    read = read_bids if system.agents[name].role == "fsp" else read_grid
    return Holdings(name, system, read(scenario, system, name), strategy)


class AgentModel(mesa.Model):
    """Holds one TSO, DSO or FSP, which writes its tables to `out` if that is given."""

    def __init__(
        self, holdings: Holdings, scheme: type[Scheme], start: frames.Start, out: Path | None
    ) -> None:
        name, system, private = holdings.name, holdings.system, holdings.private
        super().__init__(rng=start.seed << 32 | zlib.crc32(name.encode()))
        configured = configure(scheme, start.options, system)
        self.agent = (
            OperatorAgent(self, name, system, configured, private, start.ac_check)
            if isinstance(private, Grid)
            else FspAgent(self, name, system, configured, private, holdings.strategy)
        )
        self.outgoing: list[frames.FromAgent] = []
        self._out = out
        self._gone: dict[str, int] = {}
        self.step()
        if self.running and isinstance(self.agent, FspAgent):
            self.outgoing.append(frames.BidsSent())

    def handle(self, frame: Envelope | frames.GateClosed | frames.Gone) -> None:
        mailbox = self.agent.party.mailbox
        if isinstance(frame, Envelope):
            mailbox.deliver(frame)
        elif isinstance(frame, frames.GateClosed):
            mailbox.bidders = frame.bidders
        else:
            self._gone[frame.name] = frame.sent
        if self.running:
            self.step()

    def step(self) -> None:
        try:
            report = self._advance()
        except Exception as error:
            report = report_of(error)
        mailbox = self.agent.party.mailbox
        self.outgoing += mailbox.outbox
        mailbox.outbox.clear()
        if report:
            self.running = False
            self.outgoing.append(frames.Done(report))

    def _advance(self) -> Report | None:
        agent = self.agent
        agent.step()
        if agent.wait is None:
            report = agent.conclude()
            self._write_tables()
            return report
        sender = agent.wait.sender
        if sender in self._gone and agent.party.mailbox.taken[sender] >= self._gone[sender]:
            return agent.abandon(f"waited for {agent.wait.what} from {sender}, which had ended")
        return None

    def _write_tables(self) -> None:
        for name, columns in self.agent.records.tables.items():
            if self._out and columns["period"]:
                rows = zip(*columns.values(), strict=True)
                write_table(self._out / f"{name}.csv", list(columns), rows)


def report_of(error: Exception) -> Report:
    """How an exception ends an agent. A crash leaves its traceback in the agent's log."""
    if isinstance(error, RefusedBidsError):
        return Report("bad_input", refused_bids=error.bids)
    if isinstance(error, UnsupportedError):
        return Report("unsupported", str(error))
    if isinstance(error, InputError):
        return Report("bad_input", str(error))
    if isinstance(error, InfeasibleError):
        return Report("infeasible", str(error))
    traceback.print_exception(error)
    kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
    return Report("crashed", f"{kind}{error}")
