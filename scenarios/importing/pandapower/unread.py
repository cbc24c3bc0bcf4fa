"""Warnings of what a pandapower net holds and the reader does not use."""

import re
from collections import defaultdict
from collections.abc import Collection

import networkx as nx

from ..network import Device, Network
from .tables import Tables

# Labels, geodata, results, and data for other studies than a balanced power flow.
_HARMLESS_TABLES = re.compile(
    r"res_.*|_.*|.*_geodata|.*characteristic.*|q_capability_curve_table|measurement|group|"
    r"poly_cost|pwl_cost|substation|loadcases|output_writer|protection"
)
_HARMLESS_SETTINGS = re.compile(
    r"_.*|res_.*|name|version|format_version|converged|OPF_converged|f_hz|sn_mva|std_types|"
    r"user_pf_options|profiles|CGMES|report_container"
)
_HARMLESS_COLUMNS = re.compile(
    # Labels and geodata, SimBench's included.
    r"name|type|std_type|zone|geo|coords|description|origin_\w+|uuid|subnet|substation|voltLvl|"
    r"phys_type|profile|p_disp_mw|autoTap\w*|oltc|tap_set_vm_pu|\w+_(name|id|idx)|substat|sernum|"
    r"equipment|pf_converged|dist_gas_m|cost_gas_conn_eur|"
    r"terminal\w*|cim_topnode|diagram|"
    # Short circuits, and the zero sequence.
    r"s_sc_\w+|rx(_m..)?|k|kappa|lrc_pu|max_ik_ka|current_source|generator_type|xdss_\w+|rdss_\w+|"
    r"pg_percent|power_station_\w+|endtemp_degree|vector_group|xn_ohm|rn_ohm|pt_percent|"
    r"(r|x|c|g|vk|vkr|mag|si|[rx]ft|[rx]tf|[gb][ft])0\w+|cos_phi(_n)?|efficiency_n_percent|"
    # What counts only under an option, which is then named, or in a controller.
    r"slack_weight|(min|max)_q_\w+|\w*capability\w*|curve_style|id_characteristic_table|"
    r"\w+_characteristic|alpha|temperature_degree_celsius|tap2?_(min|max)|max_step|"
    # Ratings and ranges, which set no flow.
    r"sn_(\w_)?mva|vn_kv|controllable|(min|max)_(p_mw|vm_pu|e_mwh)|soc_percent|"
    r"efficiency_percent|self-discharge_percent_per_day|in_service"
)
_TAPS = (
    r"tap2?_(side|neutral|pos|step_percent|step_degree|changer_type|phase_shifter)|pfe_kw|"
    r"tap_dependency_table|tap_dependent_impedance|i0_percent|max_loading_percent|.v_bus|vn_.v_kv"
)
_POWER = r"bus|p_(\w_)?mw|q_(\w_)?mvar|scaling"
_READ_COLUMNS = {
    "bus": "",
    "switch": r"bus|element|et|closed|z_ohm|in_ka",
    "load": _POWER + r"|const_[zi]_([pq]_)?percent",
    **dict.fromkeys(("sgen", "storage", "asymmetric_load", "asymmetric_sgen"), _POWER),
    **dict.fromkeys(("ward", "xward"), r"bus|p[sz]_mw|q[sz]_mvar|[rx]_ohm|vm_pu"),
    "motor": r"bus|pn_mech_mw|loading_percent|scaling",
    "shunt": r"bus|p_mw|q_mvar|step|step_dependency_table",
    "ext_grid": r"bus|vm_pu|va_degree",
    "gen": _POWER + r"|vm_pu|va_degree|slack",
    "line": r"(from|to)_bus|length_km|([rx]_ohm|c_nf|g_us)_per_km|max_i_ka|df|parallel|"
    r"max_loading_percent",
    "trafo": _TAPS + r"|vkr?_percent|shift_degree|parallel|df|leakage_\w+_ratio_hv",
    "trafo3w": _TAPS + r"|sn_.v_mva|vkr?_.v_percent|shift_.v_degree|tap_at_star_point|loss_side",
    "impedance": r"(from|to)_bus|[rx](ft|tf)_pu|[gb][ft]_pu",
    "dcline": r"(from|to)_bus|p_mw|loss_(percent|mw)|vm_(from|to)_pu|length_km|"
    r"max_loading_percent",
}
# The options that change the result of runpp, at the values that the tables stand for.
_ASSUMED_OPTIONS = {
    **{"trafo_model": "t", "trafo_loading": "current", "trafo3w_losses": "hv"},
    **{"switch_rx_ratio": 2, "calculate_voltage_angles": True, "voltage_depend_loads": True},
    **dict.fromkeys(("enforce_p_lims", "distributed_slack", "tdpf"), False),
    **dict.fromkeys(("consider_line_temperature", "neglect_open_switch_branches"), False),
}
_SOLVER_OPTIONS = re.compile(
    r"algorithm|init\w*|max_iteration|tolerance_\w+|numba|lightsim2grid|check_connectivity|"
    r"recycle|v_debug|only_v_results|use_umfpack|permc_spec"
)


def warn_of_unread(
    tables: Tables, network: Network, handled: Collection[str], controls: bool
) -> None:
    """`handled` names whole tables, or single elements."""
    network.leave_out(
        "elements that the tables cannot hold are left out",
        [
            element.name
            for table in tables.names
            if table not in handled and not _HARMLESS_TABLES.fullmatch(table)
            for element in tables.all(table)
            if element.cells.get("in_service") is not False and element.name not in handled
        ],
    )
    network.leave_out("columns that are not known are left out", _unknown_columns(tables))
    network.leave_out("settings are not followed", _unknown_settings(tables, controls))
    network.leave_out(
        "each load keeps its own constant-impedance and constant-current parts, where pandapower "
        "applies the mean of a bus's percentages to all its loads, storage and sgens; buses",
        _mixed_buses(network),
    )


def _unknown_columns(tables: Tables) -> list[str]:
    found = []
    for table, read in _READ_COLUMNS.items():
        rows = tables.all(table)
        for column in rows[0].cells if rows else ():
            known = re.fullmatch(read, column) or _HARMLESS_COLUMNS.fullmatch(column)
            if not known and any(row.has(column) and row.cells[column] != "" for row in rows):
                found.append(f"{table}.{column}")
    return found


def _unknown_settings(tables: Tables, controls: bool) -> list[str]:
    settings, frames = tables.settings.cells, set(tables.names)
    found = [
        name
        for name, value in settings.items()
        if name not in frames and not _HARMLESS_SETTINGS.fullmatch(name) and value
    ]
    followed = _ASSUMED_OPTIONS | {"enforce_q_lims": controls}
    options = settings.get("user_pf_options")
    for name, value in options.items() if isinstance(options, dict) else ():
        assumed = name in followed and value == followed[name]
        if not (assumed or _SOLVER_OPTIONS.fullmatch(name)):
            found.append(f"user_pf_options {name} = {str(value)[:40]}")
    return found


def _mixed_buses(network: Network) -> list[str]:
    groups = nx.utils.UnionFind()
    for ends in network.couplers:
        groups.union(*ends)
    sharing: defaultdict[str, list[Device]] = defaultdict(list)
    for device in network.devices:
        apart = device.kind in ("shunt", "link") or device.name.startswith("gen")
        if not apart and (device.mw or device.mvar or device.name.startswith("load")):
            sharing[groups[device.bus]].append(device)
    return [
        devices[0].bus
        for devices in sharing.values()
        if len({(device.z_shares, device.i_shares) for device in devices}) > 1
    ]
