"""The bundled study `street`: the manual's figures, with OpenDSS as the judge of each dispatch."""

import os
import subprocess
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from commands import FLEXRELAY, flexrelay
from opendss_cases import judge

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import report, run
from flexrelay.study.sweeps.measures import measure
from flexrelay.study.sweeps.points import read_study

CASE, TWIN = locate("street"), "`exact` on the twin"
MANUAL = (Path(__file__).parents[3] / "docs" / "guides" / "three-phases.md").read_text("utf-8")
SECTION = MANUAL.partition("## What one phase hides")[2].partition("\n## ")[0]
ASSETS = pd.read_csv(CASE / "roofs" / "assets.csv", index_col="asset")
CARS = pd.read_csv(CASE / "cars" / "fleets.csv", index_col="fleet")
SUN = pd.read_csv(CASE / "roofs" / "profiles.csv", index_col="period").sun
PERIODS, BAND = range(1, 13), (0.94, 1.10)


def injections(period, result):
    """MW by phase of a pole: the schedules from the case's files, and a run's activations."""
    mw, buses = Counter(), {**ASSETS.bus, **CARS.bus}
    for roof in ASSETS.query("kind == 'solar'").itertuples():
        mw[roof.bus] += roof.capacity_mw * SUN[period]
    for car in CARS.itertuples():
        before, after = (
            min(max(hour - car.arrival_h, 0) * car.power_kw, car.energy_kwh)
            for hour in (2 * period - 2, 2 * period)
        )
        mw[car.bus] -= (after - before) / 2e3
    for row in result.activations.itertuples() if result else ():
        if (row.period, row.operator) == (period, "street"):
            mw[buses[row.asset]] += row.mw if row.direction == "up" else -row.mw
    return mw


def judged(period, mw, *commands):
    hour = (4 + 2 * period) % 24
    clock = f"set mode=daily number=1 stepsize=2h hour={hour}"
    return judge(CASE / "street" / "master.dss", mw, *commands, clock)


def judged_day(result=None):
    return [judged(period, injections(period, result)) for period in PERIODS]


def is_written(head, *figures):
    """The manual's row agrees to within one of each cell's last digit."""
    (line,) = (line for line in SECTION.splitlines() if line.startswith(f"| {head} |"))
    cells = [cell.strip() for cell in line.removeprefix(f"| {head} |").split("|")[:-1]]
    for cell, figure in zip(cells, figures, strict=True):
        digits = len(cell.partition(".")[2])
        assert float(cell) == pytest.approx(figure, abs=10**-digits * (1 if digits else 0.6)), line


@pytest.fixture(scope="module")
def runs(launcher, tmp_path_factory):
    """By their names in the manual."""
    found, folder = {}, tmp_path_factory.mktemp("street")
    for i, point in enumerate(read_study("street")[1]):
        if point.scheme != "common":
            case, rule = point.columns["case"], point.options.get("allocation")
            name = f"`{point.scheme}`" + f", `{rule}`" * bool(rule)
            result = run(case, point.scheme, out=folder / str(i), **point.options)
            found[name if case == "street" else TWIN] = result
    return found


@pytest.mark.slow
def test_the_manual_has_each_runs_figures(runs):
    assert len(runs) == 6
    for name, result in runs.items():
        own = measure(0, result).figures
        shares = (100 * own[key] for key in ("curtailed_share", "least_share"))
        prices = (100 * own[key] for key in ("prices_seen_by_dsos", "prices_recovered"))
        is_written(name, own["total_cost"], *shares, own["jain_index"], *prices)
        assert (own["status"], own["limits_read"], result.recovery.bids.sum()) == ("safe", 0, 177)
    for dearer, cheaper in (("`exact`", TWIN), ("`operating-envelopes`, `equal`", "`exact`")):
        assert (
            f"{100 * (runs[dearer].total_cost / runs[cheaper].total_cost - 1):.0f} % more"
            in SECTION
        )
    for name in ("`exact`", "`envelope`"):
        assert list(runs[name].curtailment.query("share < 0.999").asset) == ["roof-13"]


@pytest.mark.slow
def test_opendss_confirms_every_verdict(runs):
    for result in (result for name, result in runs.items() if name != TWIN):
        day = judged_day(result)
        assert all(own.is_safe(*BAND) for own in day)
        reported = result.private_table("street", "phase_voltages").set_index(["period", "bus"])
        for period, own in enumerate(day, 1):
            theirs = {node: reported.v_pu[period, node] for node in own.voltages}
            assert own.voltages == pytest.approx(theirs, abs=1e-6)


@pytest.mark.slow
def test_what_the_balanced_view_misses(runs):
    for dispatch, result in (("no market", None), ("the twin's `exact`", runs[TWIN])):
        twin = result or runs[TWIN].before
        v_pu = twin.private_table("street", "voltages").query("bus not in ['grid', 'kiosk']").v_pu
        cable = twin.private_table("street", "flows").query("from_bus != 'grid'")
        loading = 100 * (cable.flow_mva / cable.limit_mva).max()
        is_written(f"balanced | {dispatch}", v_pu.min(), v_pu.max(), loading, twin.unsafe_hours / 2)
        day = judged_day(result)
        v_pu = [v for own in day for v in own.voltages.values()]
        loading = 100 * max(own.loadings["line.kiosk_p1"] for own in day)
        unsafe = sum(not own.is_safe(*BAND) for own in day)
        is_written(f"by phase | {dispatch}", min(v_pu), max(v_pu), loading, unsafe)


@pytest.mark.slow
def test_the_twin_is_the_street_with_each_house_on_all_phases(runs):
    houses = (CASE / "street" / "houses.dss").read_text("utf-8").splitlines()
    words = (line.split() for line in houses if line.startswith("New Load."))
    spread = [f"edit {name} phases=3 kv=0.4 {bus[:-2]}.1.2.3" for _, name, bus, *_ in words]
    twin = runs[TWIN].private_table("street", "voltages").set_index(["period", "bus"]).v_pu
    for period in PERIODS:
        mw = Counter()
        for node, own in injections(period, runs[TWIN]).items():
            mw[node[:-2]] += own
        found = judged(period, mw, *spread).voltages
        assert found == pytest.approx({node: twin[period, node[:-2]] for node in found}, abs=1e-5)


@pytest.mark.slow
def test_the_page_the_trace_and_the_audit_tell_of_envelopes(runs):
    result = runs["`operating-envelopes`, `equal`"]
    page = report(result.folder, cost_split=False).read_text("utf-8")
    assert "Operating envelopes" in page and "injection (kW)" in page and "Layer 1" not in page
    limits = result.private_table("street", "envelopes").query("period == 4")
    assert "Period 4 (2026-06-15 12:00), in which the envelopes withhold the most" in page
    assert all(f">{1e3 * mw:.3f}<" in page for mw in limits.import_mw if mw > 0)
    public = report(result.folder, public=True).read_text("utf-8")
    assert "Operating envelopes" not in public
    assert "round 1" not in flexrelay("trace", result.folder).out
    told = " ".join(flexrelay("audit", result.folder, "--agent", "roofs").out.split())
    assert "The DSOs see the prices of 0 (0 %) of the 177 bids" in told
    assert "tso learns: each bid's name, DSO, volume and price" in told
    assert "bus, volume and price" not in told


@pytest.mark.slow
def test_without_the_engine_the_street_is_listed_and_says_what_to_install(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['dss'] = None\n")
    paths = os.pathsep.join(filter(None, (str(tmp_path), os.environ.get("PYTHONPATH"))))

    def without(*words):
        return subprocess.run(
            [*FLEXRELAY, *words],
            env=os.environ | {"PYTHONPATH": paths},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

    assert "street-balanced" in without("cases").stdout
    failed = without("run", "street", "--scheme", "exact")
    assert failed.returncode == 2 and "[opendss]" in failed.stderr
