"""The Mesa model in an agent's process, with no socket attached: frames in, frames out."""

import dataclasses
import traceback
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import mesa
from msgspec.structs import replace

from ..broker import frames
from ..market.clearing.day_ahead import Transfer
from ..market.errors import InfeasibleError, InputError, RunError, UnsupportedError, legible
from ..market.grids.violations import UnmendableError
from ..market.lifting import lifted_grid, lifted_system
from ..market.system import System
from ..protocols.catalogue import configure
from ..protocols.clock import Clock
from ..protocols.mailbox import Envelope, Mailbox
from ..protocols.messages import Silence
from ..protocols.report import Report
from ..protocols.roles.party import Seat
from ..protocols.scheme import DayScheme
from ..protocols.steps.bidding import RefusedBidsError
from ..scenarios.format.fleets import FLEETS_FILE
from ..scenarios.format.grids import GridSeries, read_grid_series
from ..scenarios.format.portfolio import Portfolio, read_portfolio
from ..scenarios.format.transfers import read_transfers
from ..scenarios.tables.sheets import is_offered
from .assets import Plant
from .base import MarketAgent
from .fleets.devices import Device
from .fleets.fleets import Fleets
from .fsp import KINDS, FspAgent
from .market_operator import MarketOperatorAgent
from .operators import OperatorAgent
from .own_files import Carried, OwnFiles
from .plugins import devices_in
from .scaling import idle_factors, idle_ratios, scaled_grids, scaled_portfolio
from .strategies import AtCost, Strategy

_MOST_UNMENDABLE = 10_000


@dataclasses.dataclass(frozen=True)
class Holdings:
    """All that an agent knows before the market opens."""

    name: str
    system: System
    private: GridSeries | Portfolio | list[Transfer]
    strategy: type[Strategy]
    percent: float | None
    devices: Mapping[str, type[Device]]
    """The users' kinds."""

    def declared_in(self, hello: frames.Hello) -> frames.Hello:
        hello = replace(hello, keeps_time=True)
        if isinstance(self.private, list):
            return hello
        known = bool(self.private.forecast.errors), bool(self.private.forecast.actual)
        hello = replace(hello, plays_stages=True, has_errors=known[0], has_actual=known[1])
        if not isinstance(self.private, Portfolio):
            return hello
        assets, fleets, mo = self.private.assets, self.private.fleets, self.system.market_operator
        plants = mo and any(issubclass(KINDS[asset.kind], Plant) for asset in assets)
        baselines = bool(fleets) or any(asset.schedule_mw for asset in assets)
        return replace(
            hello,
            partners=(*self.private.operators, *([mo] if plants or (mo and baselines) else [])),
            linked=self.private.conditional
            or bool(fleets)
            or any(a.energy_mwh is not None for a in assets),
            adaptive=self.strategy.learns(),
            remembers=self.strategy.remembers or self.strategy.learns(),
            rehearses=bool(plants) and self.strategy.rehearses,
            committed=bool(mo) and any(asset.min_output_mw for asset in assets),
        )


def read_holdings(
    name: str,
    system: System,
    scenario: Path,
    strategy: type[Strategy] = AtCost,
    percent: float | None = None,
    checked: bool = False,
    plugins: Iterable[str] = (),
) -> Holdings:
    devices = {}
    if (role := system.agents[name].role) == "mo":
        private = read_transfers(scenario, name)
    elif role == "fsp":
        if strategy.rehearses and not system.market_operator:
            raise UnsupportedError(
                f"the strategy {strategy.name} needs a day-ahead market, and no agent has the "
                'role "mo"'
            )
        devices = devices_in(plugins) if is_offered(scenario / name, FLEETS_FILE) else {}
        kinds = {kind: device.parameters for kind, device in devices.items()}
        private = read_portfolio(scenario, system, name, checked, kinds)
    else:
        private = read_grid_series(scenario, system, name, checked)
    return Holdings(name, system, private, strategy, percent, devices)


class _Opening(NamedTuple):
    """How an agent stood as a piece began."""

    key: tuple[int, int]
    sizes: dict[str, int]
    carried: Carried


class AgentModel(mesa.Model):
    """Holds one market party, and an FSP's assets. Its tables go to `out` if that is given."""

    def __init__(
        self,
        holdings: Holdings,
        scheme: type[DayScheme],
        start: frames.Start,
        out: Path | None,
        courier: Callable[[Envelope], None] | None = None,
    ) -> None:
        self._courier = courier
        name, private = holdings.name, holdings.private
        system = lifted_system(holdings.system, start.reference, start.options.get("step"))
        system = scheme.view_of(system)
        super().__init__(rng=start.seed << 32 | zlib.crc32(name.encode()))
        self._known, self._scheme_kind, self._repeat = (name, system), scheme, start.repeat
        seat = self._seat(start, configured := configure(scheme, start.options, system))
        self.agent: MarketAgent
        self._idle: tuple[int, ...] = ()
        if isinstance(private, Portfolio):
            strategy = holdings.strategy(configured.options, self.rng, holdings.percent)
            portfolio = scaled_portfolio(private, system, start.factors)
            self._idle = idle_factors(private, system, start.factors)
            fleets = Fleets(self, portfolio, holdings.devices, system.periods, start.linked)
            self.agent = FspAgent(self, seat, configured, start, portfolio, strategy, fleets)
        elif isinstance(private, GridSeries):
            grids = scaled_grids(private, name, holdings.system, start.factors)
            if start.reference:
                above, moving = system.interfaces_of(name), configured.options.moving
                grids = grids.lifted(lifted_grid(grids.base, start.reference, above, moving))
            self._idle = idle_ratios(private, start.factors)
            self.agent = OperatorAgent(self, seat, configured, start, grids)
        else:
            self.agent = MarketOperatorAgent(self, seat, configured, start, private)
        self.agent.start_over(seat, configured, start)
        self.outgoing: list[frames.FromAgent] = []
        self._files = out and OwnFiles(out)
        self._gone: dict[str, int] = {}
        self._opening: _Opening | None = None
        self._carried = self._files.last_carried() if self._files and start.first > 1 else {}
        self.agent.take_over(self._carried)
        self.handle(start)

    def handle(self, frame: frames.Start | Envelope | frames.Gone | frames.Overdue) -> None:
        if isinstance(frame, frames.Start):
            if frame.repeat != self._repeat:
                self._repeat = frame.repeat
                scheme = configure(self._scheme_kind, frame.options, self._known[1])
                self.agent.start_over(self._seat(frame, scheme), scheme, frame)
                self._carried = {}
            if frame.deadline and frame.stage == "market":
                self._open_piece(frame)
            self.agent.begin(self._seat(frame, self.agent.scheme), frame)
            self.running, self._gone = True, {}
        elif isinstance(frame, Envelope):
            self.agent.seat.mailbox.deliver(frame)
        elif isinstance(frame, frames.Overdue):
            head = frame.name, self._known[0], Silence.__name__, 0, frame.sent
            self.agent.seat.mailbox.expect_silence(
                Envelope(*head, b"", frame.periods, frame.time_s)
            )
        else:
            self._gone[frame.name] = frame.sent
        if self.running:
            self.step()

    def _open_piece(self, start: frames.Start) -> None:
        """If another agent has died in it, the same piece starts again."""
        key, agent, before = (start.repeat, start.first), self.agent, self._opening
        if not before or before.key != key:
            self._opening = _Opening(key, self._files.sizes() if self._files else {}, self._carried)
            return
        if self._files:
            self._files.cut_back(before.sizes)
        agent.start_over(self._seat(start, agent.scheme), agent.scheme, start)
        agent.take_over(before.carried)

    def _seat(self, start: frames.Start, scheme: DayScheme) -> Seat:
        name, system = self._known
        is_free = start.compute is not None and not system.agents[name].is_operator
        clock = Clock(0.0 if is_free else start.compute, start.stop_by)
        (mailbox := Mailbox(name, system, clock)).courier = self._courier
        known = (name, system, scheme.options, start.bidders, mailbox)
        rehearsal = not start.repeat
        margins = bool(scheme.options.risk and start.has_errors and start.stage == "market")
        stage = start.metering, margins, start.last_resort, bool(start.deadline), start.lost
        return Seat(*known, start.linked, start.ac_check, rehearsal, start.one_by_one, *stage)

    @property
    def _is_last_repeat(self) -> bool:
        """The tables are of that alone, as the result is."""
        return self._repeat == self.agent.start.repeats

    def step(self) -> None:
        try:
            report = self._advance()
        except Exception as error:
            report = report_of(error)
        mailbox = self.agent.seat.mailbox
        for envelope in mailbox.outbox:
            if (size := len(envelope.body)) > (most := frames.MAX_MESSAGE_BYTES):
                report = too_large(f"{envelope.type} to {envelope.receiver}", size, most)
                break
            self.outgoing.append(envelope)
        mailbox.outbox.clear()
        if report:
            self.running = False
            self._forget_tables()
            written = self._files.sizes() if self._files else {}
            warnings = (*self.agent.warnings, *dict.fromkeys(self.agent.seat.warnings))
            report = replace(report, warnings=warnings, idle_factors=self._idle, written=written)
            self.outgoing.append(frames.Done(report))

    def _advance(self) -> Report | None:
        agent = self.agent
        agent.step()
        if agent.wait is None:
            report = agent.conclude()
            self._write_tables()
            return report
        sender = agent.wait.sender
        if sender in self._gone and agent.seat.mailbox.taken[sender] >= self._gone[sender]:
            return agent.abandon(f"waited for {agent.wait.what} from {sender}, which had ended")
        return None

    def _write_tables(self) -> None:
        """In the order of the periods, which days that clear one by one do not keep."""
        tables = self.agent.records.tables
        for columns in tables.values():
            if (periods := columns["period"]) != sorted(periods):
                order = sorted(range(len(periods)), key=periods.__getitem__)
                columns.update({k: [own[i] for i in order] for k, own in columns.items()})
        self._carried = self.agent.carried()
        if self._files and self._is_last_repeat:
            self._files.add(tables, self._carried)

    def _forget_tables(self) -> None:
        for columns in (
            self.agent.records.tables.values() if self._files or not self._is_last_repeat else ()
        ):
            for column in columns.values():
                column.clear()


def too_large(what: str, size: int, most: int) -> Report:
    """The broker would cut the connection unread, and could only say that it was lost."""
    return Report(
        "unsupported",
        f"{what} would have {size:,} bytes, and a message may have {most:,}; "
        "send fewer periods at once with --piece, or have fewer in a day",
    )


def report_of(error: Exception) -> Report:
    """How an exception ends an agent. A crash leaves its traceback in the agent's log."""
    if isinstance(error, RefusedBidsError):
        return Report("bad_input", refused_bids=error.bids)
    cause = legible(str(error))
    if isinstance(error, UnsupportedError):
        return Report("unsupported", cause)
    if isinstance(error, InputError):
        return Report("bad_input", cause)
    if isinstance(error, InfeasibleError):
        broken = error.broken if isinstance(error, UnmendableError) else ()
        largest = sorted((found for _, found in broken), key=lambda own: -own.excess)
        return Report("infeasible", cause, unmendable=tuple(largest[:_MOST_UNMENDABLE]))
    # A log that is full must not keep the cause from the broker.
    with suppress(OSError):
        traceback.print_exception(error)
    kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
    if isinstance(error, PermissionError):
        cause += "; an agent is confined, and --grant lets it use one more path, program or port"
    return Report("crashed", kind + cause)
