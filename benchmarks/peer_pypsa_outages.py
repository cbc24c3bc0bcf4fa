"""A lone TSO's one-period market under N-1, by PyPSA's security-constrained optimisation.

It runs in the peers' environment, and prints the cost and the seconds that the optimisation took.
"""

import json
import sys
import time
from pathlib import Path

import networkx as nx
import pandas as pd
import pypsa

case = Path(sys.argv[1])
NAMES = dict.fromkeys(("bus", "from_bus", "to_bus"), str)
buses, lines, bids = (
    pd.read_csv(case / file, dtype=NAMES)
    for file in ("tso/buses.csv", "tso/lines.csv", "tso-fsp/bids.csv")
)
lines = lines.reindex(columns=["from_bus", "to_bus", "x_pu", "limit_mva", "ratio", "shift_deg"])
lines = lines.fillna({"limit_mva": 1e6, "ratio": 1.0, "shift_deg": 0.0})


def add(kind: str, rows: pd.DataFrame, **columns: object) -> None:
    values = {k: v.to_numpy() if isinstance(v, pd.Series) else v for k, v in columns.items()}
    network.add(kind, rows.index.astype(str), **values)


network = pypsa.Network()
network.add("Bus", buses.bus.to_numpy())
add("Load", buses, bus=buses.bus, p_set=buses.load_mw.fillna(0) - buses.generation_mw.fillna(0))
# PyPSA's base is 1 MVA for a line, and its own rating for a transformer.
lines["x"] = lines.x_pu * lines.ratio / 100
lines["kind"] = lines.shift_deg.map(lambda shift: "Transformer" if shift else "Line")
for kind, rows in lines.groupby("kind"):
    own = {"x": rows.x * rows.limit_mva, "phase_shift": rows.shift_deg}
    own = {"x": rows.x} if kind == "Line" else own
    add(str(kind), rows, bus0=rows.from_bus, bus1=rows.to_bus, s_nom=rows.limit_mva, **own)
up = bids.direction == "up"
offer = {"p_nom": bids.volume_mw, "p_min_pu": up - 1.0, "p_max_pu": up * 1.0}
add("Generator", bids, bus=bids.bus, marginal_cost=bids.price, **offer)

bridges = set(
    map(frozenset, nx.bridges(nx.MultiGraph(zip(lines.from_bus, lines.to_bus, strict=True))))
)
outages = pd.MultiIndex.from_tuples(
    (row.kind, str(i)) for i, row in lines.iterrows() if {row.from_bus, row.to_bus} not in bridges
)

started = time.perf_counter()
status, _ = network.optimize.optimize_security_constrained(
    branch_outages=outages, solver_name="highs", solver_options={"output_flag": False}
)
seconds, cost = time.perf_counter() - started, network.objective if status == "ok" else None
print("\n" + json.dumps({"cost": cost, "optimize_s": seconds, "outages": len(outages)}))
