"""After the market: which of an operator's limits were reached, and what each has cost.

It takes no message. A limit's price is that of the first market that it held back.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ...market.bids.links import linked_keys
from ...market.clearing.shadow_prices import Optimum, Price, shadow_prices
from ...market.formulations.catalogue import flow_of
from ...market.formulations.formulation import Flow
from ...market.formulations.reached import Bound, Reached, bound_of
from ...market.grids.grid import Grid
from ...market.grids.limits import (
    UNITS,
    Limit,
    Violation,
    angle_across,
    interface_limit,
    line_names,
    substation_limits,
    unbalance_limit,
)
from ...market.grids.terminals import GridValue, terminals_below, with_draws_at
from ...market.risk.narrowing import with_limits_of
from ..roles.downward import Downward
from ..roles.operator import Closed, Operator
from ..roles.upward import Upward

# Of a limit's size. Grids that are solved together agree only so well.
_NEAR, _NEAR_IF_JOINT = 1e-4, 1e-3
_UNITS = {str(kind): unit for kind, unit in UNITS.items() if kind != "balance"}
AnySide = Upward | Downward


class LimitPrice(NamedTuple):
    """For the operator's own table. The prices are those of a `Price`."""

    kind: str
    element: str
    outage: str
    from_bus: str
    to_bus: str
    bus: str
    limit: float
    unit: str
    price: float | None
    side: str
    shared_price: float | None


def close_market(side: AnySide) -> None:
    """Remember how its last market has left the grid, as what follows may change that."""
    operator = side.operator
    if not operator.nodal_prices or (layer := max(operator.nodal_prices)) in operator.closed:
        return
    if layer == 2 and isinstance(side, Upward):
        return  # That market saw the ports as the verdict will.
    prices = operator.nodal_prices[layer].values()
    is_free = (
        operator.scheduled_grid.physics.linear
        and max(prices) - min(prices) < 1e-9
        and abs(operator.flow_prices.get(layer, max(prices)) - max(prices)) < 1e-9
        and all(entry.bid.unit == "mw" for entry in operator.book.entries)
    )
    operator.closed[layer] = Closed(None if is_free else _planned(side), side.book.activated())


def _planned(side: AnySide) -> Flow:
    operator = side.operator
    if not (operator.clearing and operator.clearing.ports):
        return side.power_flow()
    grid = operator.own_grid()
    for dso, port in operator.below.items():
        grid = with_draws_at(grid, port.substations, operator.clearing.ports[dso])
    return flow_of(grid)


def limit_prices(side: AnySide, flow: Flow, violations: Iterable[Violation]) -> list[LimitPrice]:
    """From the `flow` and the `violations` of the verdict."""
    operator, found = side.operator, dict[Bound, Price | None]()
    if grid := operator.narrowed_grid:
        grid = replace(with_limits_of(flow.grid, grid), flow_margins=grid.flow_margins)
        flow = side.flow_with(grid, {}) if isinstance(side, Upward) else flow_of(grid)
    is_seen = False
    for layer in sorted(operator.nodal_prices) if _has_prices(operator) else ():
        state, activated = operator.closed.get(layer) or Closed(flow, side.book.activated())
        if state is None and side.book.activated() == activated and not operator.below:
            state = flow
        if state and (state.nears_a_limit(_share(side)) or _at_the_interface(side, state)):
            is_seen = is_seen or state is flow
            for bound, price in shadow_prices(_optimum(side, layer, state, activated)).items():
                if not ((earlier := found.get(bound)) and earlier.shared):
                    found[bound] = price
    others = [bound for bound, _ in _at_the_interface(side, flow)]
    if not is_seen and flow.nears_a_limit(_share(side)):
        others += _without_idle_outages(Reached(flow, _share(side)).bounds, found)
    found |= dict(_interfaces_below(operator))
    listed = {bound[:-1] for bound in found}
    for bound in (*others, *(_broken(own) for own in violations if own.kind in _UNITS)):
        if bound[:-1] not in listed:
            listed.add(bound[:-1])
            found[bound] = None
    places = _places(flow.grid, operator) if found else {}
    return [_row(bound, price, places) for bound, price in found.items()]


def _share(side: AnySide) -> float:
    return _NEAR_IF_JOINT if side.system.is_joint else _NEAR


def _has_prices(operator: Operator) -> bool:
    """Under those two rules, no one market has made the cost as small as it could."""
    options = operator.options
    has_rules = options.counter_activation == "no" or options.procurement == "separate"
    is_ruled = has_rules and 2 in operator.nodal_prices
    return not (operator.is_mended or operator.is_held_unpriced or is_ruled)


def _optimum(side: AnySide, layer: int, flow: Flow, activated: dict[int, float]) -> Optimum:
    operator, book, above = side.operator, side.book, side.operator.above.substations
    bids = {
        key: e.bid if e.first_price is None else replace(e.bid, price=e.price_in(layer))
        for key, e in enumerate(book.entries)
        if layer in e.layers and not e.barred
    }
    traded_at = {at.parent_bus for port in operator.below.values() for at in port.substations}
    price, is_held = operator.flow_prices.get(layer), layer in operator.held_flows
    ports = {
        own: operator.angle_prices.get((own.place, own.other), None if above else 0.0)
        if own.kind == "angle"
        else None
        for own in _ports(operator, flow, price is not None or is_held)
    }
    if price is not None:
        # The parent's price is for MW alone, but here its Mvar follow the flow.
        is_unsure = is_held and isinstance(side, Upward) and side.under_dso
        is_unsure = is_unsure and flow.grid.mvar_per_mw and not side.system.is_joint
        price = None if is_unsure or (above[1:] and _at_the_interface(side, flow)) else price
        ports[GridValue("active", flow.root)] = price
    elif above and not is_held:
        traded_at.add(flow.root)
    return Optimum(
        flow,
        _share(side),
        bids,
        activated,
        book.activations.get(layer, {}),
        linked_keys(book.links),
        operator.prices_at_tariffs or (lambda: operator.nodal_prices[layer]),
        traded_at | operator.non_served_mw.keys(),
        ports,
        _at_the_interface(side, flow) if price is not None and not above[1:] else (),
    )


def _ports(operator: Operator, flow: Flow, is_alone: bool) -> Iterator[GridValue]:
    """A DSO that has cleared alone paid only for its MW."""
    system, above, physics = operator.system, operator.above.substations, flow.grid.physics
    for at in above:
        is_source = at.dso_bus == flow.root or at.dso_bus in flow.supplied
        is_limited = bool(above[1:]) and (at.min_mvar, at.max_mvar) != (None, None)
        is_priced = (
            not is_alone
            and system.is_joint
            and system.agents[system.parents[at.dso]].physics.voltages
        )
        if physics.voltages and is_source and (is_priced or is_limited):
            yield GridValue("mvar", at.dso_bus)
        if at is not above[0] and is_source:
            yield GridValue("active", at.dso_bus)
        elif at is not above[0]:
            yield GridValue("angle", at.dso_bus, flow.root)
    for port in operator.below.values():
        for is_input, quantity, _ in terminals_below(port.substations):
            is_known = quantity.kind == "voltage" and not (system.is_joint and physics.voltages)
            if not (is_input or is_known or quantity.place == quantity.other):
                yield quantity


def _at_the_interface(side: AnySide, flow: Flow) -> list[tuple[Bound, float]]:
    above = side.operator.above
    substations = list(map(flow.grid.narrowed, above.substations))
    flows_mw = above.split_mw if substations[1:] else [flow.drawn_mw][: len(substations)]
    values = list(zip(map(interface_limit, substations), flows_mw, strict=False))
    if substations[1:]:
        reactive = (substation_limits(at)[1] for at in substations)
        values += zip(reactive, above.joint[len(substations) :], strict=False)
    return _at_an_end(values, _share(side))


def _at_an_end(values: Iterable[tuple[Limit, float]], share: float) -> list[tuple[Bound, float]]:
    return [
        (bound_of(limit, side), side)
        for limit, value in values
        for side, end in ((1.0, limit.high), (-1.0, limit.low))
        if abs(value - end) <= min(share * abs(end) + 1e-6, 1e6)
    ]


def _interfaces_below(operator: Operator) -> Iterator[tuple[Bound, Price]]:
    """Those that the TSO's market has kept, with a price at each end."""
    clearing, system = operator.clearing, operator.system
    if not (clearing and _has_prices(operator)):
        return
    every = {operator.name: clearing.nodal_prices, **clearing.disclosed_nodal_prices}
    grid = operator.narrowed_grid or operator.scheduled_grid
    for dso, flows_mw in clearing.substation_flows_mw.items():
        substations = list(map(grid.narrowed, system.interfaces_of(dso)))
        has_offers = dso in clearing.offer_prices and clearing.offer_activations.get(dso)
        if not (dso in every or (has_offers and not substations[1:])):
            continue
        for at, mw in zip(substations, flows_mw, strict=False):
            for bound, side in _at_an_end([(interface_limit(at), mw)], _NEAR):
                far = every[dso][at.dso_bus] if dso in every else clearing.offer_prices[dso]
                price = max(side * (far - every[system.parents[dso]][at.parent_bus]), 0.0)
                yield bound, Price(price, price)


def _without_idle_outages(bounds: Sequence[Bound], known: Iterable[Bound]) -> list[Bound]:
    """A limit after an outage is listed once, unless a price tells its outages apart."""
    seen, kept = {bound._replace(outage="") for bound in known}, list[Bound]()
    for bound in bounds:
        if (stated := bound._replace(outage="")) not in seen:
            seen.add(stated)
            kept.append(bound)
    return kept


def _broken(violation: Violation) -> Bound:
    side = "upper" if violation.value > violation.limit else "lower"
    side *= violation.kind not in ("active", "reactive", "apparent")
    return Bound(violation.kind, violation.element, violation.outage or "", side, violation.limit)


def _places(grid: Grid, operator: Operator) -> dict[str, tuple[str, str, str]]:
    """By element: its `from_bus`, `to_bus` and `bus`."""
    places = {f"the voltage at bus {bus.name}": ("", "", bus.name) for bus in grid.buses}
    for bus in grid.buses if grid.physics.phases else ():
        places[unbalance_limit(bus.name, None).element] = "", "", bus.name
    for name, line in zip(line_names(grid), grid.lines, strict=True):
        places[name] = places[angle_across(name)] = line.from_bus, line.to_bus, ""
    for at in operator.above.substations:
        places |= {limit.element: ("", "", at.dso_bus) for limit in substation_limits(at)}
    for at in operator.system.interfaces_below(operator.name):
        places[interface_limit(at).element] = "", "", at.parent_bus
    return places


def _row(bound: Bound, price: Price | None, places: dict[str, tuple[str, str, str]]) -> LimitPrice:
    alone, shared = (round(float(x), 4) + 0.0 for x in price) if price else (None, None)
    place, limit = places.get(bound.element, ("", "", "")), round(bound.limit, 9)
    return LimitPrice(*bound[:3], *place, limit, _UNITS[bound.kind], alone, bound.side, shared)
