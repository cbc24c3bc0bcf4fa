"""Seeded links, deadlines and absences."""

import random

SIMULATED = {"clock": "simulated", "latency": 100}


def drawn_settings(seed, spec):
    """The deadline lies anywhere from before the first bid to after a long search."""
    rng = random.Random(f"timed {seed}")
    dsos = [name for name in spec.grids if name != "tso"]
    fsps = sorted({row["fsp"] for row in spec.bids})
    settings = SIMULATED | {"seed": seed, "deadline": round(0.1 * 1.5 ** rng.uniform(0.5, 10), 3)}
    for name, value in (("jitter", 100), ("loss", 0.2), ("bandwidth", 500), ("compute", 0.03)):
        settings |= {name: value} if rng.random() < 0.3 else {}
    if rng.random() < 0.4:
        start = rng.uniform(0, settings["deadline"])
        faults = rng.choice([{"down_from": start, "down_until": 99}, {"latency": 1000 * start}])
        settings["link"] = {f"{(dso := rng.choice(dsos))}:{parent_of(spec, dso)}": faults}
    if rng.random() < 0.5:
        settings["absent"] = [rng.choice([*dsos, *dsos, *fsps])]
    return settings


def parent_of(spec, dso):
    return next(at.get("parent", "tso") for at in spec.interfaces if at["dso"] == dso)
