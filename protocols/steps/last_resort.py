"""In real time, an imbalance that no bid can cover falls to the TSO's reference bus.

For the market it is a very dear bid of the TSO's own, which nobody pays in the end.
"""

from collections.abc import Sequence

from ...market.bids.bid import DIRECTIONS, Bid, sign
from ..roles.downward import Downward
from ..roles.operator import Operator, Side

# In €/MWh, unless that is less than so many times its dearest bid's.
_PRICE, _TIMES = 1e4, 10.0


def last_resort(operator: Operator, bids: Sequence[Bid]) -> list[Bid]:
    if not operator.seat.last_resort or operator.above.substations:
        return []
    grid, price = operator.scheduled_grid, max([_PRICE, *(_TIMES * abs(b.price) for b in bids)])
    flows_mw = (
        max(at.max_mw, -at.min_mw) for at in operator.system.interfaces_below(operator.name)
    )
    most_mw, bus = 2 * (abs(grid.net_load_mw) + sum(flows_mw)) + 1, grid.slack or grid.buses[0].name
    return [Bid(f"imbalance-{way}", bus, way, most_mw, sign(way) * price) for way in DIRECTIONS]


def leave_imbalance(side: Side) -> None:
    if side.seat.last_resort and isinstance(side, Downward):
        own = {k: e for k, e in enumerate(side.book.entries) if e.fsp == side.name and e.bid.price}
        side.uncovered_mw += sum(sign(e.bid.direction) * e.activated_mw for e in own.values())
        side.book.release(own, layer=2)
