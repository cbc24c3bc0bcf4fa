"""1,000 draws of the demo's day, against power-grid-model's batch for as many power flows."""

import shutil
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import flexrelay, median_s, versus

from flexrelay.scenarios.format.locate import locate

_DRAWS, _VOLTS, _BASE_VA = 1000, 1000.0, 100e6


def thousand_draws(_: str, work: Path) -> None:
    """Every profile of the DSO and of its FSP errs by itself."""
    case = shutil.copytree(locate("simbench-village"), work / "case")
    for agent, sigma in (("dso", 0.05), ("dso-fsp", 0.1)):
        names = pd.read_csv(case / agent / "profiles.csv").columns[1:]
        errors = pd.DataFrame({"profile": names, "sigma": sigma})
        errors.to_csv(case / agent / "errors.csv", index=False)
    more_s = []
    for i in range(3):
        plain, drawn = (
            flexrelay(
                "run", case, "-s", "exact", "--samples", count, "--out", work / f"{i}-{count}"
            )
            for count in (0, _DRAWS)
        )
        more_s.append(drawn["whole_s"] - plain["whole_s"])
    print(f"{drawn['unsafe_share']:.1%} of the draws are unsafe; {drawn['stages'][-1]}")
    model, update = _peer(case)
    for threads in (1, 2):
        seconds = median_s(
            lambda n=threads: model.calculate_power_flow(update_data=update, threading=n)
        )
        what = f"the draws, on top of the run, against power-grid-model with {threads} threads"
        versus(what, statistics.median(more_s), seconds)


def _peer(case: Path) -> tuple[Any, Any]:
    """The same grid, with its loads less its plants as drawn."""
    from power_grid_model import PowerGridModel, initialize_array

    buses, lines = (pd.read_csv(case / "dso" / f"{name}.csv") for name in ("buses", "lines"))
    count, at, ohms = len(buses), {bus: i for i, bus in enumerate(buses.bus)}, _VOLTS**2 / _BASE_VA

    def table(kind: str, first: int, size: int, **columns: Any) -> Any:
        rows = initialize_array("input", kind, size)
        for name, values in {"id": first + np.arange(size), **columns}.items():
            rows[name] = values
        return rows

    ends = {f"{end}_node": lines[f"{end}_bus"].map(at) for end in ("from", "to")}
    circuit = {"r1": lines.r_pu * ohms, "x1": lines.x_pu * ohms, "k": lines.ratio.fillna(1)}
    circuit |= {f"{x}1": lines[f"{x}_pu"].fillna(0) / ohms for x in "gb"}
    circuit |= {"theta": np.radians(lines.shift_deg.fillna(0)), "sn": 1e6 * lines.limit_mva}
    tables = {
        "node": table("node", 0, count, u_rated=_VOLTS),
        "generic_branch": table(
            "generic_branch", 1000, len(lines), from_status=1, to_status=1, **ends, **circuit
        ),
        "sym_load": table("sym_load", 2000, count, node=range(count), status=1, type=0),
        "source": table("source", 3000, 1, node=0, status=1, u_ref=buses.v_set_pu[0], sk=1e15),
    }
    rng, plants = np.random.default_rng(0), pd.read_csv(case / "dso-fsp" / "assets.csv")

    def drawn(agent: str, names: pd.Series, sigma: float) -> np.ndarray:
        shares = pd.read_csv(case / agent / "profiles.csv").reindex(columns=names).fillna(0)
        every = shares.to_numpy().repeat(_DRAWS, axis=0)
        return 1e6 * every * (1 + sigma * rng.standard_normal(every.shape))

    watts = drawn("dso", buses.load_profile, 0.05) * buses.load_mw.to_numpy()
    output = drawn("dso-fsp", plants.profile, 0.1) * plants.capacity_mw.to_numpy()
    np.subtract.at(watts.T, plants.bus.map(at), output.T)
    var = drawn("dso", buses.reactive_profile, 0.05) * buses.load_mvar.to_numpy()
    return PowerGridModel(tables), {"sym_load": {"p_specified": watts, "q_specified": var}}
