"""The broker's logic with no socket attached: frames in, frames and journal entries out."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar, cast

import msgspec
from msgspec.structs import replace

from ..market.errors import UnsupportedError
from ..market.lifting import lifted_system
from ..market.system import System
from ..protocols.mailbox import Envelope
from ..protocols.report import Report
from ..protocols.scheme import DayScheme
from . import frames
from .journal import JournalEntry
from .links import Links
from .losses import Losses
from .magnitudes import MAX_PRODUCT, beyond_limits
from .outcome import Communication, LaterStage, Outcome, Piece, Times
from .pieces import Layout, Stretch, lay_out
from .rules import RefusalError, Rules
from .stages import Reports, check_players, has_cleared, later_stages
from .timing.post import Post
from .timing.stand_ins import answers_of_the_lost
from .timing.timetable import Timetable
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
        forget: Callable[[], object] = lambda: None,
    ) -> None:
        """It may have to `forget` all that it has recorded since it last kept a piece."""
        self.outgoing: list[tuple[str, frames.FromBroker]] = []
        self.joined: dict[str, frames.Hello] = {}
        self.started = False
        self.over = False
        self.communication = Communication()
        self._links, self._forget = links or Links(), forget
        self._require_isolation = require_isolation
        system = lifted_system(system, start.reference, start.options.get("step"))
        self.system = system = scheme.view_of(system)
        self._operators = frozenset(system.operators)
        self.script = scheme.script_for(system, start.ac_check, "market", bool(start.deadline))
        self._scheme, self._stage, self._playing = scheme, start, list(system.agents)
        self._market: Piece | None = None
        """The piece so far, while its later stages are played."""
        self._later: Generator[frames.Start, Reports, None] | None = None
        self._stretch = stretch or Stretch()
        self._piece = range(self._stretch.first, self._stretch.first)
        self._rules = Rules(system, self.script, self._piece)
        self._post: Post | None = None
        self._losses, self._starts_again = Losses(system), False
        self._stood_in = Counter[tuple[str, str]]()
        self._layout, self._repeat = Layout(), 1
        self._messages = self._messages_before = self._stretch.messages_before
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
        elif name in self._losses and name not in self._playing:
            return
        elif not self.started or name in self._reports or name not in self._playing:
            raise RefusalError("out of turn: the market is not open to this agent")
        elif isinstance(frame, Envelope):
            self._relay(name, frame)
        elif isinstance(frame, frames.Waiting):
            self._note_wait(name, frame)
        else:
            report = frame.report
            self._finish(name, self._vetted(name, report) if self._is_foreign(name) else report)

    @property
    def next_due(self) -> float:
        """When `deliver` has something to do, on the monotonic clock."""
        return self._post.next_due if self._post else math.inf

    @property
    def holds_messages(self) -> bool:
        return bool(self._post and not self._post.is_direct)

    def deliver(self, now: float) -> None:
        """Pass on each message that its link has carried by now."""
        if self.over or not self._post or self._post.is_direct:
            return
        for receiver, frame, is_first in self._post.due(now) if self.next_due <= now else ():
            if receiver in self._playing and receiver not in self._reports:
                self._send(receiver, frame)
            if is_first:
                self._last_message = time.monotonic()
        # Our own agents are only ever busy, or else dead.
        for name in filter(self._is_foreign, self._post.silent_bidders(now, self._start.timeout)):
            self.lose(name, f"sent no bids until {self._start.timeout:g} s after they were due")
        self._check_progress()

    def lose(self, name: str, cause: str) -> None:
        """An agent is out of reach. Until the market opens it may join again."""
        if not self.started:
            self.joined.pop(name, None)
            return
        self._waiting.pop(name, None)
        why_not = self._losses.why_not(name) if self._start.deadline else ""
        if why_not or not self._start.deadline:
            self.fail(f"{name} {cause}{'; ' * bool(why_not)}{why_not}{self._who_waits()}")
        elif name not in self._losses and self._post:
            self._losses.add(name, cause)
            self._post.hurry()
            self._starts_again = True
            self.deliver(time.monotonic())
            self._leave(name, self._reports.get(name, Report("abandoned")))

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
        clock = self.system.periods.clock_digest
        if hello.scenario != self.system.fingerprint or hello.clock not in (None, clock):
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
        self._messages_before, self._starts_again = self._messages, False
        start = self._layout.applied_to(self._start, self._repeat)
        self._open_stage(replace(start, first=piece[0]))

    def _open_stage(self, start: frames.Start) -> None:
        """Nothing of the stage before is left: no message under way, and no count."""
        system, is_market, joined = self.system, start.stage == "market", self.joined
        able = {name for name in system.named("fsp") if joined[name].plays_stages}
        playing = (n for n in system.agents if is_market or n in able or n in self._operators)
        self._playing = [name for name in playing if name not in self._losses]
        able = {name for name in able if name not in self._losses}
        script = self._scheme.script_for(system, start.ac_check, start.stage, bool(start.deadline))
        foreign, periods = set(filter(self._is_foreign, joined)), start.periods(system.periods)
        self._stage, self._rules = (
            start,
            Rules(system, script, periods, foreign, bool(start.deadline)),
        )
        self._reports, self.communication = {}, Communication()
        self._opened = self._last_message = time.monotonic()
        for name in system.named("fsp") if is_market else able:
            for partner in joined[name].partners:
                self._rules.bidders[partner].add(name)
        partners = {name: sorted(own) for name, own in self._rules.bidders.items()}
        if self._scheme.bids_go_direct:
            self._rules.bidders[system.tso].update(system.named("fsp") if is_market else able)
        bidders = {name: sorted(self._rules.bidders[name]) for name in system.operators}
        on_the_clock = self._scheme.in_the_market(system, bidders)
        timetable = self._timetable(on_the_clock)
        keep_time = {name for name, hello in joined.items() if hello.keeps_time}
        post = Post(system, start, script, self._links, on_the_clock, timetable, keep_time)
        self._post = post
        has_stages = start.samples or start.has_actual or start.has_errors
        for name in self._playing:
            own = sorted(self._rules.bidders[name])
            metering = tuple(fsp for fsp in partners.get(name, ()) if has_stages and fsp in able)
            told = replace(start, bidders=tuple(own), metering=metering)
            stop_by = timetable.stop_s if timetable and name == system.tso else None
            self._send(name, replace(told, stop_by=stop_by, lost=self._losses.children_of(name)))
        post.open(self._opened)
        self._stood_in.clear()
        for batch in post.batches if self._losses.causes and timetable else ():
            for envelope in self._losses.openings(self._playing, bidders, batch):
                self._stand_in(envelope)

    def _timetable(self, bidders: Mapping[str, list[str]]) -> Timetable | None:
        start = self._stage
        if not start.deadline or start.stage not in ("market", "real-time"):
            return None
        scheme, system = self._scheme, self.system
        talk = scheme.iterates(system, start.linked), scheme.gives_orders(system)
        return Timetable(system, start, self._links, bidders, *talk)

    def _close_stage(self) -> None:
        assert self._post
        if self._starts_again:
            self._forget()
            self._messages = self._messages_before
            return self._open_piece(self._piece)
        self._reports |= self._losses.reports(self._stage)
        reports, times = self._in_order(self._reports), self._post.times()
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
        talk.retransmissions, talk.duplicates = self._post.counts()
        if self._market and self._later:
            later = (*self._market.later, LaterStage(self._stage, reports, talk, seconds, times))
            piece = replace(self._market, later=later)
        else:
            piece = self._as_piece(reports, seconds, times)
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

    def _as_piece(self, reports: dict[str, Report], seconds: float, times: Times) -> Piece:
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
            times=times,
            lost=dict(self._losses.causes),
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
        self._losses.written = {name: report.written for name, report in reports.items()}
        self._reports = {}
        if goes_again:
            self._repeat, self._messages = self._repeat + 1, 0
            self._open_piece(self.system.periods.piece(1, self._layout.span))
        elif following and not (self._stretch.one_piece or (stuck and self._layout.in_order)):
            self._open_piece(following)
        else:
            self._release()

    def _relay(self, name: str, envelope: Envelope) -> None:
        assert self._post
        if self._start.deadline:
            self._rules.keep_order = not (self._losses.causes or self._post.is_broken_off)
        body = self._rules.admit(name, envelope)
        self._carry(envelope := envelope if body == envelope.body else replace(envelope, body=body))
        if self._start.deadline and self._stage.stage == "market":
            self._losses.schedules.note(envelope)
        if envelope.receiver in self._losses and not self._starts_again:
            reprices = self._stage.options.get("bidding") == "reprice"
            for answer in answers_of_the_lost(envelope, reprices):
                self._stand_in(answer)

    def _stand_in(self, envelope: Envelope) -> None:
        link = envelope.sender, envelope.receiver
        self._stood_in[link] += 1
        self._carry(replace(envelope, number=self._stood_in[link] - 1), stands_in=True)

    def _carry(self, envelope: Envelope, stands_in: bool = False) -> None:
        assert self._post
        now, count, size = time.monotonic(), self.communication, len(envelope.body)
        passage = None if self._post.is_direct else self._post.send(envelope, now, stands_in)
        timing = passage[:4] if passage and self._post.is_timed else ()
        if not (passage and passage.fate == "missed"):
            count.rounds = max(count.rounds, envelope.round)
        count.messages += 1
        self._messages += 1
        count.bytes += size
        if envelope.sender in self._operators and envelope.receiver in self._operators:
            count.operator_messages += 1
            count.operator_bytes += size
        route = envelope.round, envelope.sender, envelope.receiver, envelope.type
        content = size, msgspec.Raw(envelope.body), envelope.periods, self._stage.stage
        self._record(JournalEntry(self._messages, *route, *content, *cast(Any, timing)))
        if passage:
            self.deliver(now)
        elif envelope.receiver in self._playing:
            plain = envelope if envelope.time_s is None else replace(envelope, time_s=None)
            self._send(envelope.receiver, plain)
            self._last_message = now

    def _finish(self, name: str, report: Report) -> None:
        if report.ending == "crashed":
            self._reports[name] = report
            # What is wrong in a message may show only to its receiver.
            heard = [n for n in self._in_order(self.joined) if self._rules.sent(n, name)]
            suspects = ", ".join(filter(self._is_foreign, heard))
            after = f" after messages from the outside agent {suspects}" * bool(suspects)
            self.fail(f"{name} crashed{after}", f": {report.error}")
        else:
            self._leave(name, report)

    def _leave(self, name: str, report: Report) -> None:
        self._reports[name] = report
        self._waiting.pop(name, None)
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
        if idle and not self.over and self.next_due == math.inf:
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
