"""What another program may get wrong of taps and reactive power."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise

from ..market.bids.bid import Bid, Measure, Offer
from ..market.grids.controls import changers
from ..market.grids.grid import Grid, Line
from ..protocols.report import PeriodReport

_MOST_POSITIONS = 1000
_ROUNDING = 1e-6


def faults_in_terms(bid: Bid | Offer, units: tuple[Measure, ...]) -> Iterator[str]:
    """Each is to follow the bid's name."""
    if bid.unit not in units:
        yield f"needs the unit {' or '.join(units)}"
    if (bid.firm is not None or bid.backing) and bid.unit not in ("mvar", "other"):
        yield "has firm or backing, which only reactive power has"
    if bid.backing and (bid.firm is None or len(dict(bid.backing)) < len(bid.backing)):
        yield "has backing, which needs firm, and each key once"
    if (bid.stops or bid.changer) and bid.unit not in ("tap", "other"):
        yield "has stops or a changer, which only a tap has"
    rising = all(b - a > _ROUNDING**2 for a, b in pairwise((0.0, *bid.stops)))
    if bool(bid.stops) != bool(bid.changer) or not rising or len(bid.stops) > _MOST_POSITIONS:
        yield f"needs both a changer and up to {_MOST_POSITIONS:,} stops that rise from above 0"
    if bid.stops and bid.stops[-1] > bid.volume_mw * (1 + _ROUNDING):
        yield "has stops beyond its volume"


def faults_in_backing(bid: Bid | Offer, units: Mapping[int, Measure], count: int) -> Iterator[str]:
    """`units` are by key. Keys below `count` are those of bids that cannot be seen here."""
    for key, _ in bid.backing:
        if units.get(key, "mw" if 0 <= key < count else None) != "mw":
            yield f"is backed by {key}, which is no active bid of this message"


def faults_in_tap_offers(grid: Grid, placed: list[tuple[Offer, str]]) -> Iterator[str]:
    """The grid must be sound, and each offer at one of its changers."""
    for (name, way), count in Counter((name, o.direction) for o, name in placed).items():
        if count > 1:
            yield f"the tap {name} has {count} {way} offers, and may have one"
    for offer, name in placed:
        tap = changers(grid.lines)[name]
        if offer.volume_mw > tap.low**-2 - tap.high**-2 + _ROUNDING:
            yield f"the offer {offer.id} moves the tap {name} by more than its range"


def faults_in_controls(grid: Grid) -> Iterator[str]:
    if _crossed(grid.min_mvar, grid.max_mvar):
        yield "a grid has min_mvar above max_mvar"
    for bus in (bus for bus in grid.buses if _crossed(bus.q_min_mvar, bus.q_max_mvar)):
        yield f'the bus "{bus.name}" has q_min_mvar above q_max_mvar'
    for line in grid.lines:
        if cause := _odd_changer(line):
            yield f"the line {line.from_bus}-{line.to_bus} {cause}"


def _crossed(low: float | None, high: float | None) -> bool:
    return low is not None and high is not None and low > high


def _odd_changer(line: Line) -> str:
    if not line.has_changer:
        return "" if line.ratio_step is None else "has a ratio_step, but no range"
    low, high = (line.ratio if end is None else end for end in (line.ratio_min, line.ratio_max))
    # A table's range is at most half and twice a ratio that may since have moved.
    if not (low > _ROUNDING and low - _ROUNDING <= line.ratio <= high + _ROUNDING <= 4.001 * low):
        return "needs 0 < ratio_min <= ratio <= ratio_max <= 4 × ratio_min"
    if (step := line.ratio_step) is not None and not (0 < step * _MOST_POSITIONS >= high - low):
        return f"needs a ratio_step above 0, with at most {_MOST_POSITIONS:,} positions"
    return ""


def faults_in_settings(report: PeriodReport, is_operator: bool) -> Iterator[str]:
    for own in (report, *([report.repair] if report.repair else ())):
        if (own.taps or own.own_mvar) and not is_operator:
            yield "taps and own_mvar are for an operator to report"
        if own.own_mvar < 0 or any(ratio <= 0 for ratio in own.taps.values()):
            yield "own_mvar must be at least 0, and each ratio in taps above 0"
    if (report.rounding or 0.0) < 0:
        yield "rounding must be at least 0"
