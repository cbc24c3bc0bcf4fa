"""Whether a message fits the port that it crosses, and the message that it answers."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from ..market.joint.response import Leeway, Response, Step
from ..market.ports import Axis, joint_axes
from ..market.regions.region import Delivery
from ..market.system import System
from ..protocols.messages import (
    ForwardedBids,
    GridAndBids,
    Message,
    Nomination,
    PortResponse,
    PortState,
    SetPoint,
    Statement,
)
from ..protocols.schemes.pq_region import FlowRegion
from ..protocols.steps.joint_admm import PortProposal, PortWish
from ..protocols.steps.joint_search import ChosenStep, PossibleSteps

_ROUNDING, _MOST_BENDS = 1e-6, 100
_BARE_STAGES = ("return", "keep", "fail", "stop")


class PortWatch:
    """One DSO's talk with its parent in one period."""

    def __init__(self, system: System, dso: str) -> None:
        self._system, self._dso = system, dso
        self._axes = joint_axes(system.interfaces_of(dso))
        self._drawn = 2 * len(system.interfaces_of(dso))
        self._offers: list[int] = []
        self._moves = self._effects = 0
        self._has_region = False
        self._has_wished = self._has_best = False

    def note(self, message: Message) -> None:
        self._has_region |= isinstance(message, FlowRegion)
        if isinstance(message, ForwardedBids):
            self._offers = sorted(offer.id for offer in message.offers)
        elif isinstance(message, PossibleSteps):
            self._moves = len(message.leeway.moves)
            self._effects = _effect_count(message.leeway.response)
        self._has_best |= isinstance(message, ChosenStep) and message.step.is_best
        self._has_wished |= isinstance(message, PortWish)

    def faults(self, message: Message) -> Iterator[str]:
        match message:
            case PortResponse():
                yield from _faults_in_response(message.response, self._axes)
            case Nomination() | Statement():
                yield from _miscounted("drawn", message.drawn, self._drawn, "MW and Mvar")
            case PortState() if message.axes:
                yield from _miscounted("axes", message.axes, len(self._axes), "axis of the port")
                yield from ["resets goes only with no axes"] * message.resets
            case PossibleSteps():
                yield from _faults_in_response(message.leeway.response, self._axes)
                yield from _faults_in_leeway(message.leeway, self._offers)
            case ChosenStep() if message.step.stage not in _BARE_STAGES:
                yield from self._faults_in_step(message.step)
            case ChosenStep() if message.step.stage == "return" and not self._has_best:
                yield "a return needs an earlier step with is_best"
            case FlowRegion() if not (message.parts and all(message.parts)):
                yield "parts needs at least one part, and each at least one point"
            case FlowRegion():
                yield from self._faults_in_points([p for part in message.parts for p in part])
            case SetPoint() if self._has_region and self._system.is_joint:
                yield from _miscounted("split", message.split, len(self._axes) - 1, "later axis")
                yield from _miscounted(
                    "axis_prices", message.axis_prices, self._drawn, "MW and Mvar"
                )
            case PortWish():
                yield from _miscounted("axes", message.axes, len(self._axes), "axis of the port")
                if not self._has_wished and message.size_mw <= 0:
                    yield "the first needs a size_mw above 0"
            case PortProposal() if message.stage != "keep":
                for field in ("axes", "prices", "penalties"):
                    values = getattr(message, field)
                    yield from _miscounted(field, values, len(self._axes), "axis of the port")
                yield from ["penalties must be above 0"] * any(x <= 0 for x in message.penalties)
            case GridAndBids():
                yield from _faults_in_feeds(message, self._dso, self._system)
        if any(a[0] >= b[0] for a, b in pairwise(getattr(message, "mvar_by_flow", ()))):
            yield "mvar_by_flow needs flows that rise"

    def _faults_in_points(self, points: Sequence[Delivery]) -> Iterator[str]:
        if any(point.fall_pct + point.rise_pct < 0 for point in points):
            yield "a point's fall and rise of the voltage must add up to at least 0"
        due = self._drawn if self._system.is_joint and self._drawn > 2 else 0
        if any(len(point.split) != due for point in points):
            yield f"each point's split needs {due} entries"

    def _faults_in_step(self, step: Step) -> Iterator[str]:
        yield from _miscounted("axes", step.axes, len(self._axes), "axis of the port")
        yield from _miscounted("amounts", step.amounts, self._moves, "move")
        yield from _miscounted("prices", step.prices, self._effects, "effect")
        if step.scale <= 0:
            yield "scale must be above 0"
        if step.regret < 0:
            yield "regret must be at least 0"
        if step.stage != "choose" and (step.is_best or step.regret):
            yield "only the stage choose has is_best and regret"


def _miscounted(field: str, values: Sequence[object], count: int, each: str) -> Iterator[str]:
    if len(values) != count:
        yield f"{field} has {len(values):,} entries and needs {count:,}, one for each {each}"


def _effect_count(response: Response) -> int:
    return len(response.drawn) + len(response.rooms) + response.bends


def _faults_in_response(response: Response, axes: Sequence[Axis]) -> Iterator[str]:
    yield from _miscounted("at", response.at, len(axes), "axis of the port")
    given = response.given
    pairs = [
        {place, axes.index(Axis("mvar" if kind == "voltage" else "split", k))}
        for place, (kind, k) in enumerate(axes)
        if kind in ("voltage", "angle")
    ]
    is_paired = len(given) == len(pairs) and all(len(own & {*given}) == 1 for own in pairs)
    if not is_paired or list(given) != sorted(given):
        choices = ", and ".join(" or ".join(map(str, sorted(own))) for own in pairs)
        yield f"given needs, in rising order, {choices}" if pairs else "given must be empty"
    if not 0 <= response.bends <= _MOST_BENDS:
        yield f"bends must be from 0 to {_MOST_BENDS}"
    yield from _miscounted("slopes", response.slopes, len(given), "given axis")
    for i, own in enumerate(response.slopes):
        yield from _miscounted(f"slopes[{i}]", own, _effect_count(response), "effect")
    if response.mismatch < 0:
        yield "mismatch must be at least 0"


def _faults_in_leeway(leeway: Leeway, offers: list[int]) -> Iterator[str]:
    moves, count = leeway.moves, _effect_count(leeway.response)
    yield from _miscounted("row_prices", leeway.row_prices, len(leeway.response.rooms), "room")
    if leeway.dearest <= 0:
        yield "dearest must be above 0"
    if [move.offer for move in moves] != (offers or [None] * len(moves)):
        yield (
            "moves needs one for each forwarded offer, by rising id"
            if offers
            else "a move names an offer, but none was forwarded"
        )
    if any(b.spans_day > a.spans_day for a, b in pairwise(moves)):
        yield "the moves with spans_day must come first"
    chosen = {(move.group, bool(move.choice)) for move in moves}
    if len(chosen) > len(dict(chosen)):
        yield "all plans of a group need a choice, or none"
    for i, move in enumerate(moves):
        yield from _miscounted(f"moves[{i}].effects", move.effects, count, "effect")
        if move.low > move.high + _ROUNDING:
            yield f"moves[{i}] has low above high"
        if move.offer is None and (move.now, move.low, move.high) != (0, 0, 1):
            yield f"moves[{i}] is a plan, which has no now, low or high"
        if move.offer is not None and (move.cost or move.group or move.spans_day or move.choice):
            yield f"moves[{i}] is an offer, which has no cost, group, choice or spans_day"


def _faults_in_feeds(message: GridAndBids, dso: str, system: System) -> Iterator[str]:
    grid, buses = message.grid, [*dict.fromkeys(at.dso_bus for at in system.interfaces_of(dso))]
    if grid.slack or grid.steered:
        yield f"the grid of {dso} has slack or steered, which only a TSO's has"
    due = [] if grid.physics.linear else buses[1:]
    if [bus for bus, _ in grid.feeds] != due:
        yield f"the grid of {dso} needs as its feeds {', '.join(due) or 'no bus'}"
    elif not {*due} <= {bus.name for bus in grid.buses}:
        yield f"the grid of {dso} lacks a bus of its feeds"
    for child, own in message.below.items():
        yield from _faults_in_feeds(own, child, system)
