"""A period's dispatch, written into its snapshot of the PyPSA network that it came from."""

from collections.abc import Sequence
from typing import Any

from ....market.errors import InputError
from ..origin import ADDED, Counterpart, Dispatch, Outline
from .outline import outline
from .tables import name_of

_NEGLIGIBLE_MVA = 1e-9


def outline_of_net(network: Any) -> Outline:
    def columns(component: str, attributes: Sequence[str]) -> list[Any]:
        table = getattr(network, component)
        return [table.index, *(table[attribute] for attribute in attributes)]

    return outline(len(network.snapshots), columns)


def write_dispatch(network: Any, dispatch: Dispatch) -> None:
    # A network with one snapshot holds in all periods of the others that it was imported with.
    at = _Snapshot(network, min(dispatch.period, len(network.snapshots)) - 1)
    rest = {bus: own for bus, own in dispatch.elsewhere.items() if abs(own) > _NEGLIGIBLE_MVA}
    powers = dict[Counterpart, complex]()
    for element, power in dispatch.powers.items():
        at.name(element.table, element.index)
        if element.fixed:
            if abs(more := power - complex(*element.fixed)) > _NEGLIGIBLE_MVA:
                rest[element.bus] = rest.get(element.bus, 0) + more
        else:
            powers[element] = power
    added = {f"{ADDED} {bus}": (at.name("buses", bus), power) for bus, power in rest.items()}
    held = {f"{ADDED} {bus}": (at.name("buses", bus), *own) for bus, own in dispatch.held.items()}
    for component in ("loads", "generators"):
        for name in getattr(network, component).index:
            if name.startswith(f"{ADDED} "):
                at.set_power(component, name, 0j)
    for element, power in powers.items():
        _set_element(at, element, power)
    for element, mw in dispatch.links_mw.items():
        at.set("links", element.index, "p_set", mw)
    for element, v_pu in dispatch.voltages_pu.items():
        if element.table == "generators" and (
            element in dispatch.slacks or at.static("generators", element.index, "control") != "PQ"
        ):
            at.set("buses", element.bus, "v_mag_pu_set", v_pu)
    for element, position in dispatch.taps.items():
        name = at.name("transformers", element.index)
        network.transformers.at[name, "tap_position"] = round(position)
    for name, (bus, power) in added.items():
        if name not in network.loads.index:
            network.add("Load", name, bus=bus)
        now = complex(*(at.get("loads", name, own) for own in ("p_set", "q_set")))
        at.set_power("loads", name, power - now)
    for name, (bus, mw, v_pu) in held.items():
        if name not in network.generators.index:
            network.add("Generator", name, bus=bus, control="PV", p_set=0.0)
        at.set("generators", name, "p_set", mw + at.get("generators", name, "p_set"))
        at.set("buses", bus, "v_mag_pu_set", v_pu)


def _set_element(at: "_Snapshot", element: Counterpart, power: complex) -> None:
    table, name, mw = element.table, element.index, power.real
    if element.links:
        charging, discharging = element.links
        gain_in, gain_out = (at.get("links", link, "efficiency") for link in element.links)
        drawn, taken = max(-mw, 0.0), max(mw, 0.0) / (gain_out or 1)
        at.set("links", charging, "p_set", drawn)
        at.set("links", discharging, "p_set", taken)
        at.set(table, name, "p_set", taken - drawn * gain_in)
    elif not element.end:
        at.set_power(table, name, power)
    elif table == "links" and element.end == "0":
        at.set(table, name, "p_set", -mw)
    else:
        rate = "efficiency" + element.end * (element.end != "1")
        if gain := at.get(table, name, rate if table == "links" else f"rate{element.end}"):
            at.set(table, name, "p_set", mw / gain)


class _Snapshot:
    def __init__(self, network: Any, place: int) -> None:
        self._network, self._snapshot = network, network.snapshots[place]
        self._names: dict[str, dict[str, str]] = {}

    def name(self, component: str, name: str) -> str:
        """As the network spells it."""
        if name in (own := getattr(self._network, component).index):
            return name
        if component not in self._names:
            self._names[component] = {name_of(each): each for each in own}
        if name not in self._names[component]:
            raise InputError(f'the scenario has "{name}", which the network\'s {component} lack')
        return self._names[component][name]

    def static(self, component: str, name: str, attribute: str) -> Any:
        return getattr(self._network, component).at[self.name(component, name), attribute]

    def get(self, component: str, name: str, attribute: str) -> float:
        series, name = getattr(self._network, f"{component}_t"), self.name(component, name)
        if attribute in series and name in series[attribute]:
            return float(series[attribute].at[self._snapshot, name])
        return float(self.static(component, name, attribute))

    def set(self, component: str, name: str, attribute: str, value: float) -> None:
        """The other snapshots keep theirs."""
        import pandas as pd

        series, name = getattr(self._network, f"{component}_t"), self.name(component, name)
        if name not in (table := series[attribute]):
            static = float(self.static(component, name, attribute))
            column = pd.DataFrame({name: static}, self._network.snapshots)
            joined = pd.concat([table, column], axis=1) if len(table.columns) else column
            series[attribute] = joined.rename_axis(columns=table.columns.name)
        series[attribute].at[self._snapshot, name] = value + 0.0

    def set_power(self, component: str, name: str, power: complex) -> None:
        if sign := float(self.static(component, name, "sign")):
            self.set(component, name, "p_set", power.real / sign)
            self.set(component, name, "q_set", power.imag / sign)
