"""The common market of a one-period `dc` scenario, solved centrally by PyPSA.

It runs in the peers' environment, and prints the cost and the seconds that `optimize` took.
"""

import json
import os
import resource
import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
import pypsa

# So that a system too large for it gives an error, and does not take the machine down.
memory = int(0.9 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))

case = Path(sys.argv[1])
public = tomllib.loads((case / "scenario.toml").read_text())
NAMES = dict.fromkeys(("bus", "from_bus", "to_bus"), str)


def tables(file: str) -> pd.DataFrame:
    paths = {name: case / name / file for name in public["agents"]}
    read = [
        pd.read_csv(p, dtype=NAMES).assign(agent=name) for name, p in paths.items() if p.exists()
    ]
    return pd.concat(read, ignore_index=True)


def add(kind: str, rows: pd.DataFrame, **columns: object) -> None:
    values = {k: v.to_numpy() if isinstance(v, pd.Series) else v for k, v in columns.items()}
    network.add(kind, kind + rows.index.astype(str), **values)


buses, lines, bids = tables("buses.csv"), tables("lines.csv"), tables("bids.csv")
ties, up = pd.DataFrame(public["interfaces"]), bids.direction == "up"
network = pypsa.Network()
network.add("Bus", (buses.agent + "/" + buses.bus).to_numpy())
net_load = buses.load_mw.fillna(0) - buses.generation_mw.fillna(0)
add("Load", buses, bus=buses.agent + "/" + buses.bus, p_set=net_load)
ends = {"bus0": lines.agent + "/" + lines.from_bus, "bus1": lines.agent + "/" + lines.to_bus}
add("Line", lines, **ends, x=lines.x_pu, s_nom=lines.limit_mw.fillna(1e6))
ends = {"bus0": "tso/" + ties.tso_bus, "bus1": ties.dso + "/" + ties.dso_bus}
add("Link", ties, **ends, p_nom=1.0, p_min_pu=ties.min_mw, p_max_pu=ties.max_mw)
offer = {"p_nom": bids.volume_mw, "p_min_pu": up - 1.0, "p_max_pu": up * 1.0}
add("Generator", bids, bus=bids.operator + "/" + bids.bus, marginal_cost=bids.price, **offer)

started = time.perf_counter()
network.optimize(solver_name="highs", solver_options={"output_flag": False})
print("\n" + json.dumps({"cost": network.objective, "optimize_s": time.perf_counter() - started}))
