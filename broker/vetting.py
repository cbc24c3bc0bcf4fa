"""What types cannot say of what an agent sends, and a program of another make may get wrong."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from ..market.bids.bid import Bid
from ..market.system import System
from ..protocols.messages import Awards, Bids, CostCurve, Message
from ..protocols.report import PeriodReport, Report
from ..protocols.steps.bidding import Layer1Awards

# By how much, in € and as a share of its cost, a point may lie above its neighbours' chord.
_BULGE, _BULGE_SHARE = 1e-6, 1e-9


def faults_in_message(message: Message) -> Iterator[str]:
    if isinstance(message, Bids):
        for bids in (message.bids, message.layer_2_bids or ()):
            yield from _faults_in_bids(bids)
        count = len(message.bids) + len(message.layer_2_bids or ()) + sum(message.repeated)
        for link in message.links:
            if not all(0 <= index < count for index in link.weights):
                yield f'the link "{link.name}" weighs a bid that is not among the {count}'
            if link.low_mwh > link.high_mwh:
                yield f'the link "{link.name}" has low_mwh above high_mwh'
    elif isinstance(message, CostCurve):
        yield from _faults_in_curve(message.curve.points)
    elif isinstance(message, Awards | Layer1Awards):
        for award in message.awards:
            if award.mw < 0 or award.layer not in (1, 2, 3):
                yield f'the award of "{award.bid}" needs mw of at least 0 and a layer from 1 to 3'


def _faults_in_bids(bids: tuple[Bid, ...]) -> Iterator[str]:
    for name, count in Counter(bid.name for bid in bids).items():
        if count > 1:
            yield f'{count} bids are named "{name}"'
    for bid in bids:
        if not 0 <= bid.min_mw <= bid.volume_mw:
            yield f'the bid "{bid.name}" needs 0 <= min_mw <= volume_mw'


def _faults_in_curve(points: tuple[tuple[float, float], ...]) -> Iterator[str]:
    if not points or any(a[0] >= b[0] for a, b in pairwise(points)):
        yield "a curve needs at least one point, and flows that rise"
        return
    for a, (flow, cost), b in zip(points, points[1:], points[2:], strict=False):
        chord = a[1] + (b[1] - a[1]) * (flow - a[0]) / (b[0] - a[0])
        if cost - chord > _BULGE + _BULGE_SHARE * abs(cost):
            yield f"the curve is not convex at a flow of {flow:g} MW"


def faults_in_report(report: Report, name: str, system: System, piece: range) -> Iterator[str]:
    for refused in report.refused_bids:
        if refused.fsp not in system.named("fsp"):
            yield f'refused_bids names "{refused.fsp:.64}", which is no FSP'
    if report.ending in ("bad_input", "unsupported", "infeasible", "crashed"):
        if not (report.error or report.refused_bids):
            yield f"the ending {report.ending} needs an error"
    elif report.ending == "finished" and sorted(report.periods) != list(piece):
        yield f"periods needs an entry for each of {piece.start} to {piece.stop - 1}, and no other"
    for own in report.periods.values():
        yield from _faults_in_period(own, name, system)


def _faults_in_period(report: PeriodReport, name: str, system: System) -> Iterator[str]:
    if len(report.flows_mw) != (count := len(system.interfaces_of(name))):
        yield f"flows_mw needs {count} numbers, one for each interface of {name}"
    for child in system.children(name):
        if len(report.planned_mw.get(child, ())) != len(system.interfaces_of(child)):
            yield f"planned_mw needs a number for each interface of {child}"
    for operator in (*report.awards, *report.rejected):
        if system.agents[name].role != "fsp" or operator not in system.operators:
            yield "awards and rejected are for an FSP to report, by operator"
    if report.activation_cost and not system.agents[name].is_operator:
        yield "activation_cost is for an operator to report"
