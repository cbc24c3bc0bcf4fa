"""A DSO's part under operating envelopes: it gives them out, and then sees how they are used."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from msgspec.structs import replace

from ...market.bids.bid import DIRECTIONS, Bid, sign
from ...market.clearing.local import LocalMarket
from ...market.errors import RunError
from ...market.formulations.catalogue import drawn_mw
from ...market.forwarding.allocation import Connection, capped_points, growth, safe_points
from ...market.forwarding.trimming import kept_mw
from ...market.grids.grid import FlowMargin
from ...market.grids.limits import SAFETY_TOLERANCE
from ..messages import MeteredFlow
from ..report import GivenEnvelope
from ..roles.upward import Upward
from .controls import reset_controls, trimmed
from .envelope_messages import Capacity, Envelopes, FlowEnvelope, PlannedFlow, Use
from .metering import pass_up_losses

_AIM = "its limits with any envelopes"


async def give_envelopes(dso: Upward, asked: Mapping[str, Sequence[Capacity]]) -> None:
    """A grid below is one more connection. So a DSO under a DSO first asks for the flows that its
    own grid could take, and then shares out what it is given."""
    connections = [*_of_fsps(dso, asked)]
    for child, told in (await dso.children.gather(PlannedFlow)).items() if dso.children else ():
        connections.append(_of_child(dso, child, told))
    planned = PlannedFlow(dso.flow_mw, dso.shares if dso.interfaces[1:] else ())
    if not dso.under_dso:
        dso.send(dso.parent, planned)
    points, given = _allocate(dso, connections)
    if dso.under_dso:
        count, wanted = (
            sum(x.customers for x in connections),
            _wanted(dso, connections, points, given),
        )
        dso.send(dso.parent, replace(planned, wanted_mw=wanted, customers=count))
        allowed = await dso.receive(dso.parent, FlowEnvelope)
        if allowed.low_mw > wanted[0] + 1e-9 or allowed.high_mw < wanted[-1] - 1e-9:
            _keep_to(dso, allowed, connections, points)
            given = _allocate(dso, connections)[1]
    dso.operator.envelopes = given
    dso.book.release(dso.book.resettable(), layer=1)
    dso.book.activate_more(1, dso.safe_settings or {})
    by_fsp: dict[str, dict[str, tuple[float, float]]] = {fsp: {} for fsp in dso.operator.bidders}
    for own in given:
        if own.owner in by_fsp:
            ends = -own.import_mw - own.schedule_mw, own.export_mw - own.schedule_mw
            by_fsp[own.owner][own.bus] = ends
        else:
            dso.send(own.owner, FlowEnvelope(-own.export_mw, own.import_mw))
    for fsp, ends in by_fsp.items():
        dso.send(fsp, Envelopes(ends))


async def follow_use(dso: Upward) -> None:
    """Its controls stay as the envelopes have counted on them, unless that use is still unsafe."""
    book, operator, used = dso.book, dso.operator, dict[int, float]()
    keys = {(e.fsp, e.bid.name): key for key, e in enumerate(book.entries) if e.bid.unit == "mw"}
    moved_mw = defaultdict[tuple[str, str], float](float)
    for fsp in operator.bidders:
        for name, mw in (await dso.receive(fsp, Use)).mw.items():
            key = keys.get((fsp, name))
            if key is None or not 0 <= mw <= book.entries[key].bid.volume_mw + SAFETY_TOLERANCE:
                raise RunError(f'{fsp} has used {mw:g} MW of "{name}", unknown to {dso.name}')
            bid = book.entries[key].bid
            used[key] = min(mw, bid.volume_mw)
            moved_mw[fsp, bid.bus] += sign(bid.direction) * mw
    for child, port in operator.below.items():
        flow_mw = (await dso.receive(child, MeteredFlow)).flow_mw
        moved_mw[child, port.bus] = port.scheduled_mw - flow_mw
        port.told_mw, port.planned_mw = flow_mw, port.forecast(flow_mw)
    book.activate(2, used)
    reset_controls(dso)
    operator.envelopes = [
        own._replace(used_mw=own.schedule_mw + moved_mw[own.owner, own.bus])
        for own in operator.envelopes
    ]
    if dso.under_dso:
        dso.send(dso.parent, MeteredFlow(dso.flow_mw))
    else:
        pass_up_losses(dso)


def _of_fsps(dso: Upward, asked: Mapping[str, Sequence[Capacity]]) -> Iterator[Connection]:
    """One that has no bid is a load like any other."""
    for fsp, capacities in asked.items():
        by_bus, schedule = defaultdict[str, list[Capacity]](list), defaultdict[str, float](float)
        for own in (own for own in capacities if own.unit == "mw"):
            by_bus[own.bus].append(own)
        for injection in dso.operator.received[fsp].schedule:
            schedule[injection.bus] += injection.mw
        for bus, own in sorted(by_bus.items()):
            free = [x for x in own if not x.is_tied]
            lowest, highest, *ends = (
                schedule[bus] + sign(way) * math.fsum(x.volume_mw for x in xs if x.direction == way)
                for xs in (own, free)
                for way in ("down", "up")
            )
            yield Connection(fsp, bus, schedule[bus], lowest, highest, (ends[0], ends[1]))


def _of_child(dso: Upward, child: str, told: PlannedFlow) -> Connection:
    if len(told.wanted_mw) != 5 or sorted(told.wanted_mw) != list(told.wanted_mw):
        raise RunError(f"{child} must tell {dso.name} five flows that it wants, in rising order")
    assert dso.children
    port = dso.operator.below[child]
    port.shares, port.scheduled_mw = told.shares, told.flow_mw
    dso.children.tell_flow(child, told.flow_mw, ())
    high, free_high, zero, free_low, low = (-mw for mw in told.wanted_mw)
    figures = -told.flow_mw, low, high, (free_low, free_high), zero, max(told.customers, 1)
    return Connection(child, port.bus, *figures)


@contextmanager
def _with_all_at(
    dso: Upward, connections: Sequence[Connection], points: Sequence[float]
) -> Iterator[None]:
    operator, more_mw = dso.operator, defaultdict[str, float](float)
    for own, mw in zip(connections, points, strict=True):
        more_mw[own.bus] += mw - own.schedule_mw
    scheduled, operator.scheduled_grid = (
        operator.scheduled_grid,
        operator.scheduled_grid.after(more_mw),
    )
    try:
        yield
    finally:
        operator.scheduled_grid = scheduled


def _allocate(
    dso: Upward, connections: Sequence[Connection]
) -> tuple[list[float], list[GivenEnvelope]]:
    """With the safe points. It leaves its controls where those need them."""
    book, allocation, first = dso.book, dso.options.allocation, len(dso.book.entries)
    book.release(book.resettable(), layer=1)
    controls = {key: bid for key, bid in book.open_bids(1).items() if bid.unit != "mw"}
    points, settings = [own.resting_mw for own in connections], dict[int, float]()

    def clear(bids: Mapping[int, Bid]) -> Mapping[int, float]:
        market = LocalMarket(dso.grid, dso.interfaces, controls | dict(bids), _AIM, dso.shares)
        found = market.clear_at_price(0.0, dso.flow_mw).activations
        settings.update({key: found.get(key, 0.0) for key in controls})
        return found

    def is_safe(points: Sequence[float]) -> bool:
        with _with_all_at(dso, connections, points):
            return dso.is_safe(dso.power_flow())

    if not is_safe(points):
        if found := capped_points(connections, allocation, is_safe):
            points = found
        else:
            with _with_all_at(dso, connections, points):
                points = safe_points(connections, allocation, clear, first)
    book.activate_more(1, settings)
    bids, rule = growth(connections, points, allocation, first)
    with _with_all_at(dso, connections, points):
        trims, _ = trimmed(dso, bids, rule)
    given = []
    for i, (own, mw) in enumerate(zip(connections, points, strict=True)):
        keys = dict(zip(DIRECTIONS, (first + 2 * i, first + 2 * i + 1), strict=True))
        more = {
            way: kept_mw(bids[k], trims.get(k)) if k in bids else 0.0 for way, k in keys.items()
        }
        why = {way: trims[key].limit if key in trims else "" for way, key in keys.items()}
        limits = more["up"] + mw, more["down"] - mw, own.highest_mw, 0.0 - own.lowest_mw
        head = own.owner, own.bus, own.schedule_mw
        given.append(GivenEnvelope(*head, *limits, own.schedule_mw, why["up"], why["down"]))
    return points, given


def _wanted(
    dso: Upward,
    connections: Sequence[Connection],
    points: Sequence[float],
    given: Sequence[GivenEnvelope],
) -> tuple[float, ...]:
    """The `wanted_mw` of a `PlannedFlow`."""
    highs, lows = [own.export_mw for own in given], [-own.import_mw for own in given]
    each = list(zip(connections, points, highs, lows, strict=True))
    free_highs = [max(min(high, own.free_mw[1]), mw) for own, mw, high, _ in each]
    free_lows = [min(max(low, own.free_mw[0]), mw) for own, mw, _, low in each]
    flows_mw = []
    for own in (highs, free_highs, points, free_lows, lows):
        with _with_all_at(dso, connections, own):
            flows_mw.append(drawn_mw(dso.grid, dso.interfaces[0]))
    return tuple(sorted(flows_mw))


def _keep_to(
    dso: Upward, allowed: FlowEnvelope, connections: Sequence[Connection], points: Sequence[float]
) -> None:
    """As narrower limits at its substations, each of which takes its share of a change."""
    with _with_all_at(dso, connections, points):
        drawn_mw, flow_mw = dso.drawn, dso.flow_mw
    grid, margins = dso.operator.scheduled_grid, []
    for at, mw, share in zip(dso.interfaces, drawn_mw, dso.shares, strict=False):
        low, high = (mw + share * (end - flow_mw) for end in (allowed.low_mw, allowed.high_mw))
        now, head = grid.narrowed(at), (at.dso, at.dso_bus, (at.min_mw, at.max_mw))
        ends = max(now.min_mw, low), min(now.max_mw, high)
        margins.append(FlowMargin(*head, *ends, now.min_mvar, now.max_mvar))
    dso.operator.scheduled_grid = replace(grid, flow_margins=(*margins, *grid.flow_margins))
