"""The risk that is asked for against the risk that comes, with RTS-GMLC's real wind.

Errors are fitted on the first half of 2020, and tried on days spread over the second. The load is
taken as known. The units that the case has in service follow the forecast in merit order, with no
heed of the grid, and are then moved at the import's made-up prices.
"""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from measuring import flexrelay

from flexrelay.study import InputError, Launcher, RunError, run

RISKS = (None, 0.2, 0.05, 0.01)
_KV = 230.0


def matrix(case: str, name: str) -> np.ndarray:
    if not (found := re.search(rf"mpc\.{name} = \[(.*?)\]", case, re.DOTALL)):
        raise InputError(f"RTS_GMLC.m has no mpc.{name}")
    return np.loadtxt(found[1].replace(";", "").splitlines(), comments="%", ndmin=2)


def series(path: Path) -> pd.DataFrame:
    return pd.read_csv(path).drop(columns=["Year", "Month", "Day", "Period"])


def grid_of(buses: np.ndarray, branches: np.ndarray) -> Any:
    """On one voltage, with the reactances of the case's DC power flow, and without its DC line."""
    net, ohm = pp.create_empty_network(), _KV**2 / 100
    pp.create_buses(net, len(buses), _KV, index=buses[:, 0].astype(int))
    for start, end, _, x_pu, _, mva, _, _, ratio, *_ in branches:
        x_ohm, ka = x_pu * (ratio or 1) * ohm, mva / _KV / 3**0.5
        pp.create_line_from_parameters(net, int(start), int(end), 1, 0, x_ohm, 0, ka)
    return net


def write_source(rts: Path, work: Path) -> int:
    """A pandapower net, and the folders `ahead` and `came`. Returns how many days they span."""
    case = (rts / "RTS_GMLC.m").read_text()
    buses, units, costs = (matrix(case, name) for name in ("bus", "gen", "gencost"))
    net = grid_of(buses, matrix(case, "branch"))
    wind, came = series(rts / "DAY_AHEAD_wind.csv"), series(rts / "REAL_TIME_wind.csv")
    names = re.findall(r"^\s*'(\w+)'\s+'\w+'\s+'\w+'", case, re.MULTILINE)
    for bus, *_, rating in (units[names.index(name), :9] for name in wind):
        pp.create_sgen(net, int(bus), 0, sn_mva=rating, type="WP")

    areas, load = series(rts / "DAY_AHEAD_regional_Load.csv"), {}
    for bus, _, mw, _, _, _, area, *_ in buses[buses[:, 2] > 0]:
        share = mw / buses[buses[:, 6] == area, 2].sum()
        load[pp.create_load(net, int(bus), mw)] = share * areas[f"{area:.0f}"]

    running = np.flatnonzero((units[:, 7] > 0) & (units[:, 8] > 0))
    left, output = areas.sum(axis=1) - wind.sum(axis=1), {}
    # By the mean cost at full output.
    for unit in running[np.argsort(costs[running, -1] / costs[running, -2], kind="stable")]:
        mw = left.clip(0, units[unit, 8])
        output[units[unit, 0]] = output.get(units[unit, 0], 0) + mw
        left -= mw
    # The units at a bus bid as one.
    for bus in output:
        most = units[running, 8][units[running, 0] == bus].sum()
        is_slack = bool(buses[buses[:, 0] == bus, 1] == 3)
        limits = {"min_p_mw": 0, "max_p_mw": most, "controllable": True}
        pp.create_gen(net, int(bus), 0, slack=is_slack, **limits)

    pp.to_json(net, str(work / "rts.json"))
    tables = {"ahead/sgen": wind, "came/sgen": came[list(wind)]}
    tables |= {"ahead/load": pd.DataFrame(load), "ahead/gen": pd.DataFrame(output)}
    for name, table in tables.items():
        (path := work / f"{name}.p_mw.parquet").parent.mkdir(exist_ok=True)
        table.set_axis(list(map(str, range(table.shape[1]))), axis=1).to_parquet(path)
    return len(wind) // 24


def import_days(rts: Path, work: Path, count: int) -> Path:
    last = write_source(rts, work)
    # In 2020 that is the end of June.
    half = last * 182 // 366
    days = np.linspace(half + 1, last, count).round().astype(int)
    told = flexrelay(
        *("import", work / "rts.json", "--system", "--role", "tso", "--out", work / "rts"),
        *("--series", work / "ahead", "--minutes", 60, "--days", ",".join(map(str, days))),
        *("--actual", work / "came", "--actual-minutes", 5, "--fit-days", f"1..{half}"),
    )
    print(told["real"][-1], *told["warnings"], sep="\n")
    print((work / "rts/tso-fsp/errors.csv").read_text(), flush=True)
    return work / "rts"


def tried(case: Path, risk: float | None, samples: int, launcher: Launcher) -> dict[str, str]:
    """Shares are of the periods that have a dispatch."""
    out, options = (
        case.with_name(f"risk-{risk}"),
        {"samples": samples} | ({"risk": risk} if risk else {}),
    )
    run(case, "common", out=out, launcher=launcher, **options)
    result = json.loads((out / "result.json").read_text())
    every = pd.DataFrame(result["periods"])
    periods = every[every.status.isin(("safe", "unsafe"))]
    row = {"asked %": f"{100 * risk:g}" if risk else "none"}
    row["cleared"] = f"{len(periods)} of {len(every)}"
    if periods.empty:
        return row
    is_unsafe = periods.status == "unsafe"
    # An error lasts for hours, so whole days are drawn again.
    days = is_unsafe.groupby((periods.period - 1) // 24).agg(["sum", "size"]).to_numpy()
    again = np.random.default_rng(0).choice(days, (2000, len(days))).sum(axis=1)
    low, high = 100 * np.quantile(again[:, 0] / again[:, 1], (0.025, 0.975))
    return row | {
        "in draws %": f"{100 * periods.unsafe_share.mean():.1f}",
        "came %": f"{100 * is_unsafe.mean():.1f}",
        "95 % interval": f"{low:.1f} to {high:.1f}",
        "€ an hour": f"{periods.total_cost.mean():,.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rts", type=Path, help="the folder with RTS_GMLC.m and its three series")
    parser.add_argument("--days", type=int, default=24, help="how many to try")
    parser.add_argument("--samples", type=int, default=1000, help="draws of each period")
    parser.add_argument("--out", type=Path, help="a folder that keeps the scenario and the runs")
    arguments = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory() as scratch, Launcher() as launcher:
            (work := arguments.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
            case = import_days(arguments.rts, work, arguments.days)
            rows = [tried(case, risk, arguments.samples, launcher) for risk in RISKS]
    except (InputError, RunError, OSError, ValueError, subprocess.SubprocessError) as error:
        parser.exit(2, f"{error}\n")
    print(pd.DataFrame(rows).to_string(index=False))
