"""Judges the limits' prices by clearing again with one limit a little wider."""

import copy
import re
from itertools import count

import pandas as pd
from harness import play

_FOLDERS = count()


def played(spec, folder, scheme="common", **options):
    return play(spec.write(folder / f"case{next(_FOLDERS)}"), scheme, **options)


def limits_of(spec, run):
    """A row for each stated limit, whatever the outage, with its prices over the run."""
    tables = [run.table(name, "limits").assign(operator=name) for name in spec.grids]
    table = pd.DataFrame([row for own in tables for row in own.to_dict("records")])
    if table.empty:
        return []
    prices = ["price", "shared_price"]
    table[prices] = table[prices].astype(float) * run.summary.periods[0].weight_h
    is_lost = (table["kind"] == "interface") & table["price"].isna()
    table = table[~(is_lost & table["element"].isin(table["element"][~is_lost]))]
    keys = ["operator", "kind", "element", "from_bus", "to_bus", "bus", "side", "limit"]
    sums = table.groupby(keys)[prices].agg(lambda x: x.sum(skipna=False))
    return list(sums.reset_index().itertuples())


def widened(spec, steps):
    """Each step is a row of `limits_of`, and so much more room."""
    spec = copy.deepcopy(spec)
    for row, step in steps:
        own, keys = _stated(spec, row)
        for key in (key for key in keys if own.get(key) is not None):
            if abs(own[key] - row.limit) < 1e-8:
                own[key] = float(own[key] + (-step if row.side == "lower" else step))
    return spec


def _stated(spec, row):
    grid, end = spec.grids[row.operator], "min" if row.side == "lower" else "max"
    if row.kind == "voltage":
        bus = next(bus for bus in grid["buses"] if bus["bus"] == row.bus)
        bus.setdefault(f"v_{end}_pu", row.limit)
        return bus, [f"v_{end}_pu"]
    if row.kind == "interface":
        ends = re.fullmatch(r"the interface flow to (.*) at bus (.*)", row.element).groups()
        at = (x for x in spec.interfaces if (x["dso"], x.get("tso_bus") or x["parent_bus"]) == ends)
        return next(x for x in at if x[f"{end}_mw"] == row.limit), [f"{end}_mw"]
    if row.kind == "interface-reactive":
        return next(at for at in spec.interfaces if at["dso"] == row.operator), [f"{end}_mvar"]
    circuit = re.search(r"\(circuit (\d+)\)", row.element)
    lines = [x for x in grid["lines"] if (x["from_bus"], x["to_bus"]) == (row.from_bus, row.to_bus)]
    keys = {"angle": [f"{end}_angle_deg"], "reactive": ["limit_mvar"], "apparent": ["limit_mva"]}
    return lines[int(circuit[1]) - 1 if circuit else 0], keys.get(
        row.kind, ["limit_mw", "emergency_limit_mw", *["limit_mva"] * ("grid_model" not in grid)]
    )


def step_for(row, share):
    return share * (0.01 if row.kind == "voltage" else abs(row.limit) or 1.0)


def saving(spec, folder, row, cost, share=1e-3, scheme="common", **options):
    """Per unit."""
    step = step_for(row, share)
    return (cost - played(widened(spec, [(row, step)]), folder, scheme, **options).cost) / step
