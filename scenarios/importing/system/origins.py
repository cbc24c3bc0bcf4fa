"""What an operator and its FSP keep of their source, for a result's way back."""

from collections.abc import Mapping, Sequence

from ....market.grids.controls import changers
from ..network import Device, Network, Series
from ..origin import Counterpart, GridOrigin, HoldingsOrigin, Part, Tap
from .flexibility import Holdings
from .schedule import Schedule


def grid_origin(
    whole: Network, network: Network, fixed: Sequence[Device], schedule: Schedule
) -> GridOrigin | None:
    """`network` is the operator's part of `whole`, and the `fixed` devices are in its tables."""
    if not whole.source:
        return None
    parts = tuple(_part(device, device.counterpart) for device in fixed if device.counterpart)
    named = {name for part in parts for name in (part.profile, part.reactive_profile)}
    summed = sorted(named - {"", *schedule.profiles})
    came = {name: network.doubts[name].actual for name in summed if name in network.doubts}
    lines, taps = schedule.grid.lines, {}
    for name, changer in changers(lines).items():
        if own := network.branches[changer.lines[0]].changer:
            taps[name] = Tap(lines[changer.lines[0]].ratio, bool(changer.step), own.transformers)
    supplies = [reference.supply for reference in network.references]
    return GridOrigin(
        whole.source,
        parts,
        tuple((supply.bus, supply.counterpart) for supply in supplies if supply.counterpart),
        taps,
        tuple((own.from_bus, own.to_bus, own.link) for own in network.branches if own.link),
        tuple(own for own in whole.idle if whole.merged.get(own.bus, own.bus) in network.nodes),
        {name: _listed(network.profiles[name]) for name in summed},
        {name: _listed(values) for name, values in came.items() if values is not None},
    )


def holdings_origin(operator: str, holdings: Holdings) -> HoldingsOrigin:
    def placed(owners: Mapping[str, Device]) -> dict[str, tuple[str, Counterpart]]:
        return {name: (own.bus, own.counterpart) for name, own in owners.items() if own.counterpart}

    return HoldingsOrigin(operator, placed(holdings.asset_owners), placed(holdings.bid_owners))


def _part(device: Device, of: Counterpart) -> Part:
    return Part(
        of,
        device.bus,
        device.counts_as_load,
        float(device.mw) + 0.0,
        float(device.mvar) + 0.0,
        device.profile if device.mw else "",
        device.reactive_profile if device.mvar else "",
        (float(device.mvar_room[0]), float(device.mvar_room[1])),
    )


def _listed(values: Series) -> list[float]:
    return (values.round(12) + 0.0).tolist()
