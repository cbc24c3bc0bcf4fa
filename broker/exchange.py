"""The broker's logic with no socket attached: frames in, frames and journal entries out."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Mapping
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from ..market.errors import UnsupportedError
from ..market.system import System
from ..protocols.mailbox import Envelope
from ..protocols.report import Report
from ..protocols.scheme import DayScheme
from . import frames
from .journal import JournalEntry
from .links import Links
from .magnitudes import MAX_PRODUCT, beyond_limits
from .outcome import Communication, LaterStage, Outcome, Piece
from .pieces import Layout, Stretch, lay_out
from .rules import RefusalError, Rules
from .stages import Reports, check_players, has_cleared, later_stages
from .vetting import faults_in_report

T = TypeVar("T")

_WAITS_SHOWN = 8


class Exchange:
    def __init__(
        self,
        system: System,
        scheme: DayScheme,
        start: frames.Start,
        record: Callable[[JournalEntry], object],
        keep: Callable[[Piece], object],
        links: Links | None = None,
        require_isolation: bool = False,
        stretch: Stretch | None = None,
    ) -> None:
        self.outgoing: list[tuple[str, frames.FromBroker]] = []
        self.joined: dict[str, frames.Hello] = {}
        self.started = False
        self.over = False
        self.communication = Communication()
        self.links = self._first_links = links or Links()
        self._require_isolation = require_isolation
        self.system = system = scheme.view_of(system)
        self._operators = frozenset(system.operators)
        self.script = scheme.script_for(system, start.ac_check)
        self._scheme, self._stage, self._playing = scheme, start, list(system.agents)
        self._market: Piece | None = None
        """The piece so far, while its later stages are played."""
        self._later: Generator[frames.Start, Reports, None] | None = None
        self._stretch = stretch or Stretch()
        self._piece = range(self._stretch.first, self._stretch.first)
        self._rules = Rules(system, self.script, self._piece)
        self._layout, self._repeat = Layout(), 1
        self._messages = self._stretch.messages_before
        self._keep = keep
        self._infeasible = ""
        """The first agent that could not clear a piece."""
        self._holds_the_day = scheme.holds_the_day()
        self._start = start
        self._record = record
        self._reports: dict[str, Report] = {}
        self._frames_sent: defaultdict[str, int] = defaultdict(int)
        self._waiting: dict[str, frames.Waiting] = {}
        self._failure = self._detail = self._refusal = ""
        self._started_at = self._opened = self._last_message = 0.0

    def handle(self, name: str, frame: frames.FromAgent) -> None:
        """Act on a frame from the agent that `name` proves. Raises `RefusalError`."""
        if isinstance(frame, frames.Hello):
            self._join(name, frame)
        elif not self.started or name in self._reports or name not in self._playing:
            raise RefusalError("out of turn: the market is not open to this agent")
        elif isinstance(frame, Envelope):
            self._relay(name, frame)
        elif isinstance(frame, frames.Waiting):
            self._note_wait(name, frame)
        else:
            report = frame.report
            self._finish(name, self._vetted(name, report) if self._is_foreign(name) else report)

    def deliver(self, now: float) -> None:
        """Pass on each message that its link has carried by now."""
        if self.over or self.links.next_arrival > now:
            return
        for envelope, first in self.links.arrivals(now):
            self._send(envelope.receiver, envelope)
            if first:
                self._last_message = time.monotonic()
        self._check_progress()

    def lose(self, name: str, cause: str) -> None:
        """An agent is out of reach. Until the market opens it may join again."""
        if not self.started:
            self.joined.pop(name, None)
            return
        self._waiting.pop(name, None)
        self.fail(f"{name} {cause}{self._who_waits()}")

    def fail(self, failure: str, detail: str = "") -> None:
        """Every agent is told the failure, but not the `detail`, which may be private."""
        if not self.over:
            self._failure, self._detail = failure, detail
            self._release()

    def refuse(self, cause: str) -> None:
        """The run cannot be played as it was asked, though no agent is at fault."""
        if not self.over:
            self._refusal = cause
            self._release()

    def outcome(self) -> Outcome:
        return Outcome(self._failure + self._detail, self._refusal, self._in_order(self._reports))

    def _is_foreign(self, name: str) -> bool:
        return self.joined[name].program != frames.OWN_PROGRAM

    def _vetted(self, name: str, report: Report) -> Report:
        for fault in faults_in_report(report, name, self.system, self._stage):
            raise RefusalError(f"malformed: in its report, {fault}")
        if report.error and report.ending != "crashed" and name not in report.error:
            return replace(report, error=f"{name}: {report.error}")
        return report

    def _in_order(self, by_agent: Mapping[str, T]) -> dict[str, T]:
        return {name: by_agent[name] for name in self.system.agents if name in by_agent}

    def _send(self, name: str, frame: frames.FromBroker) -> None:
        self._waiting.pop(name, None)
        self._frames_sent[name] += 1
        self.outgoing.append((name, frame))

    def _join(self, name: str, hello: frames.Hello) -> None:
        if hello.scenario != self.system.fingerprint:
            raise RefusalError("its scenario.toml differs from the broker's")
        if name in self.joined:
            raise RefusalError("out of turn: this agent has already joined")
        for partner in hello.partners:
            if partner not in self._operators and partner not in self.system.named("mo"):
                raise RefusalError(f'malformed: its partner "{partner:.64}" runs no market')
        for fault in beyond_limits(hello.pid, MAX_PRODUCT, "pid"):
            raise RefusalError(f"malformed: {fault}")
        if hello.refusal and hello.refusal.ending not in ("bad_input", "unsupported", "crashed"):
            raise RefusalError("malformed: a refusal ends as bad_input, unsupported or crashed")
        if hello.refusal and hello.program != frames.OWN_PROGRAM:
            hello = replace(hello, refusal=self._vetted(name, hello.refusal))
        self.joined[name] = hello
        if len(self.joined) < len(self.system.agents):
            return
        for agent, joined in self.joined.items():
            if joined.refusal:
                self._reports[agent] = joined.refusal
            elif self._require_isolation and joined.isolation == "none":
                cause = "--require-isolation cannot be met: an agent's system offers no Landlock"
                self._reports[agent] = Report("bad_input", f"{cause} ({agent})")
        if self._reports:
            crashed = [a for a, report in self._reports.items() if report.ending == "crashed"]
            if crashed:
                self._finish(crashed[0], self._reports[crashed[0]])
            else:
                self._release()
            return
        self._open()

    def _open(self) -> None:
        periods, hellos = self.system.periods, self.joined.values()
        try:
            self._layout = lay_out(
                periods, hellos, self._holds_the_day, self._start, self._stretch.one_piece
            )
            check_players(self._layout.applied_to(self._start, 1), self.system, self.joined)
        except UnsupportedError as error:
            self.refuse(str(error))
            return
        self.started, self._repeat = True, self._layout.playings[0]
        self._open_piece(periods.piece(self._stretch.first, self._layout.span))

    def _open_piece(self, piece: range) -> None:
        self._piece, self._market, self._later, self._started_at = piece, None, None, time.time()
        start = self._layout.applied_to(self._start, self._repeat)
        self._open_stage(replace(start, first=piece[0]))

    def _open_stage(self, start: frames.Start) -> None:
        """Nothing of the stage before is left: no message under way, and no count."""
        system, is_market, joined = self.system, start.stage == "market", self.joined
        able = {name for name in system.named("fsp") if joined[name].plays_stages}
        self._playing = [n for n in system.agents if is_market or n in able or n in self._operators]
        script = self._scheme.script_for(system, start.ac_check, start.stage)
        foreign, periods = set(filter(self._is_foreign, joined)), start.periods(system.periods)
        self._stage, self._rules = start, Rules(system, script, periods, foreign)
        self._reports, self.communication = {}, Communication()
        self.links = self._first_links.afresh(periods[0])
        self._opened = self._last_message = time.monotonic()
        bidders = self._rules.bidders
        for name in system.named("fsp") if is_market else able:
            for partner in joined[name].partners:
                bidders[partner].add(name)
        has_stages = start.samples or start.has_actual or start.has_errors
        for name in self._playing:
            own = sorted(bidders[name])
            metering = tuple(fsp for fsp in own if has_stages and fsp in able)
            self._send(name, replace(start, bidders=tuple(own), metering=metering))

    def _close_stage(self) -> None:
        reports = self._in_order(self._reports)
        if any(report.ending in ("bad_input", "unsupported") for report in reports.values()):
            self._release()
            return
        endings = {report.ending for report in reports.values()}
        if "abandoned" in endings and "infeasible" not in endings:
            names = [name for name, report in reports.items() if report.ending == "abandoned"]
            self.fail(f"{', '.join(names)} gave up, though no agent has reported a fault")
            return
        if self._stage.stage in ("samples", "delivery") and not has_cleared(reports):
            self.fail(f"an agent called the stage {self._stage.stage} infeasible")
            return
        talk, seconds = self.communication, self._last_message - self._opened
        talk.retransmissions, talk.duplicates = self.links.retransmissions, self.links.duplicates
        if self._market and self._later:
            later = (*self._market.later, LaterStage(self._stage, reports, talk, seconds))
            piece = replace(self._market, later=later)
        else:
            piece = self._as_piece(reports, seconds)
            self._later = later_stages(self._stage, self.system, self._piece, reports)
        self._market = piece
        try:
            if piece.later:
                return self._open_stage(self._later.send(reports))
            if has_cleared(reports):
                return self._open_stage(next(self._later))
        except StopIteration:
            pass
        self._close_piece(piece)

    def _as_piece(self, reports: dict[str, Report], seconds: float) -> Piece:
        joined = self._in_order(self.joined)
        return Piece(
            self._piece[0],
            self._layout,
            reports,
            self.communication,
            {name: hello.pid for name, hello in joined.items()},
            {name: hello.isolation for name, hello in joined.items()},
            self._started_at,
            seconds,
            repeat=self._repeat,
            programs={n: h.program for n, h in joined.items() if self._is_foreign(n)},
            grants={name: hello.grants for name, hello in joined.items() if hello.grants},
        )

    def _close_piece(self, piece: Piece) -> None:
        """A piece that is infeasible ends the run only if the next one needs it."""
        stuck = [name for name, report in piece.reports.items() if report.ending == "infeasible"]
        self._infeasible = self._infeasible or next(iter(stuck), "")
        following = self.system.periods.piece(self._piece.stop, self._layout.span)
        goes_again = not (following or self._infeasible) and self._repeat < self._layout.repeats
        reports = {
            name: replace(report, written=self._reports.get(name, report).written)
            for name, report in piece.reports.items()
        }
        self._keep(replace(piece, reports=reports, goes_again=goes_again))
        self._reports = {}
        if goes_again:
            self._repeat, self._messages = self._repeat + 1, 0
            self._open_piece(self.system.periods.piece(1, self._layout.span))
        elif following and not (self._stretch.one_piece or (stuck and self._layout.in_order)):
            self._open_piece(following)
        else:
            self._release()

    def _relay(self, name: str, envelope: Envelope) -> None:
        receiver, count = envelope.receiver, self.communication
        body = self._rules.admit(name, envelope)
        if body != envelope.body:
            envelope = replace(envelope, body=body)
        size, round_, periods = len(body), envelope.round, envelope.periods
        count.rounds = max(count.rounds, round_)
        count.messages += 1
        self._messages += 1
        count.bytes += size
        if name in self._operators and receiver in self._operators:
            count.operator_messages += 1
            count.operator_bytes += size
        raw = msgspec.Raw(body)
        self._record(
            JournalEntry(
                self._messages,
                round_,
                name,
                receiver,
                envelope.type,
                size,
                raw,
                periods,
                self._stage.stage,
            )
        )
        now = time.monotonic()
        if self.links.are_perfect:
            self._send(receiver, envelope)
            self._last_message = now
        else:
            self.links.send(envelope, now)
            self.deliver(now)

    def _finish(self, name: str, report: Report) -> None:
        self._reports[name] = report
        self._waiting.pop(name, None)
        if report.ending == "crashed":
            # What is wrong in a message may show only to its receiver.
            heard = [n for n in self._in_order(self.joined) if self._rules.sent(n, name)]
            suspects = ", ".join(filter(self._is_foreign, heard))
            after = f" after messages from the outside agent {suspects}" * bool(suspects)
            self.fail(f"{name} crashed{after}", f": {report.error}")
            return
        if len(self._reports) == len(self._playing):
            self._close_stage()
            return
        if report.ending != "finished":
            # The others go on as far as they can, so that timing cannot change what is reported.
            for partner in self._rules.partners(name):
                if partner not in self._reports and partner in self._playing:
                    self._send(partner, frames.Gone(name, self._rules.sent(name, partner)))
        self._check_progress()

    def _note_wait(self, name: str, waiting: frames.Waiting) -> None:
        if waiting.frames_seen == self._frames_sent[name]:
            self._waiting[name] = waiting
            self._check_progress()

    def _check_progress(self) -> None:
        idle = len(self._waiting) + len(self._reports) == len(self._playing)
        if idle and self.links.next_arrival == math.inf:
            self.fail(f"the scheme is stuck, with every agent waiting{self._who_waits()}")

    def _who_waits(self) -> str:
        lines = []
        for name in (
            *self.system.operators,
            *self.system.named("mo"),
            *self.system.named("fsp"),
        ):
            if name in self._waiting:
                wait = self._waiting[name].wait
                ended = ", which has ended" if wait.sender in self._reports else ""
                lines.append(f"\n  {name} was waiting for {wait.what} from {wait.sender}{ended}")
        hidden = len(lines) - _WAITS_SHOWN
        return "".join(lines[:_WAITS_SHOWN]) + (f"\n  and {hidden} more" if hidden > 0 else "")

    def _release(self) -> None:
        self.over = True
        release = frames.Release(self._failure or self._refusal)
        if self._infeasible:
            release = frames.Release(self._failure, "infeasible", self._infeasible)
        for ending in ("infeasible", "unsupported", "bad_input"):
            for name in (name for name, report in self._reports.items() if report.ending == ending):
                release = frames.Release(self._failure, ending, name)
        for name in self.joined:
            self._send(name, release)
