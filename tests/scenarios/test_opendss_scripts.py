"""Reading an OpenDSS script as people have them, and refusing what cannot work."""

import sys

import pytest
from commands import flexrelay
from opendss_cases import DAY, STREET, judge, write_case

from flexrelay.market.errors import InputError
from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.market.formulations.opendss.engine import Engine
from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import Scenario
from flexrelay.study.plans.parcels import digest_of, files_of

END = STREET.count("\n") + 1
OVERLOAD = "Edit Load.chargers kw=130 vminpu=0 vlowpu=0"
SUN = """\
New XYCurve.vv npts=4 xarray=[0.5 0.99 1.05 1.5] yarray=[0 0 -0.6 -0.6]
New XYCurve.heat npts=2 xarray=[0 100] yarray=[1.1 0.7]
New Loadshape.sun npts=4 interval=1 mult=[0.1 0.6 1 0.4]
New Tshape.air npts=4 interval=1 temp=[10 30 60 40]
New PVSystem.roof bus1=c.3 phases=1 kv=0.23 kva=22 pmpp=18 p-tcurve=heat daily=sun tdaily=air
"""


def series(case):
    return read_grid_series(case, read_system(case), "dso")


def drawn_mw(case, period=1):
    return flow_of(series(case).at(period)).drawn_mw


def fault(case):
    (found,) = check_scenario(case).faults
    return found


def test_a_script_from_windows_is_read_as_it_is_and_writes_nothing(tmp_path, monkeypatch):
    plain = write_case(tmp_path / "plain", STREET + SUN)
    master = (
        "/* Our street\r\nNew Load.old bus1=b kw=500\r\n*/\r\n"
        'Set DataPath="C:\\Models"\r\nCompile (Parts\\NETWORK)\r\nvar @size=18\r\n'
        + SUN.replace("mult=[0.1 0.6 1 0.4]", "mult=(file=Data\\Sun.csv, col=2) act=dblsave")
        .replace("xarray=[0 100] yarray=[1.1 0.7]", "csvfile=heat.csv")
        .replace("temp=[10 30 60 40]", "temp=(file=air.csv)")
        .replace("pmpp=18", "pmpp=@size")
        + "~ debug=yes\nNew Monitor.m line.ab\nNew EnergyMeter.e line.ab action=zonedump\n"
        "Set tracecontrol=yes rec=yes\nSolve\nShow Voltages\nExport Currents\nPlot Profile\n"
        "Save Circuit\nSolve mode=daily number=3 demandinterval=yes\nBuscoords lost.csv\n"
    )
    files = {
        "dso__parts__network_dss": STREET,
        "dso__parts__data__sun_csv": "1,0.1\n2,0.6\n3,1\n4,0.4\n",
        "dso__parts__heat_csv": "0,1.1\n100,0.7\n",
        "dso__parts__air_csv": "10\n30\n60\n40\n",
    }
    case = write_case(tmp_path / "a case (new)", master, **files)
    day = write_case(tmp_path / "day", master, periods=4, **files)
    monkeypatch.chdir(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    assert drawn_mw(case) == pytest.approx(judge(plain / "dso/master.dss", {}).drawn_mw, abs=1e-8)
    for period in (3, 1):
        hour = f"set mode=daily number=1 stepsize=1h hour={period - 1}"
        found = judge(plain / "dso/master.dss", {}, hour)
        assert drawn_mw(day, period) == pytest.approx(found.drawn_mw, abs=1e-8)
    assert sorted(tmp_path.rglob("*")) == before
    assert ["own periods" in note or "lost.csv" in note for note in check_scenario(case).notes] == [
        True,
        True,
    ]


@pytest.mark.parametrize(
    ("shape", "kw"),
    [
        ("npts=4 interval=0.5 mult=[0.2 0.4 1 0.6]", (5.7, 15.2, 5.7)),
        ("npts=2 interval=2 mult=[0.5 1]", (9.5, 9.5, 19)),
        ("npts=3 interval=1 mult=[3 8 5] useactual=yes", (3, 8, 5)),
        ("npts=2 interval=0 hour=[2 4] mult=[1 0]", (4.75, 14.25, 14.25)),
    ],
)
@pytest.mark.parametrize("key", ["daily", "yearly"])
def test_a_period_has_the_mean_of_each_shape(tmp_path, shape, kw, key):
    script = f"{STREET}New Loadshape.s {shape}\nEdit Load.chargers {key}=s\n"
    case = write_case(tmp_path, script, periods=3)
    (tmp_path / "plain.dss").write_text(STREET)
    for period, own in enumerate(kw, start=1):
        found = judge(tmp_path / "plain.dss", {}, f"edit load.chargers kw={own} pf=0.99")
        assert drawn_mw(case, period) == pytest.approx(found.drawn_mw, abs=1e-8)


def test_the_clock_says_where_the_day_begins(tmp_path):
    early = write_case(tmp_path / "early", STREET + DAY, periods=4)
    late = write_case(tmp_path / "late", STREET + DAY, periods='2\nstart = "2026-03-04 02:00"')
    assert drawn_mw(late, 1) == pytest.approx(drawn_mw(early, 3)) != drawn_mw(early, 1)


def test_inverters_follow_their_curve_whatever_was_solved_before(tmp_path):
    script = f"{STREET}{SUN}New InvControl.i mode=voltvar vvc_curve1=vv\n"
    case = write_case(tmp_path, script)
    grid = series(case).at(1)
    for more in ({"c.3": 0.004}, {"c.3": -0.01}, {"c.3": 0.003}):
        flow, found = flow_of(grid.after(more)), judge(case / "dso/master.dss", more)
        assert (flow.drawn_mw, flow.drawn_mvar) == pytest.approx(
            (found.drawn_mw, found.drawn_mvar), abs=1e-6
        )
    idle = judge(case / "dso/master.dss", more, "set controlmode=off")
    assert flow.drawn_mvar > idle.drawn_mvar + 1e-3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Line.x bus1=c bus2=e linecode=none", "OpenDSS says:"),
        ("New Load.x bus1=c colour=red", "colour"),
        ("Nwe Load.x", 'OpenDSS has no command "Nwe"'),
        ("Redirect lost.dss", 'there is no file "lost.dss"'),
        ("Redirect ../tso/buses.csv", "lies outside dso/"),
        ("Redirect MASTER.dss", "redirects to itself"),
        ("DOScmd echo hello", "starts a program"),
        ("New Generator.g bus1=c UserM=model.dll", "loads a library"),
        ("Reduce", "does more than describe the circuit"),
    ],
)
def test_a_fault_has_its_file_and_line(tmp_path, line, cause):
    found = fault(write_case(tmp_path, f"{STREET}{line}\n"))
    assert found.startswith(f"dso/master.dss line {END}: ") and cause in found


def test_check_names_the_line_of_a_redirected_file(tmp_path):
    case = write_case(
        tmp_path, f"{STREET}Redirect more.dss\n", dso__more_dss="\n\nEdit Lode.x kw=1"
    )
    done = flexrelay("check", case)
    assert done.status and "dso/more.dss line 3: OpenDSS says" in done.out + done.err


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"script": "! nothing yet\n"}, "makes no circuit"),
        ({"script": STREET + "Edit Load.chargers kw=900 vminpu=0 vlowpu=0"}, "finds no solution"),
        ({"script": STREET + DAY + OVERLOAD, "periods": 4}, "no solution in period 3"),
        ({"script": STREET + "New Vsource.two bus1=c basekv=0.4"}, "Vsources at one bus"),
        ({"script": STREET + "SetkVBase a 0.4\nNew Line.x c e\nNew Load.x 3 e"}, "no base volt"),
        ({"script": STREET + "Set LoadModel=admittance"}, "would scale every bid"),
        ({"script": STREET.replace("grid", "hv")}, 'source bus of dso/master.dss, which is "hv"'),
        ({"bids": "x,dso,d.1,up,1,1\n"}, 'bus "d.1" is not in dso/master.dss'),
        ({"dso__lines_csv": "from_bus,to_bus,x_pu\n"}, "the script gives the lines"),
        ({"dso__buses_csv": "bus,v_min_pu\nc.1,1.2\n"}, "row 2: v_min_pu 1.2 is above"),
        ({"dso__buses_csv": "bus,load_mw\nc,1\n"}, "load_mw"),
        ({"keys": "shared_voltage = true"}, '"opendss" on both sides, and tso has "dc"'),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, given, cause):
    assert cause in fault(write_case(tmp_path, **given))


def test_a_load_behind_an_open_switch_has_no_limit_and_takes_no_bid(tmp_path):
    found = check_scenario(write_case(tmp_path, STREET + "Open Line.spur 1\n"))
    assert any('no source feeds "d.2"' in note for note in found.notes)
    assert len(found.faults) == 1 and 'bus "d.2" is not in' in found.faults[0]


@pytest.mark.parametrize(
    "line", ["redirect more.dss", "show voltages", "new loadshape.s npts=1 csvfile=more.csv"]
)
def test_a_script_that_is_handed_over_may_name_no_file(line):
    with pytest.raises(InputError, match="may only describe its circuit"):
        Engine(f"new circuit.sent\n{line}", False)


def test_a_scenario_and_a_parcel_keep_the_folders_of_a_script(tmp_path):
    case = write_case(tmp_path / "case", "Redirect a/b.dss\n", dso__a__b_dss=STREET)
    saved = Scenario.load(case).save(tmp_path / "saved")
    assert drawn_mw(saved) == drawn_mw(case) and "case/dso/a/b.dss" in files_of(case, ())
    (saved / "dso/a/b.dss").write_text(STREET + DAY)
    assert digest_of(saved) != digest_of(case)


def test_without_the_engine_check_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    assert "pip install '.[opendss]'" in fault(write_case(tmp_path))
