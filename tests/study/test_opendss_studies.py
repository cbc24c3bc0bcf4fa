"""Factors, second circuits, representative days and reports on a grid in three phases."""

import math
from collections import Counter

import pytest
from commands import flexrelay
from harness import play
from opendss_cases import DAY, REGULATED, STREET, STREET_BIDS, dispatch, judge, write_case

from flexrelay.agents.scaling import scaled_grids
from flexrelay.market.errors import InputError
from flexrelay.market.factors import Factor
from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import Scenario, reinforce, run
from flexrelay.study.reports.durations import extremes_of
from flexrelay.study.reports.grids import RunGrids
from flexrelay.study.reports.map_data import MapData
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.phases import phases_chart
from flexrelay.study.reports.run_data import RunData

WIRES = """\
Clear
New Circuit.hill bus1=grid basekv=12.47
New WireData.acsr gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=300
New LineGeometry.pole nconds=4 nphases=3 reduce=y
~ cond=1 wire=acsr x=-4 h=28 units=ft
~ cond=2 wire=acsr x=-1.5 h=28 units=ft
~ cond=3 wire=acsr x=3 h=28 units=ft
~ cond=4 wire=acsr x=0 h=24 units=ft
New Linecode.cable nphases=3 r1=0.2 x1=0.1 r0=0.6 x0=0.3 c1=300 c0=250 units=km normamps=200
New Reactor.choke bus1=grid bus2=a r=0.05 x=0.4 normamps=300
New Line.over bus1=a bus2=b geometry=pole length=9000 units=ft
New Line.under bus1=b bus2=c linecode=cable length=7000 units=ft
New Line.switch bus1=c bus2=d switch=y
New Transformer.yard buses=[d e.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[900 900] xhl=5
~ %imag=1 %noloadloss=0.2 normhkva=800 wdg=2 rneut=0.02 xneut=0.01
New Transformer.can phases=1 windings=3 buses=[c.2 f.1.0 f.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
New Load.works bus1=e.1 phases=1 kv=0.277 kw=150 pf=0.9 vminpu=0.7
New Load.home bus1=f.1 phases=1 kv=0.12 kw=20
New Load.town bus1=c kv=12.47 kw=2000
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
"""


def scaled(case, *factors, period=1):
    system = read_system(case)
    series = read_grid_series(case, system, "dso")
    return flow_of(scaled_grids(series, "dso", system, factors).at(period))


def assert_alike(flow, found):
    drawn = pytest.approx((found.drawn_mw, found.drawn_mvar), rel=1e-6)
    assert (flow.drawn_mw, flow.drawn_mvar) == drawn
    voltages = {name: flow.voltages_pu[flow.index[name]] for name in found.voltages}
    assert voltages == pytest.approx(found.voltages, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["over", "under", "switch", "reactor.choke", "transformer.yard", "transformer.can"]
)
def test_more_circuits_are_as_the_script_would_have_them(tmp_path, name):
    element = name if "." in name else f"line.{name}"
    own = next(x for x in WIRES.lower().replace("\n~", "").split("\n") if f"{element} " in x)
    copies = "".join(own.replace(element, f"{element}{i}") + "\n" for i in (2, 3))
    (tmp_path / "built.dss").write_text(WIRES.replace("Set Volt", f"{copies}Set Volt"))
    factor = Factor("circuits", 1, line=name)
    flow = scaled(write_case(tmp_path / "case", WIRES, ""), factor, factor)
    assert_alike(flow, found := judge(tmp_path / "built.dss", {}))
    each = zip(flow.grid.lines, flow.flow_mva, strict=True)
    loadings = {x.equipment: mva / x.limit_mva for x, mva in each if x.limit_mva}
    assert loadings.keys() >= {element}
    for key in loadings.keys() & found.loadings.keys():
        assert loadings[key] == pytest.approx(found.loadings[key], rel=1e-5)


def test_a_ratio_is_that_of_the_taps(tmp_path):
    case = write_case(tmp_path, STREET + "Edit Transformer.kiosk wdg=2 tap=1.025")
    found = judge(case / "dso/master.dss", {}, "edit transformer.kiosk taps=[0.984 1.025]")
    assert_alike(scaled(case, Factor("ratio", 0.96, line="grid-a")), found)


@pytest.mark.parametrize(
    ("script", "factor", "cause"),
    [
        (STREET, Factor("ratio", 1.1, line="ab"), "line.ab is no transformer"),
        (STREET, Factor("circuits", 1, line="transformer.kisok"), '"transformer.kiosk"'),
        (STREET + "Open Line.bc 1 2", Factor("circuits", 1, line="bc"), "line.bc is open"),
        (REGULATED, Factor("ratio", 1.1, line="transformer.r2"), "regcontrol.r2 sets the ratio"),
    ],
    ids=["line", "slip", "open", "regulated"],
)
def test_a_factor_that_cannot_apply_says_why(tmp_path, script, factor, cause):
    with pytest.raises(InputError, match=f"a factor on dso: .*{cause}"):
        scaled(write_case(tmp_path, script, ""), factor)


@pytest.mark.parametrize(("periods", "homes"), [(1, "pf=0.95"), (2, "kvar=1.5")])
def test_a_factor_on_demand_reaches_every_kind_of_load(tmp_path, periods, homes):
    script = f"{STREET}New Loadshape.kw npts=1 mult=[4] qmult=[1] useactual=yes\n"
    script += "Edit Load.homes daily=kw\nLoad.farm.status=fixed\nLoad.bakery.status=exempt\n"
    sizes = {"bakery": "27 pf=0.95", "chargers": "28.5 pf=0.99", "farm": "9 pf=0.9"}
    edits = (f"edit load.{k} kw={x}" for k, x in (sizes | {"homes": f"6 {homes}"}).items())
    (tmp_path / "plain.dss").write_text(STREET)
    flow = scaled(write_case(tmp_path / "case", script, periods=periods), Factor("demand", 1.5))
    assert_alike(flow, judge(tmp_path / "plain.dss", {}, *edits))


@pytest.mark.slow
@pytest.mark.parametrize(
    "bids", [STREET_BIDS.replace("0.02,75", "0.02,5"), ""], ids=["bids", "none"]
)
def test_reinforce_finds_the_line_that_a_phase_needs(tmp_path, bids):
    script = STREET.replace("normamps=110", "normamps=200").replace("kw=19", "kw=23")
    case = write_case(tmp_path / "case", script, bids)
    table = reinforce(case, "exact", top=1, out=tmp_path / "out").table.set_index("candidate")
    twin = "New Line.bc2 bus1=b bus2=c linecode=cable length=0.15 units=km\nSet Volt"
    built = write_case(tmp_path / "built", script.replace("Set Volt", twin), bids)
    played = play(built, "exact")
    assert judge(built / "dso/master.dss", dispatch(played, bids)).is_safe()
    assert table.total_cost["dso: bc"] == pytest.approx(played.cost, abs=1e-4)


def test_representative_days_keep_the_values_of_the_shapes(tmp_path):
    days = [[0.2, 0.3], [0.9, 0.6], [0.25, 0.3], [0.4, 1.0]]
    mult = [x for day in days for x in day]
    script = f"{STREET}New Loadshape.e npts=8 interval=12 mult={mult} qmult={mult[::-1]}\n"
    case = write_case(tmp_path / "year", f"{script}Load.chargers.daily=e", periods="8\nminutes=720")
    done = flexrelay("cluster", case, "--days", 2, "--keep-peak", "--out", tmp_path / "days")
    assert done.status == 0, done.err
    system = read_system(tmp_path / "days")
    series = read_grid_series(tmp_path / "days", system, "dso")
    (peak,) = (i for i, day in enumerate(system.periods.days) if day.weight == 1)
    for place, period in enumerate(system.periods.of_block(peak)):
        steps = f"set mode=daily number=1 stepsize=12h hour={72 + 12 * place}"
        assert_alike(flow_of(series.at(period)), judge(case / "dso/master.dss", {}, steps))


def test_a_scenario_in_python_takes_a_script_and_its_tables(tmp_path):
    scenario = Scenario.load(case := write_case(tmp_path / "case", STREET + DAY))
    scenario.add_dso("other", STREET + DAY, actual={"evening": [0.5]})
    scenario.connect("other", tso_bus="t", dso_bus="grid", min_mw=-1, max_mw=1)
    scenario["other", "buses"] = [{"bus": "c.1", "v_min_pu": 0.9}]
    saved = scenario.save(tmp_path / "saved")
    grid = read_grid_series(saved, read_system(saved), "other").actual.at(1)
    assert_alike(flow_of(grid), judge(case / "dso/master.dss", {}, "load.chargers.kw=9.5"))
    assert [bus.name for bus in grid.buses if bus.v_min_pu == 0.9] == ["c.1"]
    assert "buses      12\n" in flexrelay("check", saved).out


def test_the_report_has_each_phase(launcher, tmp_path):
    case = write_case(tmp_path / "case")
    result = run(case, "sequential", out=tmp_path / "run", launcher=launcher)
    mw = Counter()
    for row in result.activations.query("operator == 'dso'").iloc:
        mw[row.bus] += row.mw * (1 if row.direction == "up" else -1)
    found = judge(case / "dso/master.dss", {"c": 0.0, **mw})
    data = RunData(result, Page(None, False))
    grids = RunGrids(data)
    own = next(grid for grid in MapData(grids).content()["grids"] if grid["operator"] == "dso")
    at, moved = own["buses"].index("c"), Counter()
    for bus, _, up_mw, _ in own["activations"][0]:
        moved[own["buses"][bus]] += up_mw
    assert moved["c"] == pytest.approx(mw["c"] + mw["c.1"] + mw["c.3"], abs=1e-5) and mw["c.3"]
    for phase in (1, 2, 3):
        v_pu = own["after"][f"v{phase}_pu"][0][at]
        assert v_pu == pytest.approx(found.voltages[f"c.{phase}"], abs=1e-4)
    fullest = dict(zip(own["lines"], own["after"]["fullest_phase"][0], strict=True))
    assert (fullest["spur"], fullest["bc"]) == (2, 3)
    (extremes,) = extremes_of(data, ["dso"])
    assert extremes.peak("highest voltage") == pytest.approx(max(found.voltages.values()), abs=1e-5)
    bars = phases_chart(grids).figure.axes[1].containers[0]
    assert math.isclose(bars[-1].get_width(), 100 * max(found.loadings.values()), abs_tol=0.01)
