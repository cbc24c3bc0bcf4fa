"""A run's folder with the tables of a day of many buses, which a run would be slow to fill."""

import numpy as np
import pandas as pd
from systems import bid, feeders

from flexrelay.study import run
from flexrelay.study.launch.before import before_of


def noisy_day(work, buses=2000, periods=96, launcher=None):
    """No figure follows from another, so the tables compress worse than those of a real grid."""
    spec = feeders(1, [bid("cheap", "dso", "end", "up", 5, 10)])
    spec.periods = {"count": periods, "minutes": 15}
    result = run(spec.write(work / "case"), "common", out=work / "run", launcher=launcher)
    rng = np.random.default_rng(1)
    names = np.array(["root", "end", *(f"MV1.101 Bus {i}" for i in range(2, buses))])
    parents = np.array([rng.integers(max(0, i - 12), i) for i in range(1, buses)])
    places = np.tile([11.4, 53.6], (buses, 1))
    for i, parent in enumerate(parents, start=1):
        places[i] = places[parent] + rng.normal(0, 0.002, 2)
    limits = rng.choice([0.19, 0.4, 4.1, 7.6, 25.0], buses - 1)

    def write(folder, name, count=periods, **columns):
        width = len(next(iter(columns.values())))
        whole = {key: np.resize(x, count * width) for key, x in columns.items()}
        table = pd.DataFrame({"period": np.repeat(np.arange(1, count + 1), width), **whole})
        table.to_csv(folder / f"{name}.csv", index=False)

    def noise(mean, deviation, width):
        return rng.normal(mean, deviation, (periods, width))

    for folder in (
        result.folder / "dso",
        before_of(result, launcher and launcher._handle).folder / "dso",
    ):
        mw, mvar = (limits * noise(0, deviation, buses - 1) for deviation in (0.3, 0.1))
        flows = {"flow_mw": mw, "flow_mvar": mvar, "flow_mva": np.hypot(mw, mvar)}
        flows |= {"limit_mw": np.nan, "limit_mvar": np.nan, "limit_mva": limits}
        write(folder, "flows", from_bus=names[parents], to_bus=names[1:], **flows)
        voltages = {"v_pu": noise(1.01, 0.015, buses), "v_min_pu": 0.95, "v_max_pu": 1.06}
        write(folder, "voltages", bus=names, **voltages)
        write(folder, "places", 1, bus=names, x=places[:, 0], y=places[:, 1])
    write(result.folder / "dso", "nodal_prices", bus=names, layer=2, price=noise(60, 10, buses))
    active = names[::20]
    activated = {"bid": active, "bus": active, "fsp": "fsp", "operator": "dso", "layer": 2}
    activated |= {"direction": ["up", "down"], "mw": np.abs(noise(0, 0.1, len(active)))}
    write(result.folder, "activations", **activated, price=10, buyer="tso", weight_h=0.25)
    return result.folder
