"""A linear grid's limits as anonymous rows over its bids, with no bus, line or load."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Vector
from ..bids.bid import Bid, sign
from ..grids.controls import moved
from ..grids.grid import Grid
from ..grids.limits import SAFETY_TOLERANCE
from ..grids.violations import UnmendableError
from ..record import Record
from ..system import Interface
from .linear.controls import SIDES, side_of
from .linear.powerflow import PowerFlow
from .linear.responses import responses

_DIGITS, NOISE = 12, 1e-11
_MOST_ENTRIES = 2_000_000


class LimitRow(Record, frozen=True, omit_defaults=True):
    """The sum of use × MW may not exceed the room. The largest use is ±1, which hides its unit."""

    uses: dict[int, float]
    """By the offer's id."""
    room: float
    splits: tuple[float, ...] = ()
    """The uses of the flows at each substation but the first, if any has one."""


class Transfers(NamedTuple):
    """Flows that enter a grid at one bus and leave it at another, between substations."""

    changes: Vector
    """Limits by transfers."""
    mw: Vector
    """Of each: at present, per unit of each bid, and per MW at each further substation."""
    splits_mw: Vector
    """The same for those substations, without the last columns."""
    strays_mw: Vector
    """By so much they may differ from that."""


@dataclass(frozen=True)
class OwnRow:
    row: LimitRow
    factors: Mapping[int, float]
    """By limit: from its quantity to the row's."""


def linear_flow(grid: Grid, interface: Interface) -> PowerFlow:
    return PowerFlow(grid, interface)


def as_row(keys: Indices, uses: Vector, room: float) -> LimitRow:
    """The uses of these bids come first, and then those of any further substations."""
    own, splits = np.split(np.where(abs(uses) < NOISE, 0.0, uses.round(_DIGITS)), [keys.size])
    used = dict(zip(keys[own != 0].tolist(), own[own != 0].tolist(), strict=True))
    return LimitRow(used, room, tuple(splits.tolist()) if splits.any() else ())


def binding_rows(
    flow: PowerFlow, bids: Mapping[int, Bid], interface: bool, transfers: Transfers
) -> list[OwnRow]:
    """One for each side of a limit that these bids could break, or that is broken."""
    if any(bid.unit in ("mvar", "tap") for bid in bids.values()):
        return _rows_with_controls(flow, bids, interface)
    own, keys, count = responses(flow), np.array(list(bids), int), len(bids)
    buses = np.array([flow.bus_index[bid.bus] for bid in bids.values()], np.intp)
    ways = np.array([sign(bid.direction) * (bid.unit == "mw") for bid in bids.values()])
    volumes = np.array([bid.volume_mw for bid in bids.values()])
    changes, mw, splits_mw, strays_mw = transfers
    state, by_splits = flow.state + changes @ mw[:, 0], mw[:, 1 + count :]
    moves = np.c_[0 * mw[:, 0], mw[:, 1 : 1 + count]] + by_splits @ splits_mw
    middle = own.change(buses, ways * volumes / 2) + changes @ (moves @ np.r_[1, volumes / 2])
    swing = own.swing(buses, abs(ways) * volumes / 2)
    swing += abs(changes) @ (abs(moves[:, 1:]) @ volumes / 2 + abs(by_splits) @ strays_mw)
    rooms = np.array([flow.high - state, state - flow.low])
    at_risk = np.array([swing + middle, swing - middle]) > rooms
    at_risk[:, -1] &= interface
    found, (lower, limits) = [], at_risk.nonzero()
    for start in range(0, limits.size, size := _MOST_ENTRIES // (count + 1) + 1):
        some = slice(start, start + size)
        block = changes[limits[some]] @ mw[:, 1:]
        block[abs(block) < NOISE] = 0.0
        block[:, :count] += own.block(limits[some], buses) * ways if count else 0.0
        for is_lower, limit, change in zip(lower[some], limits[some], block, strict=True):
            largest, room = float(abs(change).max(initial=0.0)), rooms[is_lower, limit]
            if largest <= NOISE * bool(changes.size):
                change, largest, room = 0 * change, 1.0, room + SAFETY_TOLERANCE
            factor = (1.0 - 2.0 * is_lower) / largest
            uses, room = (factor * change).round(_DIGITS), room / largest
            moved = np.r_[0.0, uses[:count]] + uses[count:] @ splits_mw
            if moved[0] + moved[1:].clip(min=0) @ volumes + abs(uses[count:]) @ strays_mw > room:
                found.append(OwnRow(as_row(keys, uses, float(room)), {int(limit): float(factor)}))
    return found


def check_rows(
    name: str,
    flow: PowerFlow,
    rows: Iterable[OwnRow],
    bids: Mapping[int, Bid],
    transfers: Transfers,
) -> None:
    """Raises `InfeasibleError` for one that no bids keep, whatever the substations carry."""
    volumes, (*_, splits_mw, strays_mw) = np.array([b.volume_mw for b in bids.values()]), transfers
    for own in rows:
        row, splits = own.row, np.array(own.row.splits or 0 * strays_mw)
        moved = (
            np.array([-row.room, *(row.uses.get(key, 0.0) for key in bids)]) + splits @ splits_mw
        )
        excess = moved[0] + moved[1:].clip(max=0) @ volumes - abs(splits) @ strays_mw
        ((place, factor),) = own.factors.items()
        limit = flow.limits[place]
        value = (limit.high if factor > 0 else limit.low) + excess / factor
        if excess > 0 and (broken := limit.violation(name, value, SAFETY_TOLERANCE)):
            cause = broken.describe("stays")
            raise UnmendableError(
                f"in {name}, {cause} with every useful bid active", [("", broken)]
            )


def _rows_with_controls(flow: PowerFlow, bids: Mapping[int, Bid], interface: bool) -> list[OwnRow]:
    """Any tap among the bids must have the root on its own side, where its effect is linear."""
    state, count, keys = flow.state, len(flow.grid.lines), np.array(list(bids), int)
    changes = np.array([sign(bid.direction) * _response(flow, bid) for bid in bids.values()]).T
    volumes = np.array([bid.volume_mw for bid in bids.values()])
    free_mvar = any(bid.unit == "mvar" for bid in bids.values())
    stated = [(limit.low, limit.high) for limit in flow.limits]
    bounds = stated if free_mvar else list(zip(flow.low.tolist(), flow.high.tolist(), strict=True))
    sides = [
        ({i: way}, way * bound)
        for i, own in enumerate(bounds if interface else bounds[:-1])
        for way, bound in zip((-1.0, 1.0), own, strict=True)
        if math.isfinite(bound)
    ]
    for i, line in enumerate(flow.grid.lines if free_mvar else ()):
        farthest = abs(state[[i, count + i]]) + abs(changes[[i, count + i]]) @ volumes
        if line.limit_mva is not None and math.hypot(*farthest) > 0.999 * line.limit_mva:
            sides += [({i: p, count + i: q}, line.limit_mva) for p, q in map(side_of, range(SIDES))]
    found = []
    for weights, bound in sides:
        change = np.array(list(weights.values())) @ changes[list(weights)]
        room = bound - math.fsum(weight * state[i] for i, weight in weights.items())
        if change.clip(min=0) @ volumes > room and (size := float(abs(change).max())) > 1e-11:
            factors = {i: weight / size for i, weight in weights.items()}
            found.append(OwnRow(as_row(keys, change / size, room / size), factors))
    return found


def _response(flow: PowerFlow, bid: Bid) -> Vector:
    """Of the state, to a unit upward."""
    if bid.unit == "mw":
        return flow.response(bid.bus)
    if bid.unit == "mvar":
        mvar = np.eye(1, len(flow.bus_index), flow.bus_index[bid.bus])[0]
        return flow.change(0 * mvar, mvar)
    if bid.unit == "other":
        return 0 * flow.state
    gain = sign(bid.direction) * bid.volume_mw
    tapped = PowerFlow(moved(flow.grid, {"tap": {bid.bus: gain}}), root=flow.root)
    return (tapped.state - flow.state) / gain


def tightest(rows: Sequence[LimitRow]) -> list[int]:
    """The places of the rows that no like one outdoes, in an order that tells nothing of a grid."""
    best: dict[tuple[tuple[tuple[int, float], ...], tuple[float, ...]], int] = {}
    for place in sorted(range(len(rows)), key=lambda place: rows[place].room):
        best.setdefault((tuple(sorted(rows[place].uses.items())), rows[place].splits), place)
    return [best[uses] for uses in sorted(best)]


def nodal_prices(
    flow: PowerFlow, start: Vector, duals: Iterable[tuple[OwnRow, float]], mvar_per_mw: float = 0.0
) -> dict[str, float]:
    """With each row's price added, for load with so much reactive power."""
    prices = start.copy()
    for own, dual in (pair for pair in duals if pair[1]):
        for limit, factor in own.factors.items():
            is_interface = limit == len(flow.limits) - 1
            per_mw, per_mvar = (-1.0, 0.0) if is_interface else flow.sensitivity(limit)
            prices += dual * factor * (per_mw + mvar_per_mw * per_mvar)
    return dict(zip(flow.bus_index, (prices + 0.0).tolist(), strict=True))
