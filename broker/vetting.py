"""What types cannot say of what an agent sends, and a program of another make may get wrong."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from ..market.bids.bid import Bid, Measure, Offer
from ..market.bids.book import Award
from ..market.bids.links import EnergyLink
from ..market.caps import MAX_BUSES, MAX_MAGNITUDE, MAX_OUTAGE_PAIRS, MAX_ROWS, odd_set_point
from ..market.clearing.day_ahead import Unit
from ..market.curves.curve import Curve, Point
from ..market.grids.controls import changers
from ..market.grids.grid import Bus, Grid, Line
from ..market.risk.errors import Deviation
from ..market.system import System
from ..protocols.messages import Bids, CostCurve, ForwardedBids, GridAndBids, Message, Reach
from ..protocols.report import PeriodReport, Report
from .control_vetting import (
    faults_in_backing,
    faults_in_controls,
    faults_in_settings,
    faults_in_tap_offers,
    faults_in_terms,
)
from .frames import Start
from .magnitudes import MAX_PRODUCT, beyond_limits, records_in

# By how much, in € and as a share of its cost, a point may lie above its neighbours' chord.
_BULGE, _BULGE_SHARE = 1e-6, 1e-9
_NEVER_NEGATIVE = {
    Bus: ("v_min_pu", "v_max_pu"),
    Line: ("limit_mw", "limit_mvar", "limit_mva", "emergency_limit_mw"),
    Unit: ("available_mw", "min_output_mw", "startup_cost", "min_up_periods"),
}


def is_built_in(kind: type[Message]) -> bool:
    return kind.__module__.startswith(Message.__module__.rpartition(".")[0] + ".")


def faults_in_message(message: Message) -> Iterator[str]:
    """The unit of a number in a plugin's message is not known, so each may be money."""
    yield from beyond_limits(message, MAX_MAGNITUDE if is_built_in(type(message)) else MAX_PRODUCT)
    for record in records_in(message):
        yield from _faults_in_record(record)


def _faults_in_record(record: object) -> Iterator[str]:
    for key in _NEVER_NEGATIVE.get(type(record), ()):
        if (value := getattr(record, key) or 0) < 0:
            yield f"a {type(record).__name__} has {key} {value:g}, which must be at least 0"
    match record:
        case Bids():
            yield from _faults_in_bids(record)
        case Bid() | Offer() if not 0 <= record.min_mw <= record.volume_mw:
            which = f'bid "{record.name}"' if isinstance(record, Bid) else f"offer {record.id}"
            yield f"the {which} needs 0 <= min_mw <= volume_mw"
        case EnergyLink() if record.low_mwh > record.high_mwh:
            yield f'the link "{record.name}" has low_mwh above high_mwh'
        case ForwardedBids() | GridAndBids():
            yield from _faults_in_offers(record)
        case Award() if record.mw < 0 or record.layer not in (1, 2, 3):
            yield f'the award of "{record.bid}" needs mw of at least 0 and a layer from 1 to 3'
        case Award() if record.mvar < 0 or (record.mw and record.mvar):
            yield f'the award of "{record.bid}" needs mvar of at least 0, and none beside mw'
        case CostCurve():
            yield from _faults_in_curve(record.curve.points)
        case Curve():
            yield from _steep_parts(record.points)
        case Deviation() if not _is_a_function(record.errors, record.amounts):
            yield "a deviation needs errors that rise, and an amount for each"
        case Reach() if record.low_mw > record.high_mw + _BULGE:
            yield "low_mw is above high_mw"
        case Grid():
            yield from _faults_in_grid(record)


def _is_a_function(xs: Sequence[float], ys: Sequence[float]) -> bool:
    return 0 < len(xs) == len(ys) and all(a < b for a, b in pairwise(xs))


def _faults_in_bids(message: Bids) -> Iterator[str]:
    lists = message.bids, message.layer_2_bids or ()
    for bids in lists:
        for name, count in Counter(bid.name for bid in bids).items():
            if count > 1:
                yield f'{count} bids are named "{name}"'
    count = sum(map(len, lists)) + sum(message.repeated)
    if min(message.repeated) < 0 or count > MAX_ROWS:
        yield f"repeated needs counts of at least 0, and at most {MAX_ROWS:,} bids in all"
    yield from _stray_weights(message.links, range(count))
    # A list's repeated bids come before its own.
    first, second = message.repeated[0], sum(message.repeated) + len(lists[0])
    bids = dict(enumerate(lists[0], first)) | dict(enumerate(lists[1], second))
    units: dict[int, Measure] = {key: bid.unit for key, bid in bids.items()}
    for bid in bids.values():
        for cause in (*faults_in_terms(bid, ("mw", "mvar")), *faults_in_backing(bid, units, count)):
            yield f'the bid "{bid.name}" {cause}'


def _faults_in_offers(message: ForwardedBids | GridAndBids) -> Iterator[str]:
    if len(ids := {offer.id for offer in message.offers}) < len(message.offers):
        yield "each offer needs an id of its own"
    yield from _stray_weights(message.links, ids)
    units: dict[int, Measure] = {offer.id: offer.unit for offer in message.offers}
    with_grid = isinstance(message, GridAndBids)
    for offer in message.offers:
        causes = faults_in_terms(offer, ("mw", "mvar", "tap") if with_grid else ("mw", "other"))
        for cause in (*causes, *faults_in_backing(offer, units, 0)):
            yield f"the offer {offer.id} {cause}"
    if with_grid:
        grid, places = message.grid, list(zip(message.offers, message.buses, strict=False))
        known = {"mw": (buses := {bus.name for bus in grid.buses})}
        known |= {"mvar": buses, "tap": {*changers(grid.lines)}} if grid.physics.voltages else {}
        placed = all(bus in known.get(offer.unit, ()) for offer, bus in places)
        if len(message.buses) != len(message.offers) or not placed:
            yield "buses needs a bus of the grid for each offer"
        elif not any(faults_in_controls(grid)):
            yield from faults_in_tap_offers(grid, [own for own in places if own[0].unit == "tap"])


def _stray_weights(links: Sequence[EnergyLink], keys: Collection[int]) -> Iterator[str]:
    for link in links:
        if not all(key in keys for key in link.weights):
            yield f'the link "{link.name}" weighs a bid that is not among the {len(keys)}'


def _faults_in_curve(points: Sequence[Point]) -> Iterator[str]:
    if not points or any(a[0] >= b[0] for a, b in pairwise(points)):
        yield "a curve needs at least one point, and flows that rise"
        return
    for a, (flow, cost), b in zip(points, points[1:], points[2:], strict=False):
        chord = a[1] + (b[1] - a[1]) * (flow - a[0]) / (b[0] - a[0])
        if cost - chord > _BULGE + _BULGE_SHARE * abs(cost):
            yield f"the curve is not convex at a flow of {flow:g} MW"


def _steep_parts(points: Sequence[Point]) -> Iterator[str]:
    """A slope is a price."""
    for (flow, cost), (next_flow, next_cost) in pairwise(points):
        if abs(next_cost - cost) * (1 - _BULGE_SHARE) > MAX_MAGNITUDE * abs(next_flow - flow):
            yield f"the slope from a flow of {flow:g} MW is beyond the limit of ±{MAX_MAGNITUDE:g}"


def _faults_in_grid(grid: Grid) -> Iterator[str]:
    if not 0 < len(grid.buses) == len(names := {bus.name for bus in grid.buses}) <= MAX_BUSES:
        yield f"a grid needs from 1 to {MAX_BUSES:,} buses, each with a name of its own"
        return
    if not (grid.base_mva > 0 and 0 < grid.power_factor <= 1):
        yield "a grid needs a base_mva above 0, and a power_factor above 0 and at most 1"
    if grid.physics.phases != bool(grid.feeder):
        yield 'a grid has a feeder if its model is "opendss", and only then'
    for bus in grid.buses:
        if bus.v_min_pu > bus.v_max_pu:
            yield f'the bus "{bus.name}" has v_min_pu above v_max_pu'
        if bus.v_set_pu is not None and (cause := odd_set_point("v_set_pu", bus.v_set_pu)):
            yield f'at the bus "{bus.name}", {cause}'
    for line in grid.lines:
        which, low, high = f"{line.from_bus}-{line.to_bus}", line.min_angle_deg, line.max_angle_deg
        if len(names.intersection((line.from_bus, line.to_bus))) < 2:
            yield f"the line {which} must join two buses of the grid"
            return
        if line.ratio <= 0:
            yield f"the line {which} needs a ratio above 0"
        if low is not None and high is not None and low > high:
            yield f"the line {which} has min_angle_deg above max_angle_deg"
    yield from faults_in_controls(grid)
    if grid.security == "n-1":
        # Imported here so that the broker waits for SciPy only if it must.
        from ..market.formulations.linear.outages import pair_count

        if (count := pair_count(grid)) > MAX_OUTAGE_PAIRS:
            pairs = f"{count:,} pairs of an outage and a limit"
            yield f"N-1 would have to check {pairs}, and takes at most {MAX_OUTAGE_PAIRS:,}"


def faults_in_report(report: Report, name: str, system: System, start: Start) -> Iterator[str]:
    piece = start.periods(system.periods)
    yield from beyond_limits(report, MAX_PRODUCT)
    for refused in report.refused_bids:
        if refused.fsp not in system.named("fsp"):
            yield f'refused_bids names "{refused.fsp:.64}", which is no FSP'
    if report.ending in ("bad_input", "unsupported", "infeasible", "crashed"):
        if not (report.error or report.refused_bids):
            yield f"the ending {report.ending} needs an error"
    elif report.ending == "finished" and sorted(report.periods) != list(piece):
        yield f"periods needs an entry for each of {piece.start} to {piece.stop - 1}, and no other"
    for own in report.periods.values():
        if start.stage != "samples":
            yield from _faults_in_period(own, name, system)
        elif system.agents[name].is_operator and len(own.unsafe_draws) != (start.samples + 7) // 8:
            yield f"unsafe_draws needs a bit for each of {start.samples:,} draws"
        if not all(0 < limit.draws <= start.samples for limit in own.broken_limits):
            yield f"a broken limit needs from 1 to {start.samples:,} draws"


def _faults_in_period(report: PeriodReport, name: str, system: System) -> Iterator[str]:
    if len(report.flows_mw) != (count := len(system.interfaces_of(name))):
        yield f"flows_mw needs {count} numbers, one for each interface of {name}"
    for child in system.children(name):
        if len(report.planned_mw.get(child, ())) != len(system.interfaces_of(child)):
            yield f"planned_mw needs a number for each interface of {child}"
    for operator in (*report.awards, *report.rejected):
        if system.agents[name].role != "fsp" or operator not in system.operators:
            yield "awards and rejected are for an FSP to report, by operator"
    yield from faults_in_settings(report, system.agents[name].is_operator)
    for award in (award for awards in report.awards.values() for award in awards):
        yield from _faults_in_record(award)
    if report.power_flow_rounds < 0 or (report.power_flow_rounds and name != system.tso):
        yield "power_flow_rounds is for the TSO to report, and at least 0"
    if report.activation_cost and not system.agents[name].is_operator:
        yield "activation_cost is for an operator to report"
