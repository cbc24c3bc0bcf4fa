"""A factor on some of a scenario's volumes, prices, demand or limits, for a sensitivity study."""

from collections.abc import Iterable
from typing import Literal, get_args

from msgspec.structs import replace

from .bids.bid import Bid, Direction
from .record import Record
from .system import System

Setting = Literal["ratio", "v_set_pu", "v_min_pu", "v_max_pu"]
Quantity = Literal["volume", "price", "demand", "minimum", "capacity", "limit", "circuits", Setting]
GRID_SETTINGS: tuple[Setting, ...] = get_args(Setting)
"""These are no scales: the value replaces that of the column with the same name."""
OF_GRIDS = ("demand", "limit", "circuits", *GRID_SETTINGS)
"""An operator applies these, and an FSP the others."""


class Factor(Record, frozen=True, omit_defaults=True):
    """`minimum` is no scale: it gives each bid that share of its volume as its `min_mw`.

    `capacity` is `volume`, except that a plant itself grows, and with it its schedule.
    `limit` scales the ratings of lines. `ratio` sets each tap changer, or the `line`.
    `v_set_pu` sets the substation's voltage, and `v_min_pu` and `v_max_pu` all other buses' limits.
    `circuits` adds that many circuits beside the `line`.
    """

    on: Quantity
    value: float
    operator: str | None = None
    """An operator's name, or the role `tso` or `dso`. By default, all."""
    direction: Direction | None = None
    above_mw: float = 0.0
    """Only bids with more volume than this."""
    kind: str | None = None
    """Only assets of this kind, and no plain bids."""
    line: str | None = None
    """Only the line of this name, or those between two buses, as FROM-TO."""

    @property
    def takes_mvar(self) -> bool:
        """A direction or a size selects among active bids alone."""
        return not (self.direction or self.above_mw)

    def concerns(self, operator: str, system: System) -> bool:
        agent = system.agents[operator]
        needs_voltages = self.on in GRID_SETTINGS and self.line is None
        selected = self.operator in (None, operator, agent.role)
        return selected and (agent.physics.voltages or not needs_voltages)


def scaled(bid: Bid, factors: Iterable[Factor]) -> Bid:
    """`factors` are those that concern the bid's operator."""
    for factor in factors:
        if factor.kind or factor.direction not in (None, bid.direction):
            continue
        if bid.volume_mw > factor.above_mw and (bid.unit == "mw" or factor.takes_mvar):
            by = factor.value
            if factor.on in ("volume", "capacity"):
                bid = replace(bid, volume_mw=by * bid.volume_mw, min_mw=by * bid.min_mw)
            elif factor.on == "price":
                bid = replace(bid, price=by * bid.price)
            elif factor.on == "minimum":
                bid = replace(bid, min_mw=by * bid.volume_mw)
    return bid
