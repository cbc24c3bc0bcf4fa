"""Verdicts on SimBench's hardest days, judged by pandapower's `runpp` on the original net."""

import contextlib
import copy
import datetime
import math
import warnings
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, Launcher, Result, import_scenario, run

GRIDS = (
    *("1-MV-rural--2-sw", "1-MV-semiurb--2-sw", "1-MV-comm--2-sw"),
    *("1-LV-rural1--2-sw", "1-LV-semiurb4--2-sw"),
)
SCHEMES = ("exact", "envelope", "filtering", "prequalification", "sequential")
JOINT = {
    "1-HV-mixed--2-sw": ("exact", "common", "sequential"),
    "1-HVMV-mixed-all-2-sw": ("exact",),
}
JOINT_DATE = datetime.date(2016, 11, 30)
_PER_DAY = 96
# That of a power factor of 0.95, as the import rounds it.
_MVAR_PER_MW = 0.3287


def simbench_net(code: str) -> Any:
    """SimBench's converter sets no type, and pandapower ignores a tap that has none."""
    import simbench

    net = simbench.get_simbench_net(code)
    net.trafo["tap_changer_type"] = "Ratio"
    return net


def judge(
    source: Any, powers: Any, day: int, case: Path, result: Result, withheld: str = ""
) -> dict[str, Any]:
    """The whole net at once, whatever its operators. The tolerances are the verdict's.

    `powers` has quarter-hours, and `day` counts from 0. With "taps", "mvar" or "bids" `withheld`,
    pandapower does not get those, and so should dispute.
    """
    import pandapower

    system, net = read_system(case), copy.deepcopy(source)
    voltages = _of_operators(result, system.operators, "voltages", ["period", "bus", "v_pu"])
    voltages = voltages[voltages.bus.astype(str).str.isdecimal()].astype({"bus": int})
    controls = _of_operators(
        result, system.operators, "controls", ["period", "kind", "at", "value"]
    )
    awards, rows = _by_element(net, result), round(system.periods.minutes / 15)
    supplied_mw = result.interfaces[result.interfaces.dso.isin(system.children(system.tso))]
    supplied_mw = supplied_mw.groupby("period").flow_mw.sum()
    slack_bus = _free_generators(net)
    unsafe, gaps = set(), []
    for period in result.periods.period:
        first = _PER_DAY * day + rows * (period - 1)
        for (table, column), values in powers.items():
            if table != "storage" and not values.empty:
                net[table].loc[values.columns, column] = values.iloc[first : first + rows].mean()
        now, own = awards[awards.period == period], controls[controls.period == period]
        ours = voltages[voltages.period == period].set_index("bus").v_pu
        ranges = own[own.kind == "mvar"]
        ranges = pd.DataFrame({"bus": ranges["at"].astype(int), "mw": 0.0, "mvar": ranges.value})
        _check_capability(net, now, ranges)
        if withheld != "taps":
            _set_taps(net, own[own.kind == "ratio"])
        plants = pd.DataFrame({"bus": net.gen.bus, "mw": net.gen.p_mw, "mvar": 0.0})
        now = now.assign(mw=now.mw * (withheld != "bids"))
        now = pd.concat([now, ranges, plants[source.gen.in_service]])
        now = now.groupby("bus")[["mw", "mvar"]].sum().astype(float)
        # With the storage idle, its table can carry all that is injected.
        net.storage = net.storage.iloc[:0]
        if len(now):
            mvar = now.mvar.to_numpy() * (withheld != "mvar")
            pandapower.create_storages(net, now.index, -now.mw.to_numpy(), 1.0, -mvar)
        if slack_bus is not None:
            net.ext_grid["vm_pu"] = ours.loc[[slack_bus]].iloc[0]
        try:
            pandapower.runpp(net, numba=False)
        except pandapower.LoadflowNotConverged:
            unsafe.add(period)
            continue
        v, supply = net.res_bus.vm_pu, net.res_ext_grid.sum()
        # A slack generator's own dispatch is already injected, so nothing should be left for it.
        left = supply.p_mw - supplied_mw[period] if slack_bus is None else math.hypot(*supply)
        gaps.append(((ours - v[ours.index]).abs().max(), abs(left)))
        if not _is_within_limits(net):
            unsafe.add(period)
    said = set(result.periods.query("status == 'unsafe'").period)
    gap_pu, gap_mw = np.max(gaps or [(math.nan, math.nan)], axis=0)
    counts = {"unsafe": len(said), "disputed": len(unsafe ^ said)}
    return counts | {"p.u.": f"{gap_pu:.1e}", "MW": f"{gap_mw:.1e}"}


def _free_generators(net: Any) -> int | None:
    """Their reactive power is the market's choice. Returns the bus of a slack among them."""
    import pandapower

    slacks = net.gen.bus[net.gen.slack & net.gen.in_service]
    net.gen["in_service"] = False
    for bus in slacks:
        pandapower.create_ext_grid(net, bus)
        return bus
    return None


def _is_within_limits(net: Any) -> bool:
    v = net.res_bus.vm_pu
    beyond_pu = max((v - net.bus.max_vm_pu).max(), (net.bus.min_vm_pu - v).max())
    return beyond_pu <= 1e-4 and not any(
        (net[f"res_{t}"].loading_percent > 1.001 * net[t].get("max_loading_percent", 100)).any()
        for t in ("line", "trafo")
    )


def _by_element(net: Any, result: Result) -> pd.DataFrame:
    """The MW and Mvar that each injects beyond its schedule, in each period."""
    awards = result.activations
    signs = awards.direction.map({"up": 1.0, "down": -1.0}).astype(float)
    names = awards.bid.astype(str).str.extract(
        r"^(?P<table>gen|sgen|storage|load)(?P<element>\d+)-"
    )
    awards = awards.assign(**names, mw=signs * awards.mw, mvar=signs * awards.mvar)
    sums = awards.groupby(["period", "table", "element"], as_index=False)[["mw", "mvar"]].sum()
    sums = sums.astype({"element": int})
    buses = [net[table].bus[i] for table, i in zip(sums.table, sums.element, strict=True)]
    return sums.assign(bus=buses)


def _of_operators(
    result: Result, operators: list[str], table: str, columns: list[str]
) -> pd.DataFrame:
    found = []
    for operator in operators:
        with contextlib.suppress(InputError):
            found.append(result.private_table(operator, table)[columns])
    return pd.concat(found) if found else pd.DataFrame(columns=columns)


def _check_capability(net: Any, awards: pd.DataFrame, ranges: pd.DataFrame) -> None:
    plants = awards[awards.table == "sgen"]
    output_mw = net.sgen.p_mw[plants.element].clip(lower=0).to_numpy() + plants.mw
    assert (plants.mvar.abs() <= _MVAR_PER_MW * output_mw + 1e-5).all(), plants
    stations = awards[awards.table == "gen"]
    for element, mw in zip(stations.element, stations.mw, strict=True):
        own = net.gen.loc[element]
        assert own.min_p_mw - 1e-5 <= own.p_mw + mw <= own.max_p_mw + 1e-5, own
    limits = net.gen.groupby("bus")[["min_q_mvar", "max_q_mvar"]].sum()
    both = ranges.join(limits, on="bus", how="inner")
    assert both.mvar.between(both.min_q_mvar - 1e-5, both.max_q_mvar + 1e-5).all(), both


def _set_taps(net: Any, ratios: pd.DataFrame) -> None:
    """Each must be a real position of a changer that moves under load."""
    closed = net.switch[(net.switch.et == "b") & net.switch.closed]
    busbars = nx.utils.UnionFind()
    for ends in zip(closed.bus, closed.element, strict=True):
        busbars.union(*ends)
    for name, ratio in zip(ratios["at"], ratios.value, strict=True):
        ends = [busbars[int(bus)] for bus in name.split("-")]
        trafos = [
            t for t in net.trafo.itertuples() if [busbars[t.hv_bus], busbars[t.lv_bus]] == ends
        ]
        assert trafos, name
        for t in trafos:
            rated = t.vn_hv_kv / t.vn_lv_kv * net.bus.vn_kv[t.lv_bus] / net.bus.vn_kv[t.hv_bus]
            position = t.tap_neutral + 100 * (ratio / rated - 1) / t.tap_step_percent
            assert t.autoTap and abs(position - round(position)) < 1e-6, (name, position)
            assert t.tap_min <= round(position) <= t.tap_max, (name, position)
            net.trafo.loc[t.Index, "tap_pos"] = round(position)


def judge_hardest_days(code: str, work: Path, launcher: Launcher, minutes: int = 60) -> None:
    """Those of the greatest export and of the greatest import."""
    import simbench

    net = simbench_net(code)
    powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    load_mw = powers["load", "p_mw"].sum(axis=1) - powers["sgen", "p_mw"].sum(axis=1)
    for day in (load_mw.argmin() // _PER_DAY, load_mw.argmax() // _PER_DAY):
        date = datetime.date(2016, 1, 1) + datetime.timedelta(days=int(day))
        case = import_scenario(code, days=date, minutes=minutes, out=work / f"{code}-{date}")
        for scheme in SCHEMES:
            result = run(case, scheme, launcher=launcher)
            report(net, powers, day, case, scheme, result)


def report(net: Any, powers: Any, day: int, case: Path, scheme: str, result: Result) -> None:
    found = result.reason or judge(net, powers, day, case, result)
    seconds = result.to_dict()["timing"]["market_s"]
    print(f"{case.name} {scheme}: {result.total_cost} €, {seconds:.0f} s, {found}", flush=True)
    for part in ("taps", "mvar", "bids") if scheme == "exact" and not result.reason else ():
        print(f"  without its {part}: {judge(net, powers, day, case, result, part)}", flush=True)


def ac_verdicts(_: str, work: Path) -> None:
    warnings.simplefilter("ignore")
    with Launcher() as launcher:
        for code in GRIDS:
            judge_hardest_days(code, work, launcher)


def joint_verdicts(_: str, work: Path) -> None:
    """A meshed DSO with three substations, alone and over fifteen others."""
    import simbench

    warnings.simplefilter("ignore")
    for code, schemes in JOINT.items():
        net, first = simbench_net(code), _PER_DAY * (JOINT_DATE.timetuple().tm_yday - 1)
        net.profiles = {name: own.iloc[first:][:_PER_DAY] for name, own in net.profiles.items()}
        powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
        case = import_scenario(code, days=JOINT_DATE, minutes=60, out=work / code)
        for scheme in schemes:
            report(net, powers, 0, case, scheme, run(case, scheme))
