"""A period's dispatch, written into the pandapower net that its scenario came from."""

from importlib import import_module
from typing import Any

from ....market.errors import InputError
from ..origin import ADDED, Counterpart, Dispatch, Outline
from .outline import outline

_SIGNS = {"load": -1, "storage": -1, "sgen": 1, "gen": 1}
_NEGLIGIBLE_MVA = 1e-9


def outline_of_net(net: Any) -> Outline:
    def rows(table: str) -> Any:
        return zip(net[table].index, net[table].to_dict("records"), strict=True)

    return outline(lambda table: rows(table) if table in net else ())


def write_dispatch(net: Any, dispatch: Dispatch) -> None:
    pandapower, rest = import_module("pandapower"), dict(dispatch.elsewhere)
    for element, power in dispatch.powers.items():
        if element.fixed:
            rest[element.bus] = rest.get(element.bus, 0) + power - complex(*element.fixed)
        elif int(element.index) not in net[element.table].index:
            raise InputError(f"the net has no {element.table} {element.index}, as its source had")
    rest = {bus: power for bus, power in rest.items() if abs(power) > _NEGLIGIBLE_MVA}
    for bus in {*rest, *dispatch.held} - set(map(str, net.bus.index)):
        raise InputError(f'the scenario has power at bus "{bus}", which the net does not have')
    _remove_added(net, dispatch)
    for element, power in dispatch.powers.items():
        if element.table in _SIGNS:
            _set_power(net[element.table], element, _SIGNS[element.table] * power)
    for element, v_pu in dispatch.voltages_pu.items():
        if element.table in ("gen", "ext_grid", "dcline"):
            _set(net[element.table], element, f"vm_{element.end}_pu".replace("__", "_"), v_pu)
    for element, position in dispatch.taps.items():
        _set(net[element.table], element, "tap_pos", position)
    if "voltLvl" in net.trafo and "tap_changer_type" in net.trafo:
        # SimBench's converter sets no type, and pandapower ignores a tap that has none.
        types = net.trafo["tap_changer_type"].astype(object)
        net.trafo["tap_changer_type"] = types.where(types.notna(), "Ratio")
    for element in sorted(dispatch.dispatched_slacks, key=lambda own: int(own.index)):
        index = int(element.index)
        if element.table == "gen":
            net.gen.at[index, "slack"] = False
        else:
            net.ext_grid.at[index, "in_service"] = False
            mw, v_pu = dispatch.powers[element].real, net.ext_grid.at[index, "vm_pu"]
            pandapower.create_gen(net, int(element.bus), mw, v_pu, name=ADDED)
    for bus, (mw, v_pu) in dispatch.held.items():
        pandapower.create_gen(net, int(bus), mw, v_pu, name=ADDED)
    for bus, power in rest.items():
        pandapower.create_sgen(net, int(bus), power.real, power.imag, name=ADDED)


def _remove_added(net: Any, dispatch: Dispatch) -> None:
    """Unless the scenario was imported with them."""
    for table in ("sgen", "gen"):
        own = [int(element.index) for element in dispatch.powers if element.table == table]
        rows = net[table]
        rows.drop(rows.index[rows["name"].isin([ADDED]) & ~rows.index.isin(own)], inplace=True)


def _set_power(table: Any, element: Counterpart, power: complex) -> None:
    if not (scaling := table.at[int(element.index), "scaling"]) and not power:
        return
    if not abs(scaling) > 0:
        _set(table, element, "scaling", scaling := 1.0)
    _set(table, element, "p_mw", power.real / scaling + 0.0)
    if element.table != "gen":
        _set(table, element, "q_mvar", power.imag / scaling + 0.0)


def _set(table: Any, element: Counterpart, column: str, value: float) -> None:
    if table[column].dtype != float:
        table[column] = table[column].astype(float)
    table.at[int(element.index), column] = value
