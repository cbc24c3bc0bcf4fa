"""Importing an OpenDSS script: its power flow stays its own, as an engine loaded afresh has it."""

import csv
import json
import re
import warnings

import numpy as np
import pytest
from commands import flexrelay
from dss import DSS
from msgspec.structs import replace
from opendss_cases import DAY, STREET, judge

from flexrelay.market.errors import InputError
from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import import_scenario, run

SHAPES = """\
New Loadshape.sun npts=8 interval=0.5 mult=[0 0.1 0.5 1 0.9 0.6 0.3 0]
New Loadshape.cycle npts=8 interval=0.5 mult=[0 -0.5 -1 0 0.4 1 0.2 0]
"""
ROOF = "New PVSystem.roof bus1=c.1 phases=1 kv=0.23 kva=12 pmpp=10 pf=0.95 daily=sun\n"
ENGINE = "New Generator.chp bus1=b kv=0.4 kw=15 kvar=3 maxkvar=8 minkvar=-8 kva=20 daily=evening\n"
STORE = (
    "New Storage.cellar bus1=c.3 phases=1 kv=0.23 kwrated=4 kva=5 kwhrated=20 %stored=50 "
    "%reserve=10 %effcharge=96 %effdischarge=88 "
)
CURVE = "New XYCurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.4 0.4 -0.4 -0.4]\n"
SPLIT_PHASE = """\
New Transformer.pole phases=1 windings=3 buses=[grid.1.0 s.1.0 s.0.2] kvs=[6.35 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
Set VoltageBases=[11 0.4 0.208]
New PVSystem.shed bus1=s.1.2 phases=1 kv=0.24 kva=6 pmpp=6
"""
FLOATING = """\
New Transformer.works buses=[grid w] conns=[delta delta] kvs=[11 0.4] kvas=[100 100]
New Generator.mill bus1=w conn=delta kv=0.4 kw=20 pf=1
"""
TSO = """\
function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1.02 0 11 1 1.03 1.01; 2 1 5 1 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 5 0 9 -9 1.02 100 1 20 0];
mpc.branch = [1 2 0.01 0.1 0 50 50 50 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 30 0];
"""


def imported(folder, script, name="Master.dss", **options):
    """The scenario, and its warnings."""
    (master := folder / "model" / name).parent.mkdir(exist_ok=True)
    master.write_text(script)
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        case = import_scenario(master, out=folder / "case", **options)
    assert not check_scenario(case).faults
    return case, "\n".join(str(own.message) for own in found)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def assets(case):
    return {row["asset"]: row for row in rows(case / "dso-fsp" / "assets.csv")}


def scheduled_kw(case):
    """The input and the losses in each period, with every asset at its schedule."""
    system, shares, found = read_system(case), rows(case / "dso-fsp" / "profiles.csv"), []
    series = read_grid_series(case, system, "dso")
    for period in system.periods.all:
        grid = series.at(period)
        mw = {bus.name: 0.0 for bus in grid.buses}
        for own in (own for own in assets(case).values() if own["kind"] != "demand"):
            size = own["capacity_mw"] if own["kind"] == "solar" else own.get("schedule_mw") or 0
            share = shares[period - 1][own["profile"]] if own.get("profile") else 1
            mw[own["bus"]] += float(size) * float(share)
        buses = tuple(replace(bus, generation_mw=mw[bus.name]) for bus in grid.buses)
        flow = flow_of(replace(grid, buses=buses))
        found.append((1e3 * flow.drawn_mw, 1e3 * flow.drawn_mvar, 1e3 * flow.losses_mw))
    return np.array(found)


def engines_kw(folder, steps=0, settings="mode=daily stepsize=30m"):
    """The same by the engine alone, in a snapshot or through time."""
    engine, found = DSS.NewContext(), []
    engine.AllowChangeDir = False
    engine(
        [f'redirect "{folder / "model" / "Master.dss"}"', f"set {settings} number=1" * bool(steps)]
    )
    engine("set tolerance=1e-9 maxiterations=200 maxcontroliter=200")
    for _ in range(steps or 1):
        engine("solve")
        found.append((*-engine.ActiveCircuit.TotalPower, engine.ActiveCircuit.Losses[0] / 1e3))
    return np.array(found)


def same(expected):
    return pytest.approx(expected, rel=2e-5, abs=1e-4)


def test_plants_and_storage_become_assets_on_their_phases(tmp_path):
    script = STREET + DAY + SHAPES + ROOF + ENGINE + STORE + "state=discharging %discharge=50\n"
    case, _ = imported(tmp_path, script, days="none")
    roof, chp, cellar = (
        assets(case)[x] for x in ("pvsystem.roof", "generator.chp", "storage.cellar")
    )
    assert [(own["kind"], own["bus"]) for own in (roof, chp, cellar)] == [
        ("solar", "c.1"),
        ("generator", "b"),
        ("battery", "c.3"),
    ]
    assert float(roof["capacity_mvar"]) == same(((12**2 - 10**2) ** 0.5 - 3.28684) / 1e3)
    assert float(chp["reactive_share"]) == same((8 - 3) / 15)
    assert float(cellar["efficiency"]) == same(0.96 * 0.88)
    # What it can give before it is down to its reserve.
    assert 1e3 * float(cellar["initial_mwh"]) * (0.96 * 0.88) ** 0.5 == same(8 * 0.88)
    assert scheduled_kw(case) == same(engines_kw(tmp_path))
    assert (case / "dso" / "script" / "Master.dss").read_text() == script


@pytest.mark.parametrize(
    ("storage", "note"),
    [
        ("", ""),
        ("dispmode=follow daily=cycle pf=0.9", ""),
        ("dispmode=follow yearly=cycle daily=cycle %stored=100", ""),
        ("state=discharging", "cannot carry"),
        ("daily=sun dischargetrigger=0.8 chargetrigger=0.2", ""),
        ("dispmode=follow daily=cycle bus1=c.1.3 kv=0.4", "keep the power of the script's own"),
        ("\nNew StorageController.peak element=line.ab kwtarget=3 monphase=avg", "controllers"),
    ],
)
def test_a_day_is_the_engines_own_day(tmp_path, storage, note):
    case, notes = imported(tmp_path, STREET + DAY + SHAPES + ROOF + ENGINE + STORE + storage)
    periods = read_system(case).periods
    assert (periods.count, periods.minutes) == (8, 30) and note in notes
    assert scheduled_kw(case) == same(engines_kw(tmp_path, 8))


@pytest.mark.parametrize(
    ("plant", "why"),
    [
        ("New Generator.x bus1=c kv=0.4 kw=9 pf=1 conn=delta", "lie between phases"),
        ("New Generator.x bus1=c.1.2 phases=2 kv=0.4 kw=9", "two phases of three"),
        ("New Generator.x bus1=c kv=0.4 kw=9 model=2", "follows the voltage"),
        ("New Generator.x bus1=a kv=0.4 kw=9 model=3 maxkvar=2 minkvar=-2", "hold a voltage"),
        ("New Generator.x bus1=c kv=0.4 kw=-9", "also draw"),
        (CURVE + "New PVSystem.x bus1=c kv=0.4 kva=9 pmpp=7\nNew InvControl.i vvc_curve1=vv "
         "mode=voltvar derlist=[pvsystem.x] varchangetolerance=1e-6", "invcontrol"),
        (FLOATING + "CalcVoltageBases", "lie between phases"),
    ],
)  # fmt: skip
def test_what_no_asset_can_stand_for_stays_in_the_script(tmp_path, plant, why):
    case, notes = imported(tmp_path, STREET + SHAPES + ROOF + plant, days="none")
    assert list(assets(case)) == ["pvsystem.roof"] and why in notes
    assert scheduled_kw(case) == same(engines_kw(tmp_path))


def test_a_plant_stays_if_the_grid_has_no_solution_without_it(tmp_path):
    heavy = "Edit Load.chargers kw=130 vminpu=0 vlowpu=0\n"
    plant = "New Generator.x bus1=c.1 phases=1 kv=0.23 kw=125 kvar=18 vminpu=0.1"
    case, notes = imported(tmp_path, STREET + heavy + plant)
    assert not assets(case) and "the script needs for a solution" in notes


def test_a_plant_across_a_split_phase_is_an_asset_on_both_halves(tmp_path):
    case, _ = imported(tmp_path, STREET + SPLIT_PHASE + "CalcVoltageBases")
    assert assets(case)["pvsystem.shed"]["bus"] == "s"
    assert scheduled_kw(case) == same(engines_kw(tmp_path))


def test_days_are_picked_from_a_yearly_shape_whose_name_has_dots(tmp_path):
    (tmp_path / "year.csv").write_text("".join(f"{0.2 + i / 1e4}\n" for i in range(8760)))
    shape = "New Loadshape.at_37.7 npts=8760 interval=1 mult=(file=../year.csv)\n~ useactual=no\n"
    script = STREET + shape + "Edit Load.chargers yearly=at_37.7\n"
    case, _ = imported(tmp_path, script, days="3,33")
    assert [day.name for day in read_system(case).periods.days] == ["2018-01-03", "2018-02-02"]
    for day, found in zip((2, 32), np.split(scheduled_kw(case), 2), strict=True):
        assert found == same(engines_kw(tmp_path, 24, f"mode=yearly hour={24 * day}"))


@pytest.mark.parametrize("carry_charge", [False, True])
def test_a_store_begins_each_day_anew_unless_it_carries_its_charge(tmp_path, carry_charge):
    script = STREET + "New Loadshape.out npts=1 interval=6 mult=[0.05]\n" + STORE
    options = {"days": "2030-01-01..2030-01-02", "carry_charge": carry_charge}
    case, _ = imported(tmp_path, script + "dispmode=follow daily=out", **options)
    own = engines_kw(tmp_path, 8, "mode=daily stepsize=6h")
    assert own[7, 0] > own[3, 0] + 0.1
    assert scheduled_kw(case) == same(own if carry_charge else np.vstack([own[:4], own[:4]]))


def test_a_script_with_only_yearly_shapes_is_a_snapshot_until_a_flag_asks(tmp_path):
    script = STREET + DAY.replace("daily", "yearly")
    case, notes = imported(tmp_path, script)
    assert read_system(case).periods.count == 1 and "--minutes 15" in notes
    (other := tmp_path / "other").mkdir()
    assert read_system(imported(other, script, minutes=60)[0]).periods.count == 4


def test_files_keep_their_places_and_those_outside_are_named(tmp_path, monkeypatch):
    head, _, rest = STREET.partition("New Linecode")
    code, _, rest = rest.partition("\n")
    files = {
        "library/Codes.DSS": f"! K\xe4bel\r\nNew Linecode{code}\r\n".encode("latin-1"),
        "library/evening.sng": np.array([0.2, 0.4, 0.5, 0.5], "<f4").tobytes(),
        "model/master.dss": f"\ufeff{head}Redirect ..\\LIBRARY\\codes.dss\n{rest}".encode(),
        "model/buses.csv": b"a,1,2\nb,3,4\n",
        "model/data/More.dss": b"BatchEdit Load.ch.* daily=evening\n",
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    script = (
        "// Run me\nCompile (../model/Master.dss)\nBusCoords BUSES.csv\n"
        f'CD "{tmp_path / "library"}"\n'
        "New Loadshape.evening npts=4 interval=1 sngfile=evening.sng\n"
        'Redirect "D:\\Old\\model\\data\\more.dss"\n'
        "Solve\nShow Voltages\nExport Powers\nPlot Profile\n"
    )
    monkeypatch.chdir(tmp_path)
    case, notes = imported(tmp_path, script, "Run.txt")
    assert "../library/Codes.DSS, ../library/evening.sng" in notes
    assert 'data/More.dss is read for "D:' in notes
    assert all((case / "dso" / "script" / k).read_bytes() == data for k, data in files.items())
    made = {own for own in tmp_path.rglob("*") if own.is_file() and case not in own.parents}
    assert made == {tmp_path / name for name in (*files, "model/Run.txt")}
    (tmp_path / "library").rename(tmp_path / "gone")
    (tmp_path / "model" / "Master.dss").write_text(STREET + DAY)
    assert scheduled_kw(case) == same(engines_kw(tmp_path, 4))


def test_a_script_with_no_voltage_bases_gets_those_of_its_ratings(tmp_path):
    script = STREET.replace("Set VoltageBases=[11 0.4]\n", "").replace("11 0.4]", "11 0.433]")
    case, notes = imported(tmp_path, script)
    grid = read_grid_series(case, read_system(case), "dso").at(1)
    found = dict(zip((bus.name for bus in grid.buses), flow_of(grid).voltages_pu, strict=True))
    judged = judge(tmp_path / "model" / "Master.dss", {}, "set voltagebases=[11 0.4]", "calcv")
    assert "11 0.4 kV" in notes and found["c.1"] == same(judged.voltages["c.1"])


def test_errors_and_demand_response_follow_the_shapes(tmp_path):
    script = STREET + DAY + SHAPES + ROOF + STORE + "\nNew Load.delta bus1=b conn=delta kv=0.4 kw=2"
    options = {"forecast_error": True, "flexible_load": 0.5, "no_storage": True}
    case, notes = imported(tmp_path, script, **options, no_controls=True)
    errors = {row["profile"]: row["group"] for row in rows(case / "dso" / "errors.csv")}
    assert errors == {"evening": "load", "steady_load": "load"}
    assert {row["group"] for row in rows(case / "dso-fsp" / "errors.csv")} == {"load", "sun"}
    own = assets(case)
    assert own["load.chargers"]["bus"] == "c.1" and "capacity_mvar" not in own["pvsystem.roof"]
    assert float(own["load.chargers"]["capacity_mw"]) == same(0.5 * 1.1 * 0.019)
    assert "storage.cellar" not in own and "no demand response: load.delta" in notes
    (tmp_path / "model" / "Master.dss").write_text(script + "\nDisable Storage.cellar")
    assert scheduled_kw(case) == same(engines_kw(tmp_path, 8))


@pytest.mark.parametrize(
    ("ending", "flags", "cause"),
    [
        ("New Line.x bus1=a linecode=none", "", 'Master.dss line 16: OpenDSS says: .*"none"'),
        ("DOScmd touch made", "", "Master.dss line 16: DOScmd starts a program"),
        ("Redirect lost.dss", "", 'line 16: there is no file "lost.dss"'),
        ("Edit Load.chargers kw=130 vminpu=0 vlowpu=0\nSolve", "", "line 17: .*NOT Solved"),
        (DAY + STORE + "\nEdit Load.chargers kw=900 vminpu=0 vlowpu=0", "", "hour .*; look for"),
        ("", "--minutes 15", "nothing in Master.dss has a daily or a yearly"),
        (DAY, "--minutes 7", "must divide a day"),
        (DAY, "--minutes 240", "would give one period"),
        (DAY, "--days 2", "there are 1"),
        (DAY, "--carry-charge", "several --days"),
        ("", "--grid-model dc", "stays a script"),
        ("", "--role tso", "cannot be the TSO's"),
        ("", "--zones each", "stays one script"),
        ("", "--series x", "periods from its load shapes"),
        ("", "--security n-1", "an OpenDSS script is none"),
        ("", "--replace-load", "is for the --bus"),
        ("", "--dss-command Nonsense", '--dss-command "Nonsense": OpenDSS has no command'),
    ],
)
def test_what_cannot_work_is_refused_and_leaves_nothing(tmp_path, ending, flags, cause):
    (master := tmp_path / "Master.dss").write_text(STREET + ending)
    done = flexrelay("import", master, "--system", *flags.split(), "--out", tmp_path / "case")
    assert done.status == 2 and re.search(cause, " ".join(done.err.split()))
    assert [own for own in tmp_path.rglob("*") if own.is_file()] == [master]


@pytest.mark.parametrize(
    ("shape", "text", "cause"),
    [
        ("interval=1 mult=(file=x.csv)", "", "has no values"),
        ("interval=1 mult=(file=x.csv)", "1\r2\r3\r", "ends its rows with carriage returns"),
        ("interval=1 csvfile=x.csv", "1\n\n3\n", "row 2, column 1: it is empty"),
        ("interval=1 csvfile=x.csv", "1\n2\n\n\n", "has 2 rows of values and then empty ones"),
        ("interval=0 csvfile=x.csv", "1,1\n2,\n3,1\n", "row 2, column 2: it is empty"),
        ("interval=0 csvfile=x.csv", "1,1\n2,N/A\n3,1\n", 'row 2, column 2: "N/A" is no'),
        ("interval=0 csvfile=x.csv", "1;1\n2;1\n3;1\n", "row 1, .* commas between columns"),
        ("mult=(file=x.csv col=2 header=yes)", "t,p\na,1\nb,nan\nc,1", 'row 3, .*"nan" is no'),
    ],
)
def test_a_shapes_file_that_the_engine_would_misread_is_refused(tmp_path, shape, text, cause):
    (tmp_path / "x.csv").write_bytes(text.encode())
    (master := tmp_path / "Master.dss").write_text(f"{STREET}New Loadshape.x npts=3 {shape}")
    with pytest.raises(InputError, match=f"Master.dss line 16: x.csv {cause}"):
        import_scenario(master, out=tmp_path / "case")


def test_without_system_only_the_dsos_folder_is_written(tmp_path):
    (master := tmp_path / "Master.dss").write_text(STREET + SHAPES + ROOF)
    done = flexrelay("import", master, "--feeder", "--out", tmp_path / "town", "--json")
    assert json.loads(done.out)["reference_bus"] == "grid" and "pvsystem.roof" in done.out
    assert judge(tmp_path / "town" / "master.dss", {}).drawn_mw == same(judge(master, {}).drawn_mw)
    assert "never overwritten" in flexrelay("import", master, "--out", tmp_path / "town").err


def solved_after(master, dispatch):
    return judge(master, {}, f'redirect "{dispatch}"', "set tolerance=1e-9")


def confirms(judged, result, period):
    table = result.private_table("dso", "phase_voltages")
    voltages = dict(table[table.period == period][["bus", "v_pu"]].to_numpy())
    return judged.voltages == pytest.approx({k: voltages[k] for k in judged.voltages}, abs=2e-6)


@pytest.mark.slow
def test_a_result_goes_back_as_a_script_that_follows_the_master(tmp_path):
    script = STREET + DAY.replace("daily", "yearly") + SHAPES + ROOF + STORE
    case, _ = imported(tmp_path, script + "dispmode=follow daily=cycle", flexible_load=0.8)
    result, master = run(case, "exact"), tmp_path / "model" / "Master.dss"
    assert result.status == "safe" and (result.activations.operator == "dso").any()
    for period in (3, 5, 8):
        result.write_to(tmp_path / "back.dss", period)
        judged = solved_after(master, tmp_path / "back.dss")
        assert judged.is_safe() and confirms(judged, result, period)
    with pytest.raises(InputError, match="has not written it"):
        result.write_to(master, 1)


@pytest.mark.slow
def test_a_feeder_takes_a_loads_place_and_shares_its_voltage(tmp_path):
    (tmp_path / "two.m").write_text(TSO)
    (master := tmp_path / "street.dss").write_text(STREET)
    with pytest.warns(UserWarning, match="load2"):
        case = import_scenario(
            tmp_path / "two.m",
            feeder=master,
            bus=2,
            replace_load=True,
            grid_model="ac",
            dss_command=["Set NormVminpu=0.85", "BatchEdit Line..* NormAmps=200"],
            out=tmp_path / "case",
        )
    result = run(case, "common")
    result.write_to(tmp_path / "back.dss")
    judged = solved_after(master, tmp_path / "back.dss")
    assert confirms(judged, result, 1) and min(judged.voltages.values()) < 0.95
    assert result.total_cost == pytest.approx(30 * (judged.drawn_mw - 5), abs=1e-3)


@pytest.mark.parametrize(
    "element",
    [
        "PVSystem.x bus1=d.3 phases=1 kv=0.23 kva=5 pmpp=5",
        "Generator.x bus1=d.1 phases=1 kv=0.23 kw=5",
        "Load.x bus1=d.3 phases=1 kv=0.23 kw=5",
    ],
)
def test_an_element_on_a_phase_that_nothing_feeds_changes_nothing(tmp_path, element):
    script = STREET + DAY + SHAPES + ROOF
    case, notes = imported(tmp_path, f"{script}New {element} daily=sun")
    assert list(assets(case)) == ["pvsystem.roof"] and "no source feeds" in notes
    assert ("cut off from the source" in notes) != element.startswith("Load")
    (tmp_path / "model" / "Master.dss").write_text(script)
    assert scheduled_kw(case) == same(engines_kw(tmp_path, 8))
    dark = flow_of(read_grid_series(case, read_system(case), "dso").at(1))
    slopes = dark.point.tangent().drawn_per_mva()[dark.engine.layout.places["c.1"]]
    more_mw = flow_of(dark.grid.after({"c.1": 1e-6})).drawn_mw - dark.drawn_mw
    assert slopes.real == pytest.approx([more_mw / 1e-6], rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "column", "kw"),
    [
        ("PVSystem.x bus1=c.2 phases=1 kv=0.21 kva=22 pmpp=20 daily=sun", "capacity_mw", 20),
        ("Generator.x bus1=c kv=0.4 kw=9 vminpu=1", "schedule_mw", 9),
        (
            "Storage.x bus1=c.2 phases=1 kv=0.23 kwrated=9 kva=9 kwhrated=99 %idlingkw=0 "
            "dispmode=follow daily=sun vmaxpu=1",
            "schedule_mw",
            9,
        ),
    ],
)
def test_an_asset_has_the_power_of_its_voltage_range(tmp_path, plant, column, kw):
    stays = "New Generator.y bus1=c.1.2 phases=2 kv=0.4 kw=4 vmaxpu=0.95\n"
    script = f"{STREET}{DAY}{SHAPES}{stays}New {plant}"
    case, notes = imported(tmp_path, script)
    ((name, asset),) = assets(case).items()
    assert 1e3 * float(asset[column]) == same(kw)
    assert re.search(f"differs from the script's.*: {name}", notes)
    (tmp_path / "model" / "Master.dss").write_text(f"{script} vminpu=0.5 vmaxpu=2")
    assert scheduled_kw(case) == same(engines_kw(tmp_path, 8))


@pytest.mark.parametrize(
    ("ending", "warning"),
    [
        ("Edit Line.l9 NormAmps=600", "line 16: there is no Line.l9, so this edit does nothing"),
        ("Edit Loadshape.lost npts=1 mult=[1]", "there is no Loadshape.lost"),
        ("Disable Load.lost", "there is no Load.lost"),
        ("BatchEdit Line.^x NormAmps=600", "nothing matches Line.^x"),
        ("Edit Circuit.street pu=1", "name Vsource.source"),
        ("Edit Load.homes kv=230", "load.homes has kV=230, but lies at about 0.24 kV"),
        ("Edit Load.bakery kv=0.23", "load.bakery has kV=0.23, but lies at about 0.41 kV"),
        ("New Generator.x bus1=c.1.2 phases=1 kv=0.23 kw=1", "generator.x has kV=0.23"),
        ("New Loadshape.x npts=4 mult=(file=../x.csv)", "npts=4, but only 3 values, so it begins"),
        ("New Loadshape.x npts=4\n~ csvfile=../x.csv", "line 17: loadshape.x has npts=4, but"),
        ("New Loadshape.x npts=4 mult=[1 2]", "npts=4, but only 2 values"),
        ("Set VoltageBases=[11 0.23]\nCalcV", 'bus "a" is at 1.77 p.u., like 3 more'),
    ],
)
def test_a_mistake_that_the_engine_passes_gets_a_warning(tmp_path, ending, warning):
    (tmp_path / "x.csv").write_text("1\n2\n3\n")
    case, notes = imported(tmp_path, STREET + ending)
    assert warning in notes
    assert warning in "".join(read_grid_series(case, read_system(case), "dso").warnings)


def test_a_sound_script_gets_no_warning_and_a_command_that_misses_does(tmp_path):
    ending = (
        "CalcV\nEdit LINE.AB normamps=200\nEdit Linecode.cable r1=0.3\nDisable Load.homes\n"
        "Enable Load.*\nEnable Line.spare\nBatchEdit Load.^B kw=3\nBatchEdit Line..* normamps=300\n"
        "New Load.x bus1=c.1.2 phases=1 conn=delta kv=0.4 kw=1\n"
        "New Loadshape.x npts=2\n~ mult=[1, 2]\nEdit Loadshape.x npts=1 mult=[1]"
    )
    _, notes = imported(tmp_path, STREET + SPLIT_PHASE + ending, dss_command=["Edit Line.x r1=1"])
    assert (
        notes == '--dss-command "Edit Line.x r1=1": there is no Line.x, so this edit does nothing'
    )


@pytest.mark.parametrize(("shape", "used_kwh"), [("-1 0.5", 0), ("1 -1", 2 / 0.88)])
def test_a_battery_must_end_with_what_its_schedule_does_not_use(tmp_path, shape, used_kwh):
    cycle = f"New Loadshape.cycle npts=2 interval=0.5 mult=[{shape}]\n"
    case, _ = imported(tmp_path, f"{STREET}{cycle}{STORE}%idlingkw=0 dispmode=follow daily=cycle")
    final_kwh = 1e3 * float(assets(case)["storage.cellar"]["final_mwh"])
    assert final_kwh == same((8 - used_kwh) * (0.88 / 0.96) ** 0.5)


def test_a_feeders_warning_names_its_file_once(tmp_path):
    (tmp_path / "two.m").write_text(TSO)
    (master := tmp_path / "street.dss").write_text(STREET + "Disable Load.lost")
    with pytest.warns(UserWarning) as found:
        import_scenario(tmp_path / "two.m", feeder=master, bus=2, out=tmp_path / "case")
    assert any(str(own.message).startswith("street.dss line 16: there is no") for own in found)
