"""An operator and its FSP's holdings, from a network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....market.errors import InputError
from ....market.grids.grid import Grid
from ....market.system import GridModel, Interface, Ratings, Security
from ...tables.size_caps import MAX_MAGNITUDE
from ..controls import adopt_controls, close_open_ranges, make_up_ranges, supply_limits
from ..conversion import warn_of_voltage_control
from ..labels import Labels, labels_of
from ..network import BASE_MVA, Device, Network, Offer, Reference, Series
from ..opendss.circuit import Circuit
from ..origin import GridOrigin
from ..topology import use_dc_reactances
from .flexibility import PLAUSIBLE_MW, Flexibility, Holdings
from .origins import grid_origin
from .prices import Prices
from .schedule import Schedule, injection_mw, schedule_of

_UNLIMITED = Offer(-math.inf, math.inf)


@dataclass
class Operator:
    name: str
    source: str
    """Empty for a TSO that is made up."""
    model: GridModel
    schedule: Schedule
    holdings: Holdings
    net_load_mw: Series
    left_out: Sequence[str] = ()
    interfaces: list[Interface] = field(default_factory=list)
    supplies: list[Offer] = field(default_factory=list)
    """The ranges and costs that the source gives the supply at a DSO's roots."""
    swing_mw: float = 0.0
    """More than a DSO can draw or feed back."""
    security: Security = "none"
    ratings: Ratings = "current"
    below_mw: Series | float = 0.0
    """The net load of all the DSOs below a DSO."""
    roots_pu: list[float] = field(default_factory=list)
    """The voltages that the source gives a DSO's roots."""
    origin: GridOrigin | None = None
    labels: Labels | None = None
    circuit: Circuit | None = None

    @property
    def size(self) -> tuple[int, int]:
        """How many buses and lines it has."""
        if self.circuit:
            return self.circuit.buses, self.circuit.branches
        return len(self.schedule.grid.buses), len(self.schedule.grid.lines)

    @property
    def flow_mw(self) -> Series:
        """Into a DSO, without losses."""
        return self.net_load_mw + self.below_mw

    @property
    def fsp(self) -> str:
        """Its name, or nothing if it would hold nothing."""
        return f"{self.name}-fsp" if self.holdings.assets or self.holdings.bids else ""


@dataclass(frozen=True)
class Terms:
    weights_h: Series
    """The hours that each period stands for."""
    prices: Prices
    flexible_share: float
    controls: bool
    whole: Network | None = None
    """The source that the operator's grid is of."""

    @property
    def size(self) -> int:
        return len(self.weights_h)


@dataclass(frozen=True)
class Place:
    """Where a DSO hangs."""

    buses: Mapping[str, str]
    """For each of its roots, the bus above."""
    parent: str = ""
    shared_voltage: bool = False


def distribution(
    name: str,
    island: Network,
    model: GridModel,
    place: Place,
    terms: Terms,
    children: Sequence[Operator] = (),
) -> Operator:
    roots_pu = {reference.bus: reference.voltage_pu for reference in reversed(island.references)}
    if model != "dc" and not island.circuit:
        if terms.controls:
            adopt_controls(island)
        warn_of_voltage_control(island, roots_pu)
    if place.shared_voltage:
        _release_roots(island)
    dso = _operator(name, island, model, terms, _swing_mw(island, terms.size), curtail=True)
    dso.roots_pu = [roots_pu[bus] for bus in island.reference_buses]
    dso.below_mw = sum(child.flow_mw for child in children)
    below_mw = sum(child.swing_mw for child in children)
    dso.swing_mw = min(_swing_mw(island, terms.size) + below_mw, MAX_MAGNITUDE)
    dso.supplies = [reference.supply.offer or _UNLIMITED for reference in island.references]
    for bus in island.reference_buses:
        references = [reference for reference in island.references if reference.bus == bus]
        low, high = _limits(references, island.label)
        wide = round_up(max(dso.swing_mw, _through_mw(island, bus)))
        if max(-low, high) > MAX_MAGNITUDE:
            dso.holdings.made_up_ranges.append(f"the interface at bus {bus}")
        low = min(-wide, high) if low < -MAX_MAGNITUDE else low
        high = max(wide, low) if high > MAX_MAGNITUDE else high
        v_pu = island.nodes[bus].v_set_pu
        upper = place.buses[bus]
        least, most = supply_limits(island, bus)
        dso.interfaces.append(
            Interface(
                name,
                upper,
                bus,
                low,
                high,
                v_pu=v_pu,
                parent=place.parent,
                min_mvar=least,
                max_mvar=most,
                shared_voltage=place.shared_voltage,
            )
        )
    low, high = (sum(getattr(i, end) for i in dso.interfaces) for end in ("min_mw", "max_mw"))
    outside = [f"{mw:g} MW" for mw in dso.flow_mw.tolist() if not low <= mw <= high]
    island.note(f"the scheduled flow is outside the source's {low:g} to {high:g} MW", outside)
    return dso


def _release_roots(island: Network) -> None:
    """They follow the grid above. A feeder's file says by two equal limits that one is held."""
    island.references = [replace(reference, holds=False) for reference in island.references]
    pinned = []
    for bus in island.reference_buses:
        (node := island.nodes[bus]).v_set_pu = None
        if node.v_min_pu == node.v_max_pu:
            pinned.append(f"bus {bus} ({node.v_min_pu:g})")
            node.v_min_pu, node.v_max_pu = 0.0, 2.0
    island.note("substations share the voltage above, and lose their two equal limits", pinned)


def transmission(
    network: Network,
    model: GridModel,
    dsos: Sequence[Operator],
    terms: Terms,
    fed: Sequence[Operator] = (),
) -> Operator:
    """The DSOs that are `fed` come from the same source, whose schedule counts on them."""
    supplies = [reference.supply for reference in network.references]
    for supply in supplies:
        supply.offer = supply.offer or (None if supply.kind == "link" else _UNLIMITED)
    network.devices += supplies
    if external := [r.supply for r in network.references if not r.scheduled]:
        load_mw = sum((dso.net_load_mw for dso in fed), np.zeros(terms.size))
        own_mw = injection_mw(network.devices, network.profiles, terms.size)
        share_mw = (load_mw - own_mw) / len(external)
        for supply in external:
            supply.mw = float(share_mw[0])
            if np.ptp(share_mw):
                supply.mw, supply.profile = 1.0, "balance"
                network.profiles["balance"] = share_mw
        network.note(
            "external grids are scheduled to balance the transmission grid's own injections"
            + ", with those of the DSOs in the same source" * bool(fed),
            [supply.name for supply in external],
        )
    # A case with costs is an optimal power flow, and says itself what may move.
    priced = any(device.offer and device.offer.cost for device in network.devices)
    reach_mw = _swing_mw(network, terms.size) + sum(dso.swing_mw for dso in dsos)
    # A model of dispatch alone has no reactive ranges to go by.
    is_complete = priced and not network.is_market
    opened = _hold_voltages(network, terms.controls, is_complete, reach_mw) if model == "ac" else []
    tso = _operator("tso", network, model, terms, reach_mw, not priced, not is_complete)
    tso.holdings.made_up_ranges += [f"the Mvar of {name}" for name in opened]
    return tso


def _hold_voltages(network: Network, controls: bool, is_opf: bool, reach_mw: float) -> list[str]:
    """In an ac TSO's grid, a slack is a plant like any other. Returns those that get a range."""
    plants = [device for device in network.devices if device.holds_voltage]
    for i, reference in enumerate(network.references):
        # An optimal power flow gets nothing from a reference bus that has no generator.
        is_bare = reference.supply.kind == "link" and not reference.supply.offer and bool(plants)
        network.references[i] = replace(reference, holds=not is_bare)
        if not is_bare:
            reference.supply.holds_voltage = True
            network.nodes[reference.bus].v_set_pu = reference.voltage_pu
    external = [reference for reference in network.references if not reference.scheduled]
    if len({reference.bus for reference in external}) > 1:
        network.leave_out(
            "external grids hold their voltages but not their angles, as the market sets their MW",
            [reference.supply.name for reference in external],
        )
    opened = []
    if controls:
        plants = [device for device in plants if is_opf and device.kind != "link"]
        opened = close_open_ranges(plants, round_up(reach_mw))
        adopt_controls(network)
    for reference in external:
        if reference.is_stiff and (node := network.nodes[reference.bus]).mvar_range:
            node.v_min_pu = node.v_max_pu = reference.voltage_pu
    ranged = {bus for bus, node in network.nodes.items() if node.mvar_range}
    warn_of_voltage_control(network, ranged | {reference.bus for reference in external})
    return opened


def round_up(mw: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(max(mw, 1e-3)))
    return next(v for digit in (1, 2, 5, 10) if (v := float(f"{digit}e{power}")) >= mw)


def _operator(
    name: str,
    network: Network,
    model: GridModel,
    terms: Terms,
    reach_mw: float,
    curtail: bool,
    make_up_mvar: bool = True,
) -> Operator:
    if model == "dc":
        use_dc_reactances(network)
    elif model == "ac" and network.snapshots:
        _shunts_as_admittances(network)
    flexibility = Flexibility(network, terms.prices, round_up(reach_mw), terms.weights_h)
    flexibility.sort(curtail, terms.flexible_share)
    if name == "tso" and network.simbench and not network.snapshots:
        flexibility.add_headroom()
    if make_up_mvar:
        flexibility.holdings.made_up_mvar = make_up_ranges(network, flexibility.fixed)
    if circuit := network.circuit:
        schedule = Schedule(Grid((), ()), profiles=circuit.forecasts, doubts=circuit.doubts)
    else:
        schedule = schedule_of(network, flexibility.fixed, terms.size)
    net_load_mw = -injection_mw(network.devices, network.profiles, terms.size)
    holdings = flexibility.holdings
    made = Operator(name, network.label, model, schedule, holdings, net_load_mw, network.left_out)
    made.circuit = circuit
    made.labels = labels_of(network, schedule.grid)
    if terms.whole:
        made.origin = grid_origin(terms.whole, network, flexibility.fixed, schedule)
    if model == "ac" and any(line.is_rated for line in schedule.grid.lines):
        made.ratings = network.ratings
    return made


def _shunts_as_admittances(network: Network) -> None:
    """As a part of its bus's load, a shunt's constant impedance would follow the load's profile."""
    for device in network.devices:
        if device.kind == "shunt":
            network.nodes[device.bus].shunt_pu -= device.mw / BASE_MVA
    network.devices = [device for device in network.devices if device.kind != "shunt"]


def _swing_mw(network: Network, size: int) -> float:
    """All that draws, or all that feeds, at its most, and half as much again for losses."""
    drawing: list[Device] = []
    feeding: list[Device] = []
    for device in network.devices:
        if store := device.store:
            ends = [-store.charge_mw, store.discharge_mw]
        elif offer := device.offer:
            ends = [mw for mw in (offer.min_mw, offer.max_mw) if abs(mw) < PLAUSIBLE_MW]
        else:
            ends = []
        for part in (device, *(replace(device, mw=mw, profile="") for mw in ends)):
            if not (store and part is device):
                (feeding if part.mw > 0 else drawing).append(part)
    peak_mw = max(
        float(np.abs(injection_mw(side, network.profiles, size)).max())
        for side in (drawing, feeding)
    )
    idle_pu = sum(abs(node.shunt_pu.real) for node in network.nodes.values())
    idle_pu += sum(abs(branch.y_pu.real) for branch in network.branches)
    peak_mw += network.circuit.most_mw if network.circuit else 0.0
    swing_mw = 1.5 * (peak_mw + idle_pu * BASE_MVA)
    return swing_mw if swing_mw < MAX_MAGNITUDE else MAX_MAGNITUDE


def _through_mw(island: Network, bus: str) -> float:
    """What may flow in at one substation and out at another, as far as ratings tell."""
    if len(island.reference_buses) == 1:
        return 0.0
    ratings = (b.limit_mva or 0.0 for b in island.branches if bus in (b.from_bus, b.to_bus))
    return sum(mva for mva in ratings if mva < PLAUSIBLE_MW)


def _limits(references: Sequence[Reference], label: str) -> tuple[float, float]:
    offers = [reference.supply.offer or _UNLIMITED for reference in references]
    for reference, offer in zip(references, offers, strict=True):
        if offer.least_mw or len({(own.min_mw, own.max_mw) for own in offer.by_period}) > 1:
            raise InputError(
                f"{label}: the slack {reference.supply.name} stands for the grid above, but has "
                "not one range in all periods, as an interface has; make a generator with such a "
                "range the slack, or give --role tso"
            )
    return sum(offer.min_mw for offer in offers), sum(offer.max_mw for offer in offers)
