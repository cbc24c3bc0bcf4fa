"""One network, cut into the grids of several operators.

A branch between two operators goes with the one below, whose root is a copy of the busbar above,
as in SimBench's separate grids.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..network import Device, Network, Reference

TAP_CHANGER_PU = 1.025
"""What SimBench holds at the root of each of its separate HV and MV grids."""


@dataclass
class Area:
    name: str
    network: Network
    parent: str
    """Empty for one that hangs under nothing in the source."""
    is_transmission: bool


def busbar_pu(network: Network) -> float:
    """What a root holds where the grid above it has no voltages."""
    return TAP_CHANGER_PU if network.simbench else 1.0


def cut(network: Network, owners: Mapping[str, str], depths: Mapping[str, int]) -> list[Area]:
    """`owners` has each bus's operator, and `depths` its level. The areas follow `owners`."""
    names = dict.fromkeys(owners.values())
    areas = {name: Area(name, _empty(network), "", False) for name in names}
    for bus, name in owners.items():
        areas[name].network.nodes[bus] = network.nodes[bus]
    for branch in network.branches:
        upper, lower = sorted((branch.from_bus, branch.to_bus), key=depths.__getitem__)
        area = areas[owners[lower]]
        area.network.branches.append(branch)
        if upper not in area.network.nodes:
            area.parent = owners[upper]
            area.network.nodes[upper] = replace(network.nodes[upper], shunt_pu=0j, v_set_pu=None)
            supply = Device(f"supply{upper}", upper, "plant", 0.0)
            root = Reference(supply, busbar_pu(network), 0.0, scheduled=False)
            area.network.references.append(root)
    for device in network.devices:
        areas[owners[device.bus]].network.devices.append(device)
    for reference in network.references:
        areas[owners[reference.bus]].network.references.append(reference)
    return list(areas.values())


def _empty(network: Network) -> Network:
    return Network(
        network.label,
        merged=dict(network.merged),
        profiles=dict(network.profiles),
        doubts=dict(network.doubts),
        snapshots=network.snapshots,
        simbench=network.simbench,
        ratings=network.ratings,
        left_out=list(network.left_out),
    )
