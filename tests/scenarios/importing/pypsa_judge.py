"""Makes networks with PyPSA, saves them, and records what PyPSA finds for them.

It runs as a process of its own, as PyPSA's HiGHS cannot share one with OR-Tools:
`python pypsa_judge.py FOLDER CASE...`, where a case is a maker's name and a seed, as in `meshed-3`.
"""

import json
import logging
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

LINE, TRANSFORMER = "Al/St 240/40 4-bundle 380.0", "160 MVA 380/110 kV"
VERSION = tuple(int(part) for part in pypsa.__version__.split(".")[:2])


def series(n, values):
    return pd.Series(values, n.snapshots)


def meshed(rng, weights=(3.0, 3.0)):
    """Two voltages, types, taps, signs, series, unequal efficiencies and stores, all carried."""
    n, u = pypsa.Network(), rng.uniform
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="3h"))
    n.snapshot_weightings["objective"], n.snapshot_weightings["stores"] = weights
    for i in range(7):
        n.add("Bus", f"b {i}", v_nom=380 if i < 4 else 110)
    for i, (a, b) in enumerate([(0, 1), (1, 2), (2, 3), (4, 5), (5, 6)]):
        ends = {"bus0": f"b {a}", "bus1": f"b {b}", "s_nom": u(60, 140), "s_max_pu": u(0.7, 1)}
        n.add("Line", f"l{i}", **ends, x=u(5, 30), r=u(0, 2), b=1e-5)
    typed = {"type": LINE, "length": u(50, 200), "num_parallel": 2}
    n.add("Line", "typed", bus0="b 3", bus1="b 0", **typed, s_nom=u(60, 140))
    n.add("Transformer", "t0", bus0="b 0", bus1="b 4", type=TRANSFORMER, tap_position=3)
    circuit = {"x": 0.12, "r": 0.004, "b": -0.02, "g": 0.002, "s_nom": u(70, 120)}
    tap = {"tap_ratio": u(0.9, 1.1), "tap_side": int(rng.integers(2))}
    shift = u(-2, 2) if VERSION >= (1, 3) else 0
    n.add("Transformer", "t1", bus0="b 2", bus1="b 6", **circuit, **tap, phase_shift=shift)
    n.add("ShuntImpedance", "shunt", bus="b 5", g=1e-4, b=1e-4)
    for i in range(7):
        bus = f"b {i}"
        n.add("Load", f"x{i}", bus=bus, p_set=series(n, u(10, 90, 6)))
        n.add("Generator", f"x{i}", bus=bus, p_nom=u(30, 150), marginal_cost=u(10, 90))
        shed = {"sign": 1e-3, "p_nom": 1e9, "marginal_cost": u(0.5, 0.6)}
        n.add("Generator", f"shed {i}", bus=bus, **shed)
    wind = {"p_max_pu": series(n, u(0, 1, 6)), "marginal_cost": u(1, 2), "carrier": "wind"}
    n.add("Generator", "wind", bus="b 1", p_nom=250, **wind)
    fuel = series(n, u(5, 100, 6))
    n.add("Generator", "coal", bus="b 2", p_nom=80, p_min_pu=0.2, marginal_cost=fuel)
    n.add("Generator", "buyer", bus="b 5", p_nom=20, sign=-1, marginal_cost=-u(30, 60))
    pins = series(n, [5, np.nan, np.nan, 20, np.nan, 0])
    n.add("Generator", "pinned", bus="b 4", p_nom=30, marginal_cost=u(30, 60), p_set=pins)
    if VERSION >= (0, 31):
        n.add("Generator", "off", bus="b 4", p_nom=500, active=False)
    # An older optimize() keeps a constraint for the loop that an inactive line would close.
    if VERSION >= (1, 4):
        n.add("Line", "off", bus0="b 1", bus1="b 3", x=1, s_nom=1, active=False)
    losses = {"efficiency_store": u(0.7, 1), "efficiency_dispatch": u(0.7, 1)}
    sizes = {"p_nom": 40, "p_min_pu": -0.6, "max_hours": 4, "state_of_charge_initial": u(0, 160)}
    n.add("StorageUnit", "pump", bus="b 3", **sizes, **losses, marginal_cost=u(0, 4))
    levels = {"e_nom": 90, "e_min_pu": 0.1, "e_max_pu": 0.9, "e_initial": u(10, 80)}
    n.add("Store", "tank", bus="b 6", **levels, marginal_cost=u(0, 4))
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "cells", bus="cells", e_nom=120, e_initial=30, marginal_cost=u(0, 2))
    for name, ends in (("in", ("b 0", "cells")), ("out", ("cells", "b 0"))):
        link = {"p_nom": u(10, 30), "efficiency": u(0.8, 1), "marginal_cost": u(0, 2)}
        n.add("Link", name, bus0=ends[0], bus1=ends[1], **link)
    n.add("Bus", "isle", v_nom=220)
    n.add("Load", "isle", bus="isle", p_set=series(n, u(10, 60, 6)))
    n.add("Generator", "isle", bus="isle", p_nom=99, marginal_cost=series(n, u(5, 120, 6)))
    n.add("Link", "cable", bus0="b 1", bus1="isle", p_nom=40, p_min_pu=-u(0, 1))
    return n


def weighted(rng):
    """Each snapshot stands for 100 times the hours that it lasts."""
    return with_block(meshed(rng, (50.0, 0.5)), rng)


def unequal(rng):
    n = meshed(rng, (rng.uniform(1, 900, 6), 1.0))
    for component, names in (("StorageUnit", ["pump"]), ("Store", ["tank", "cells"])):
        for name in names:
            n.remove(component, name)
    n.remove("Link", "in")
    n.remove("Link", "out")
    return n


def with_block(n, rng):
    unit = {"p_nom": 150, "p_min_pu": 0.9, "marginal_cost": rng.uniform(20, 40)}
    n.add("Generator", "block", bus="b 3", committable=True, **unit)
    return n


def expanded(rng):
    """What only a saved optimum settles."""
    n, u = meshed(rng), rng.uniform
    n.lines.loc["l1", ["s_nom", "s_nom_extendable", "capital_cost"]] = 5, True, 40
    n.transformers.loc["t1", ["s_nom_extendable", "capital_cost"]] = True, 30
    n.generators.loc["wind", ["p_nom_extendable", "capital_cost"]] = True, 200
    n.storage_units.loc["pump", "cyclic_state_of_charge"] = True
    n.stores.loc["cells", "e_cyclic"] = True
    n.generators.loc["x1", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    dam = {"p_nom": 30, "p_min_pu": 0, "max_hours": 5, "marginal_cost": 1, "standing_loss": 0.01}
    n.add("StorageUnit", "dam", bus="b 2", inflow=series(n, u(0, 40, 6)), **dam)
    n.add("Link", "loop", bus0="b 0", bus1="b 5", p_nom=30, efficiency=0.95, marginal_cost=0.5)
    for carrier in ("gas", "heat"):
        n.add("Bus", carrier, carrier=carrier)
    n.add("Generator", "well", bus="gas", p_nom=500, marginal_cost=u(10, 20))
    n.add("Generator", "boiler", bus="heat", p_nom=50, marginal_cost=30)
    n.add("Load", "heat", bus="heat", p_set=20)
    ports = {"bus0": "gas", "bus1": "heat", "bus2": "b 4"}
    n.add("Link", "chp", **ports, p_nom=60, efficiency=0.4, efficiency2=0.35)
    n.add("Carrier", "oil", co2_emissions=0.3)
    n.add("Generator", "oil", bus="b 6", p_nom=60, marginal_cost=3, carrier="oil")
    n.add("GlobalConstraint", "co2", sense="<=", constant=100)
    return n


def started(rng):
    n = with_block(unequal(rng), rng)
    columns = ["start_up_cost", "shut_down_cost", "stand_by_cost", "min_up_time", "up_time_before"]
    n.generators.loc["block", columns] = 300, 50, 20, 2, 0
    return n


def feeder(rng):
    """A power flow of three snapshots, with no costs."""
    n, u = pypsa.Network(), rng.uniform
    n.set_snapshots(range(3))
    n.add("Bus", "grid", v_nom=110, v_mag_pu_set=1.02)
    for i in range(5):
        n.add("Bus", f"mv{i}", v_nom=20, v_mag_pu_set=1.01)
    n.add("Bus", "lv", v_nom=0.4)
    kind = {"type": "25 MVA 110/20 kV", "tap_position": int(rng.integers(-2, 3))}
    n.add("Transformer", "main", bus0="grid", bus1="mv0", **kind, num_parallel=2)
    circuit = {"x": 0.06, "r": 0.01, "g": 0.003, "b": -0.02, "s_nom": 0.8, "phase_shift": 5}
    tap = {"tap_ratio": u(0.97, 1.03), "tap_side": 1, "model": ["t", "pi"][rng.integers(2)]}
    n.add("Transformer", "local", bus0="mv2", bus1="lv", **circuit, **tap)
    for i in range(1, 5):
        cable = {"type": "NA2XS2Y 1x185 RM/25 12/20 kV", "length": u(1, 4), "s_nom": 12}
        n.add("Line", f"l{i}", bus0=f"mv{rng.integers(i)}", bus1=f"mv{i}", **cable)
        powers = {"p_set": series(n, u(0.2, 2, 3)), "q_set": series(n, u(0, 0.5, 3))}
        n.add("Load", f"load{i}", bus=f"mv{i}", **powers)
    n.add("Load", "homes", bus="lv", p_set=0.3, q_set=0.1)
    n.add("Generator", "sun", bus="mv3", p_set=series(n, u(0, 3, 3)), q_set=0.2, carrier="solar")
    n.add("Generator", "hydro", bus="mv4", p_set=1, control="PV")
    n.add("Generator", "upstream", bus="grid", control="Slack")
    n.add("ShuntImpedance", "bank", bus="mv1", g=1e-4, b=1e-3)
    return n


def looped(rng):
    """A power flow with a phase shifter in a loop, a lossy link and a grid of DC lines."""
    n, u = meshed(rng), rng.uniform
    for table in (n.generators, n.storage_units, n.stores, n.links):
        table["marginal_cost"], table["p_set"] = 0.0, u(1, 15, len(table))
    for name in ("marginal_cost", "p_set"):
        n.generators_t[name] = n.generators_t[name].iloc[:, :0]
    n.links.loc["in", "p_set"] = n.links.at["out", "p_set"] = n.stores.at["cells", "p_set"] = 0
    n.links.loc["cable", "efficiency"] = 0.9
    n.transformers.loc["t1", "phase_shift"] = u(2, 6)
    for i in range(3):
        n.add("Bus", f"dc{i}", v_nom=400, carrier="DC")
    for i, mw in enumerate((30, -10, -20)):
        n.add("Line", f"dc{i}", bus0=f"dc{i}", bus1=f"dc{(i + 1) % 3}", r=u(1, 5), s_nom=50)
        n.add("Link", f"station{i}", bus0=f"b {i}", bus1=f"dc{i}", p_nom=50, p_min_pu=-1, p_set=mw)
    return n


def save(n, path):
    n.export_to_netcdf(f"{path}.nc")
    n.export_to_csv_folder(str(path))


def flows(n):
    """MW in each snapshot, by the ends of the active lines and transformers."""
    found = {}
    for table, results in ((n.lines, n.lines_t), (n.transformers, n.transformers_t)):
        for name, row in table.iterrows():
            if row.get("active", True):
                key = f"{row.bus0}>{row.bus1}"
                found[key] = (results.p0[name].to_numpy() + found.get(key, 0)).tolist()
    return found


def capital_cost(n):
    """The part of the objective that no operation changes."""
    total = 0.0
    tables = (n.generators, n.storage_units, n.links, n.lines, n.transformers, n.stores)
    for table, size in zip(tables, ["p_nom"] * 3 + ["s_nom"] * 2 + ["e_nom"], strict=True):
        built = table[table[f"{size}_extendable"]]
        total += (built.capital_cost * built[f"{size}_opt"]).sum()
    return total - (getattr(n, "objective_constant", 0) or 0)


def judge(n, path, optimise=True):
    save(n, path)
    if optimise:
        options = {"output_flag": False, "mip_rel_gap": 0, "threads": 1}
        assert n.optimize(solver_name="highs", solver_options=options)[0] == "ok"
        save(n, f"{path}-solved")
        found = {"cost": n.objective - capital_cost(n), "flows": flows(n)}
    else:
        n.lpf()
        found = {"flows": flows(n)}
        if "DC" not in set(n.buses.carrier):
            assert n.pf(use_seed=True, x_tol=1e-9)["converged"].all().all()
            found["voltages"] = n.buses_t.v_mag_pu.to_dict("list")
            found["angles"] = n.buses_t.v_ang.to_dict("list")
    Path(f"{path}.json").write_text(json.dumps(found))


logging.disable(logging.CRITICAL)
warnings.simplefilter("ignore")
if VERSION >= (1, 0):
    pypsa.options.general.allow_network_requests = False

if __name__ == "__main__":
    for case in sys.argv[2:]:
        maker, seed = case.split("-")
        network = globals()[maker](np.random.default_rng(int(seed)))
        judge(network, Path(sys.argv[1]) / case, maker not in ("feeder", "looped"))
