"""A sampler and a power flow for `uncertain_feeder`, which share no code with the product.

The power flow sweeps a tree backward and forward, for all draws at once.
"""

from collections import defaultdict

import numpy as np


def unsafe_share(spec, played, count=100_000, caps=False):
    rng, grid, tables = np.random.default_rng(7), spec.grids["dso"], spec.tables
    errors = defaultdict(lambda: rng.standard_normal(count))

    def factor(agent, name):
        (row,) = (own for own in tables[f"{agent}/errors.csv"] if own["profile"] == name)
        forecast = tables[f"{agent}/profiles.csv"][0][name]
        spread = row["sigma"] * forecast + row.get("sigma_abs", 0)
        return forecast, forecast + spread * errors[row.get("group") or (agent, name)]

    awarded = defaultdict(float)
    for _, award in played.awards():
        awarded[award.bid] += award.mw
    load = factor("dso", "load")[1]
    drawn = {x["bus"]: load * complex(x["load_mw"], x["load_mvar"]) for x in grid["buses"]}
    for plant in tables["pool/assets.csv"]:
        forecast, share = factor("pool", plant["profile"])
        mw, down = plant["capacity_mw"] * share.clip(0, 1), awarded[plant["asset"] + "-down"]
        capped = np.minimum(mw, plant["capacity_mw"] * forecast - down)
        drawn[plant["bus"]] -= capped if caps and down else np.maximum(mw - down, 0)
    for row in (row for row in spec.bids if row["operator"] == "dso"):
        drawn[row["bus"]] -= awarded[row["bid"]]
    return float(_is_unsafe(grid, spec.interfaces[0], drawn).mean())


def _is_unsafe(grid, at, drawn):
    """With the manual's tolerances."""
    model, base, lines = grid["grid_model"], grid["base_mva"], grid["lines"]
    v = dict.fromkeys(drawn, 1.0 + 0j)
    for _ in range(12 if model == "ac" else 1):
        below = {bus: np.conj(mva / v[bus]) for bus, mva in drawn.items()}
        for row in reversed(lines):
            below[row["from_bus"]] = below[row["from_bus"]] + below[row["to_bus"]]
        for row in lines:
            drop = complex(row["r_pu"], row["x_pu"]) * below[row["to_bus"]] / base
            before = v[row["from_bus"]]
            v[row["to_bus"]] = (
                before - drop if model == "ac" else np.sqrt(before**2 - 2 * drop.real)
            )
    share, pu = (1e-3, 1e-4) if model == "ac" else (1e-6, 1e-6)
    flow = below[at["dso_bus"]].real
    unsafe = (flow < at["min_mw"] - 1e-6) | (flow > at["max_mw"] + 1e-6)
    for row in lines:
        current = below[row["to_bus"]]
        size = (
            abs(current.real) / row["limit_mw"]
            if model == "dc"
            else abs(current) / row["limit_mva"]
        )
        unsafe |= size > 1 + share
    for bus in grid["buses"] if model != "dc" else ():
        size = abs(v[bus["bus"]])
        unsafe |= (size > bus["v_max_pu"] + pu) | (size < bus.get("v_min_pu", 0.9) - pu)
    return unsafe


def with_uniform_margin(spec, share):
    """Of every rating, and of every voltage's room from 1 p.u."""
    for row in spec.grids["dso"]["lines"]:
        row |= {key: row[key] * (1 - share) for key in ("limit_mw", "limit_mva") if row.get(key)}
    for row in (row for row in spec.grids["dso"]["buses"] if "v_max_pu" in row):
        row["v_max_pu"] -= share * (row["v_max_pu"] - 1)
    return spec
