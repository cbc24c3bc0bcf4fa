"""From a run's pieces to its summary, or to the error that it ended with."""

import heapq
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from msgspec.structs import asdict, astuple, replace

from ...broker.outcome import Communication, Outcome, Piece
from ...broker.pieces import options_of
from ...market.errors import InputError, RunError, UnsupportedError
from ...market.grids.limits import Violation
from ...market.grids.violations import worst_of_each_kind
from ...protocols.no_market import NoMarket
from ...protocols.options import USUAL_STEP_MW
from ...protocols.report import Stage
from ..plans.parcels import digest_of
from ..plans.plan import Plan
from .aftermath import Aftermath
from .ledger import Ledger, period_result
from .summary import RESULT_FORMAT, MilpStop, Repeat, Summary
from .timekeeping import Timekeeping
from .totals import Totals
from .wording import counted

ENDS_THE_RUN = ", and ends the run, as "
_ERRORS_SHOWN = 20
_IMPORTED = re.compile("as (.+?) was imported, (.*)")
_MILP_STOPS_KEPT = _UNMENDABLE_KEPT = 10_000
_CHAINS = ("rounds", "iterations", "power_flow_rounds")


class Verdict:
    """Takes a run's pieces in order."""

    def __init__(self, plan: Plan, launched_at: float) -> None:
        self._plan = plan
        self._launched_at = launched_at
        self._source_digest = digest_of(plan.scenario)
        self._startup_s = 0.0
        self.earlier: list[Repeat] = []
        self._start_over(1)

    def _start_over(self, repeat: int) -> None:
        plan, self.repeat = self._plan, repeat
        cleared = options_of(repeat, plan.options).get("settlement") == "cleared"
        self._totals = Totals(plan.system, cleared, plan.settings.samples)
        self._markups: dict[str, float | None] = {}
        self.first: Piece | None = None
        self.periods_done = 0
        self.talk, self.messages = Communication(), 0
        """The markets' messages, and the count of all in the journal."""
        self.late: list[Ledger] = []
        """The real-time markets of the last piece."""
        self._options = plan.stated_options
        self._wider_steps: dict[str, float] = {}
        """By DSO, the widest."""
        self._unconfined: dict[str, None] = {}
        self._told: dict[str, None] = {}
        self._stops: list[MilpStop] = []
        self._stop_count = self._pieces = self._infeasible = 0
        self._reason = ""
        self._unmendable: list[Violation] = []
        self._market_s = 0.0
        self._time = Timekeeping(plan)

    @property
    def is_over(self) -> bool:
        stuck = self._infeasible and self.first and self.first.layout.in_order
        return bool(stuck) or self.periods_done == len(self._plan.system.periods.all)

    def add(self, piece: Piece) -> Ledger | None:
        """An infeasible piece has no ledger."""
        if piece.repeat != self.repeat:
            self.earlier += [_row(self.repeat, self._alone())] if self.first else []
            self._start_over(piece.repeat)
        system, layout, reports = self._plan.system, piece.layout, piece.reports
        periods = system.periods.piece(piece.first, layout.span)
        self._note(piece)
        self._time.add(piece)
        self.periods_done, ledger, talk = periods[-1], None, asdict(piece.communication)
        aftermath = Aftermath(system, piece)
        self.late = aftermath.ledgers
        if reasons := [r.error for r in reports.values() if r.ending == "infeasible"]:
            self._infeasible += 1
            if periods != system.periods.all:
                reasons.append(f"that leaves {system.periods.named(periods)} with no result")
                rows = (period_result(system, period, "infeasible", None) for period in periods)
                self._totals.periods.extend(rows)
            self._reason = self._reason or "\n".join(reasons)
            self._unmendable += (found for own in reports.values() for found in own.unmendable)
            self._unmendable.sort(key=lambda found: -round(found.excess, 9))
            del self._unmendable[_UNMENDABLE_KEPT:]
        else:
            self._totals.add(ledger := Ledger(system, periods, reports, layout.linked), aftermath)
            own, stages = (
                reports[system.tso].periods,
                system.periods.stages(periods, layout.one_by_one),
            )
            talk["iterations"] = sum(
                max(own[p].findings.iterations for p in each) for each in stages
            )
            talk["power_flow_rounds"] = sum(
                max(own[p].power_flow_rounds for p in each) for each in stages
            )
            for report in own.values():
                self._options = self._options | report.findings.defaults
        self._count(piece, talk)
        return ledger

    def _count(self, piece: Piece, talk: Mapping[str, int]) -> None:
        """A piece's stages follow each other."""
        totals, tso = self._totals.forecasts, self._plan.system.tso
        by_stage = defaultdict[Stage, Counter[str]](Counter, {"market": Counter(talk)})
        totals.seconds["market"] += piece.market_s
        for own in piece.later:
            counts, reports = by_stage[own.start.stage], own.reports[tso].periods.values()
            counts.update(asdict(own.communication))
            counts["iterations"] += max((each.findings.iterations for each in reports), default=0)
            counts["power_flow_rounds"] += max(
                (each.power_flow_rounds for each in reports), default=0
            )
            totals.seconds[own.start.stage] += own.market_s
        for stage, counts in by_stage.items():
            self.messages += counts["messages"]
            for name, count in counts.items():
                # Independent pieces could travel side by side, so their chains do not add up.
                chain = name in _CHAINS and not piece.layout.in_order
                so_far = getattr(totals.talk[stage], name)
                setattr(totals.talk[stage], name, max(so_far, count) if chain else so_far + count)
        markets = (
            astuple(totals.talk.get(own, Communication())) for own in ("market", "real-time")
        )
        self.talk = Communication(*map(sum, zip(*markets, strict=True)))

    def _note(self, piece: Piece) -> None:
        self.first, self._pieces = self.first or piece, self._pieces + 1
        self._startup_s = self._startup_s or max(piece.started_at - self._launched_at, 0.0)
        late = [own for own in piece.later if own.start.stage == "real-time"]
        self._market_s += sum(own.market_s for own in (piece, *late))
        for stage in piece.later:
            for name, report in stage.reports.items():
                self._told |= dict.fromkeys(report.warnings)
                self._stops += (MilpStop(name, *stop) for stop in report.milp_stops)
                self._stop_count += len(report.milp_stops)
        for name, report in piece.reports.items():
            if piece.isolation[name] != "landlock":
                self._unconfined[name] = None
            if report.knows_costs:
                self._markups[name] = report.markup
            for own in report.periods.values():
                if step_mw := own.findings.wider_step_mw:
                    self._wider_steps[name] = max(step_mw, self._wider_steps.get(name, 0.0))
            self._told |= dict.fromkeys(report.warnings)
            self._stops += (MilpStop(name, *stop) for stop in report.milp_stops)
            self._stop_count += len(report.milp_stops)
        if len(self._stops) > _MILP_STOPS_KEPT:
            self._stops = heapq.nlargest(_MILP_STOPS_KEPT, self._stops, key=lambda stop: stop.gap)

    def summary(self) -> Summary:
        summary = self._alone()
        assert self.first
        if not (playings := self.first.layout.playings)[1:]:
            return summary
        rows = [*self.earlier, _row(self.repeat, summary)]
        if unsafe := [row.repeat for row in self.earlier if row.status == "unsafe"]:
            which = (
                "the rehearsal was" if unsafe == [0] else f"{len(unsafe):,} earlier repeats were"
            )
            summary.warnings.append(f"{which} unsafe; see `repeats`")
        if self.first.layout.rehearsed and not summary.is_cleared:
            summary.warnings.append(
                "plants foresaw local prices, but are paid as bid, so that this does not pay them; "
                "add --settlement cleared"
            )
        when = f"in repeat {self.repeat} of {playings[-1]}" if self.repeat else "in the rehearsal"
        return replace(summary, repeats=rows, reason=summary.reason and f"{when}: {summary.reason}")

    def _alone(self) -> Summary:
        """Of the latest repeat."""
        plan, system, first = self._plan, self._plan.system, self.first
        assert first and self.is_over
        fields: dict[str, Any] = self._totals.by_period()
        if self._infeasible:
            fields |= {"status": "infeasible", "reason": self._reason + self._other_pieces()}
            fields["unmendable"] = self._unmendable
        else:
            fields |= self._totals.whole(plan.options.get("non_served_price"), self._markups)
            if first.layout.one_by_one and fields["converged"]:
                fields["converged"] = None  # Each period's optimum is not the day's.
            if first.layout.one_by_one or (system.periods.carry_charge and first.layout.in_order):
                fields["extra_cost_bound"] = None  # The common market would leave other charges.
            if system.is_joint:
                fields["extra_cost_bound"] = None  # The common market would pick other voltages.
            if self._time.late:
                fields["extra_cost_bound"] = None  # It would have had more to choose from.
        widest = self._wider_steps
        summary = Summary(
            format=RESULT_FORMAT,
            scenario=system.name,
            source=plan.source,
            source_digest=self._source_digest,
            scheme=plan.scheme,
            options=self._options | ({"step": max(widest.values())} if widest else {}),
            settings=plan.settings,
            ac_grids=[name for name, agent in system.agents.items() if not agent.physics.linear],
            one_by_one=first.layout.one_by_one,
            linked=first.layout.linked,
            piece_periods=first.layout.span,
            clock=system.periods if system.periods.start else None,
            milp_stops=self._stops,
            communication=self.talk,
            roles={name: agent.role for name, agent in system.agents.items()},
            parents=system.parents if system.is_cascade else {},
            processes=first.processes,
            isolation="none" if self._unconfined else "landlock",
            grants=first.grants,
            programs=first.programs,
            timing=self._time.timing(self._startup_s, self._market_s),
            late=self._time.late,
            warnings=list(self._totals.warnings(has_market=plan.scheme != NoMarket.name)),
            **fields,
        )
        if unconfined := list(self._unconfined):
            who = f"{', '.join(unconfined)} {'were' if unconfined[1:] else 'was'}"
            who = "the agents were" if len(unconfined) == len(system.agents) else who
            summary.warnings.append(f"isolation is none: {who} not confined by Landlock")
        summary.warnings.extend(self._time.warnings())
        if summary.converged is False:
            summary.warnings.append(_unconverged(plan, summary, self._time.out_of_time))
        summary.warnings.extend(_wider_steps(widest))
        summary.warnings.extend(_idle_factors(plan, first))
        summary.warnings.extend(_of_forecasts(plan, first, summary))
        summary.warnings.extend([*_shared(self._told), *_warnings(plan, summary, self._stop_count)])
        return summary

    def _other_pieces(self) -> str:
        if self.periods_done < len(self._plan.system.periods.all):
            assert self.first
            return ENDS_THE_RUN + self.first.layout.in_order
        if self._pieces == 1:
            return ""
        return f"; {self._pieces - self._infeasible:,} of the run's {self._pieces:,} pieces cleared"


def _row(repeat: int, summary: Summary) -> Repeat:
    talk = summary.communication
    counts = (talk.rounds, talk.messages, talk.bytes)
    books = summary.accounts, summary.profits
    return Repeat(
        repeat, summary.status, summary.total_cost, *counts, *books, talk.power_flow_rounds
    )


def _shared(warnings: Collection[str]) -> list[str]:
    """Many operators from one source have its warnings in common, and each is told once."""
    found = {warning: _IMPORTED.fullmatch(warning) for warning in warnings}
    counts, told = Counter(each[2] for each in found.values() if each), {}
    for warning, each in found.items():
        if each and (others := counts[each[2]] - 1) > 2:
            told.setdefault(each[2], f"as {each[1]} and {others:,} others were imported, {each[2]}")
        else:
            told[warning] = warning
    return list(told.values())


def _wider_steps(widest: Mapping[str, float]) -> Iterator[str]:
    for step_mw in sorted({*widest.values()}, reverse=True):
        dsos = ", ".join(dso for dso, own_mw in widest.items() if own_mw == step_mw)
        yield (
            f"{dsos} took steps of up to {step_mw:g} MW, as steps of {USUAL_STEP_MW:g} MW would be "
            "too many; --refine or a smaller --step may cost less"
        )


def _idle_factors(plan: Plan, piece: Piece) -> Iterator[str]:
    """No agent can tell by itself, as another may hold what it lacks."""
    system, fsps = plan.system, plan.system.named("fsp")
    for place, factor in enumerate(plan.settings.factors):
        reports = (piece.reports[o] for o in system.operators if factor.concerns(o, system))
        if factor.on == "ratio" and all(place in report.idle_factors for report in reports):
            yield (
                "a factor on ratio changes nothing, as no line has a ratio_min or ratio_max; "
                "name a `line` to set one that has none"
            )
        if factor.kind and all(place in piece.reports[fsp].idle_factors for fsp in fsps):
            where = f" at {factor.operator}" if factor.operator else ""
            yield (
                f"a factor on {factor.on} changes nothing, as no asset{where} is of the kind "
                f"{factor.kind}; plain bids and fleets have no such kind"
            )


def _of_forecasts(plan: Plan, piece: Piece, summary: Summary) -> Iterator[str]:
    """Only the agents know which files they have."""
    options, layout, draws = plan.options, piece.layout, plan.settings.samples
    for option, is_given in (("--risk", options.get("risk")), ("--samples", draws)):
        if is_given and not layout.has_errors:
            yield f"{option} finds no error, as no agent has an errors.csv with one"
    if options.get("real_time") and not layout.has_actual:
        yield "--real-time has nothing to correct, as no agent has an actual.csv"
    if "delivery" in options and not (layout.has_actual or draws or options.get("risk")):
        yield "--delivery changes nothing without an actual.csv, --samples or --risk"
    if summary.status == "infeasible" and options.get("risk") and layout.has_errors:
        yield "the limits include the margins of --risk; a higher risk may clear"
    if options.get("real_time") and draws and layout.has_actual:
        yield "the draws judge the first market's dispatch, with no correction in real time"
    for name in summary.programs if layout.has_errors or layout.has_actual else ():
        if piece.later and name not in piece.later[0].reports and summary.roles[name] == "fsp":
            yield f"{name} reads no meters, so it is taken to deliver exactly as planned"


def _warnings(plan: Plan, summary: Summary, milp_stops: int) -> Iterator[str]:
    for name, program in summary.programs.items():
        if plan.system.agents[name].is_operator:
            yield f"{name} was played by {program}, and the verdict on its grid is that program's"
    if summary.status == "infeasible" and summary.one_by_one:
        yield (
            "the periods cleared one by one: an asset cannot save energy for later, and no battery "
            "goes below its final_mwh in any period, as it cannot count on charging again; "
            "exact plans a whole day, unless --one-by-one is given or a strategy learns"
        )
    if "pricing" in plan.options and any(at.subscription for at in plan.system.interfaces):
        yield "subscription levels count only under multilevel"
    unsolved = [name for name, ac in summary.failed_checks.items() if not ac.converged]
    for dso, ac in summary.failed_checks.items():
        if unsolved == [dso] == [plan.system.tso]:
            yield "the AC power flow of all grids together has no solution"
        elif not ac.converged and dso != plan.system.tso:
            yield f"the AC power flow of {dso} has no solution; check r_pu and base_mva"
        elif ac.converged:
            more = f"; {len(ac.violations)} violations in all" if len(ac.violations) > 1 else ""
            worst = " and ".join(v.describe() for v in worst_of_each_kind(ac.violations))
            yield f"under AC, in {dso} {worst}{more}"
    if summary.milp_stops:
        worst = max(summary.milp_stops, key=lambda stop: stop.gap)
        count = f"{milp_stops} MILPs" if milp_stops > 1 else "a MILP"
        yield (
            f"{count} stopped short of a proven optimum; {worst.agent} reached its {worst.limit} "
            f"with {100 * worst.gap:.3g} % open"
        )


def _unconverged(plan: Plan, summary: Summary, out_of_time: bool) -> str:
    count, most = summary.communication.iterations, summary.options.get("max_iterations")
    advice = "raise --max-iterations"
    if out_of_time and not count:
        return f"{plan.scheme} had no time for an iteration before the deadline"
    if out_of_time:
        return (
            f"{plan.scheme} stopped for the deadline after {counted(count, 'iteration')}, on "
            "its best safe result so far, so a lower cost may exist"
        )
    if most and any({"cost", "mismatch"} <= row.keys() for row in summary.history):
        # The joint search gives up early, as it needs its last iterations to make the ports agree.
        return (
            f"{plan.scheme} cut its search short to end on a safe dispatch within "
            f"{counted(most, 'iteration')}, so a lower cost may exist; {advice}"
        )
    if "penalty" in plan.options:
        advice += ", or leave out --penalty, which then adapts"
    if any("primal_residual" in row for row in summary.history):
        count = most or count  # It keeps its last iterations to make the ports meet.
    elif most and count < most:
        advice = "its bounds had stopped closing in"
        if plan.scheme == "exact" and plan.options.get("max_iterations") is None:
            advice += "; give --max-iterations to search on, or use --scheme flow-based"
    count = min(count, most or count)
    return (
        f"{plan.scheme} did not converge in {counted(count, 'iteration')}, so a lower cost may "
        f"exist; {advice}"
    )


def raise_for_faults(outcome: Outcome) -> None:
    if outcome.refusal:
        raise UnsupportedError(outcome.refusal)
    if outcome.failure:
        raise RunError(outcome.failure)
    reports = outcome.reports
    faults = []
    for report in reports.values():
        if report.ending == "bad_input":
            faults += report.error.splitlines()
        for refused in report.refused_bids:
            unplaced = f'{refused.fsp}, bid "{refused.bid}"'
            place = reports[refused.fsp].bid_places.get(refused.bid, unplaced)
            faults.append(f"{place}: {refused.cause}")
    if faults := list(dict.fromkeys(faults)):
        more = ["... and more"] if faults[_ERRORS_SHOWN:] else []
        raise InputError("\n".join(faults[:_ERRORS_SHOWN] + more))
    for report in reports.values():
        if report.ending == "unsupported":
            raise UnsupportedError(report.error)
