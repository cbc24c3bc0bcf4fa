"""The checks of `parent` in a scenario's public file: a tree of operators whose models fit."""

from collections.abc import Callable

from ...market.errors import unknown
from ...market.system import PHYSICS, Interface, System, ancestors
from ..tables.faults import Faults
from .locate import PUBLIC_FILE


def check_parents(system: System, place_of: Callable[[int], str], faults: Faults) -> None:
    """`place_of` names an interface by its index."""
    dsos = set(system.named("dso"))
    parents = {at.dso: at.parent for at in reversed(system.interfaces) if at.dso in dsos}
    is_joint = _is_whole(system, parents) and system.is_joint
    for i, at in enumerate(system.interfaces):
        if at.dso not in dsos:
            continue
        if at.parent and at.parent not in dsos:
            faults.add(place_of(i), _no_operator(at.parent, system, faults))
        elif at.parent != parents[at.dso]:
            first, other = (name or "the TSO" for name in (parents[at.dso], at.parent))
            cause = f"{at.dso} is already under {first}, and cannot be under {other} too"
            faults.add(place_of(i), f"{cause}; all its substations need the same parent")
        elif (at.parent and at is system.interfaces_of(at.dso)[0]) and (
            cause := _loop(at.dso, parents) or _mismatch(at, system, parents, is_joint)
        ):
            faults.add(place_of(i), cause)


def check_shared_voltages(system: System, place_of: Callable[[int], str], faults: Faults) -> None:
    for i, at in enumerate(system.interfaces):
        ends = (at.parent or next(iter(system.named("tso")), ""), at.dso)
        for name in ends if at.shared_voltage else ():
            agent = system.agents.get(name)
            if agent and agent.is_operator and agent.grid_model in PHYSICS and agent.physics.linear:
                cause = 'shared_voltage needs grid_model = "ac" or "opendss" on both sides'
                faults.add(place_of(i), f'{cause}, and {name} has "{agent.grid_model}"')


def check_phases(system: System, faults: Faults) -> None:
    """What a grid from an OpenDSS script cannot be part of."""
    for name, agent in system.agents.items():
        if not (agent.grid_model in PHYSICS and agent.physics.phases):
            continue
        above, below = system.interfaces_of(name), system.interfaces_below(name)
        causes = {
            'is for a DSO, as a source feeds its circuit; use "dc" or "ac"': agent.role == "tso",
            "takes one interface to its parent, as the script's sources count as one, at one bus; "
            "split the script at its open points, into a DSO for each substation": bool(above[1:]),
            "feeds a DSO with several interfaces at whole buses, as a balanced grid cannot join "
            "single phases; name each parent_bus without its phase": any(
                "." in at.parent_bus for at in below if system.interfaces_of(at.dso)[1:]
            ),
            'limits currents, as its script does, so it takes no ratings = "power"': agent.ratings
            == "power",
        }
        for cause in (cause for cause, holds in causes.items() if holds):
            faults.add(f"{PUBLIC_FILE} [agents.{name}]", f'grid_model = "opendss" {cause}')


def _no_operator(name: str, system: System, faults: Faults) -> str:
    if name in system.agents:
        return f'parent "{name}" is an {system.agents[name].role.upper()}, which has no grid'
    operators = [*system.named("tso"), *system.named("dso")]
    return f'unknown parent "{name}"' if faults.full else unknown("parent", name, operators)


def _loop(dso: str, parents: dict[str, str]) -> str:
    """Told once, for the loop's first name."""
    chain = [dso, *ancestors(dso, parents)]
    if parents.get(chain[-1]) != dso or dso != min(chain):
        return ""
    return f"the parents form a loop, {' under '.join([*chain, dso])}, that reaches no TSO"


def _is_whole(system: System, parents: dict[str, str]) -> bool:
    """Whether every operator has a known model and a known place."""
    dsos = system.named("dso")
    return (
        len(system.named("tso")) == 1
        and all(agent.grid_model in PHYSICS for agent in system.agents.values())
        and parents.keys() == set(dsos) == {at.dso for at in system.interfaces}
        and {"", *dsos}.issuperset(parents.values())
    )


def _mismatch(at: Interface, system: System, parents: dict[str, str], is_joint: bool) -> str:
    """Unless grids are solved together, one takes the Mvar below it to move with the MW."""
    agents = system.agents
    if system.interfaces_of(at.dso)[1:] and agents[at.parent].grid_model == "lindistflow":
        cause = f"{at.dso} has several interfaces"
        return f'{cause}, which needs grid_model = "dc" or "ac" in {at.parent} too'
    if is_joint:
        return ""
    own = agents[at.dso].power_factor
    for name in ancestors(at.dso, parents):
        if (above := agents.get(name)) and above.grid_model != "dc" and above.power_factor != own:
            return (
                f"{at.dso} has a power_factor of {own:g}, and {name} above it one of "
                f"{above.power_factor:g}; {name} could not tell from the flow how much reactive "
                f'power is drawn, so make them equal, or give {name} grid_model = "dc"'
            )
    return ""
