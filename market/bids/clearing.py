"""What one operator's market has decided for one period."""

from dataclasses import dataclass, field

from ..ports import Axes


@dataclass(frozen=True)
class Clearing:
    cost: float
    """Of its own bids, per hour."""
    activations: dict[int, float]
    nodal_prices: dict[str, float]
    above: Axes = ()
    """At a DSO's own port."""
    objective: float = 0.0
    rounding: float = 0.0
    """What it costs above the curve that was told, as taps move in steps. It is infinite if
    the curve had to leave flows out."""
    offers_cost: float = 0.0
    non_served_mw: dict[str, dict[str, float]] = field(default_factory=dict)
    """By operator, and then by bus."""
    held_pu: dict[str, float] = field(default_factory=dict)
    """The voltages of the buses that a TSO steers."""
    angle_prices: dict[tuple[str, str], float] = field(default_factory=dict)
    """By two of its buses at a port: what the angle between them costs beyond that port."""
    flow_price: float | None = None
    """What the flow above is worth to the parent, if the market was told."""
    is_flow_held: bool = False
    # The rest are by DSO below.
    ports: dict[str, Axes] = field(default_factory=dict)
    """The `joint_axes`, where the grids are solved together."""
    flows_mw: dict[str, float] = field(default_factory=dict)
    substation_flows_mw: dict[str, tuple[float, ...]] = field(default_factory=dict)
    splits: dict[str, Axes] = field(default_factory=dict)
    """The axes after the flow, where the market has them."""
    interface_prices: dict[str, float] = field(default_factory=dict)
    offer_activations: dict[str, dict[int, float]] = field(default_factory=dict)
    offer_prices: dict[str, float] = field(default_factory=dict)
    """At the DSO's end of its interface, if it forwarded bids."""
    row_prices: dict[str, tuple[float, ...]] = field(default_factory=dict)
    disclosed_nodal_prices: dict[str, dict[str, float]] = field(default_factory=dict)
    choices: dict[str, int] = field(default_factory=dict)

    @property
    def flow_mw(self) -> float:
        return self.above[0]

    @property
    def own_cost(self) -> float:
        return self.cost

    def at(self, dso: str) -> Axes:
        """At the port to a DSO below."""
        return self.flows_mw[dso], *self.splits[dso]
