"""A user's program. `python program.py DIR` stores a run, a comparison and a sweep in DIR."""

import json
import sys
from pathlib import Path

from flexrelay.study import (
    Comparison,
    FlexrelayError,
    InputError,
    Launcher,
    Result,
    RunError,
    Sweep,
    baseline,
    compare,
    report,
    run,
    sweep,
)

TABLES = (
    *("operators", "fsps", "periods", "interfaces", "violations", "activations", "history"),
    *("thermal_violation", "ac_check", "recovery"),
)
SCHEMES = ["sequential", "prequalification", ("aggregation", {"step": 0.5}), "benders"]
UNSTEADY = ["bytes", "operator_bytes", "market_s", "startup_s"]


def rows(table):
    steady = table.drop(columns=UNSTEADY, errors="ignore")
    return json.loads(steady.reset_index().to_json(orient="records"))


def read_result(result):
    return {
        "what": [result.scenario, result.scheme, result.options],
        "verdict": [result.status, result.reason, result.total_cost, result.converged],
        "rounds": result.communication["rounds"],
        "said": sorted(result.messages["type"]),
        "disclosed": sorted(set(result.disclosure["kind"])),
        "voltages": rows(result.private_table("town", "voltages")),
        "flows": rows(result.private_table("city", "flows")),
        **{name: rows(getattr(result, name)) for name in TABLES},
    }


def read(folder):
    """All that `main` stores, as plain data."""
    comparison, swept = Comparison(folder / "comparison"), Sweep(folder / "sweep")
    return {
        "run": read_result(Result(folder / "run")),
        "comparison": rows(comparison.table.drop(columns="note")),
        "compared": [[each.status, rows(each.activations)] for each in comparison.results],
        "step": comparison.result("aggregation", step=0.5).to_dict()["total_cost"],
        "sweep": [swept.name, swept.missing, rows(swept.table.drop(columns="note"))],
    }


def main(folder, launcher):
    """Run it in this file's folder."""
    stored = {"launcher": launcher, "out": folder / "run"}
    run("scenario", "filtering", pricing="midpoint", ac_check=True, **stored)
    compare("scenario", schemes=SCHEMES, out=folder / "comparison", launcher=launcher)
    sweep("study.toml", out=folder / "sweep", workers=1)
    figures = read(folder)
    for name, scheme, options in (
        ("halves", "plugin.py:halves", {"pricing": "fixed", "price": {"town": 30, "city": 9}}),
        ("asking", "plugin.py:asking", {}),
        ("moody", "envelope", {"strategy": {"homes": "plugin.py"}, "bidding": "reprice"}),
    ):
        figures[name] = read_result(run("scenario", scheme, seed=3, launcher=launcher, **options))
    for scheme in ("common", "plugin.py:halves"):
        linked = run("battery", scheme, launcher=launcher)
        figures[scheme] = [linked.total_cost, rows(linked.private_table("homes", "assets"))]
    event = {"start": "2030-03-15T17:00", "end": "2030-03-15T18:00"}
    figures["baseline"] = baseline("readings.csv", method="high", x=1, y=2, **event).to_csv()
    try:
        run("scenario", "exact", step=1, launcher=launcher)
    except InputError as error:
        figures["refused"] = isinstance(error, FlexrelayError) and not isinstance(error, RunError)
    return figures


def draw(folder):
    return [report(folder / name) for name in ("run", "comparison", "sweep")]


if __name__ == "__main__":
    with Launcher() as shared:
        print(json.dumps(main(Path(sys.argv[1]), shared)))
