"""`Scenario`, and imports from memory: a user's own data, with no file written by hand."""

import gc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import play

from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.locate import bundled_cases
from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.public import read_system
from flexrelay.scenarios.format.transfers import scan_transfers
from flexrelay.scenarios.tables.faults import Faults
from flexrelay.study import InputError, Scenario, compare, import_scenario, report, run, sweep

HOURS = pd.date_range("2030-01-01", periods=2, freq="h")


def town():
    """Its line takes 2 MW, and its load is 1 MW and then 3 MW."""
    own = Scenario("town", periods=2)
    own.add_tso(buses=[{"bus": 1, "generation_mw": 3, "generation_profile": "use"}])
    buses = pd.DataFrame({"load_mw": [0, 3], "load_profile": [None, "use"]}, index=["a", "b"])
    lines = [{"from_bus": "a", "to_bus": "b", "x_pu": 0.1, "limit_mw": 2}]
    own.add_dso("town", buses=buses.rename_axis("bus"), lines=lines)
    own["tso", "profiles"] = own["town", "profiles"] = pd.DataFrame({"use": [1 / 3, 1]}, HOURS)
    own.connect("town", tso_bus=1, dso_bus="a", min_mw=-9, max_mw=np.float64(9))
    bids = {"bid": ["mill", "gas"], "operator": ["town", "tso"], "bus": ["b", 1]}
    bids |= {"direction": ["up", "down"], "volume_mw": 5, "price": [40, 10]}
    own.add_fsp("pool", bids=bids)
    return own


def test_one_that_was_made_in_python_runs_and_takes_edits(launcher):
    own = town()
    assert own.check() == []
    first = run(own, "exact", launcher=launcher)
    (dearer := own.copy())["pool", "bids"].loc[0, "price"] = 50
    table = compare(own, dearer, schemes="common", launcher=launcher).table
    assert [first.total_cost, *table.total_cost] == pytest.approx([30, 30, 40])
    assert "<td>town</td><td>dso</td><td>dc</td><td>buses, lines, profiles" in own._repr_html_()
    del own, dearer
    gc.collect()
    assert read_system(Path(first.to_dict()["source"])).name == "town"
    assert report(first.folder).exists()


def test_a_sweep_takes_one(tmp_path):
    study = {"grid": [{"case": [town()], "scheme": "exact"}]}
    table = sweep(study, out=tmp_path / "out", workers=1).table
    assert {*table.case} == {"town"} and table.total_cost.tolist() == pytest.approx([30, 30])


def as_read(folder):
    system = read_system(folder)
    grids = [read_grid_series(folder, system, name) for name in system.operators]
    owners = [read_portfolio(folder, system, name) for name in system.named("fsp")]

    def series(own):
        tables = own.profiles, own.forecast.actual
        return [{k: list(x) for k, x in table.items()} for table in tables], own.forecast.errors

    return (
        system,
        [(grid.base, grid.profile_names, grid.limit_profiles, series(grid)) for grid in grids],
        [(dict(own.bids), own.assets, own.fleets, series(own)) for own in owners],
        [scan_transfers(folder / name, Faults()) for name in system.named("mo")],
    )


@pytest.mark.parametrize("case", bundled_cases())
def test_a_bundled_case_is_the_same_once_every_file_is_written_anew(case, tmp_path):
    own, fresh = Scenario.load(case), Scenario("")
    fresh.public = own.public
    for agent in own.agents:
        for table in own.tables(agent):
            fresh[agent, table] = own[agent, table]
    folder = bundled_cases()[case]
    # An OpenDSS script is no table.
    fresh._files |= {path: data for path, data in own._files.items() if path.endswith(".dss")}
    assert as_read(fresh.save(tmp_path / "anew")) == as_read(folder)
    # Reading a table is no change.
    assert own._folder() == folder


def test_faults_are_those_of_the_files_and_can_be_mended(tmp_path):
    folder = town().save(tmp_path / "case")
    text = "Bid;Operator;Bus;Direction;volume_mw;price;note\nmill;town;b;up;-1,5;dear;=call\n"
    (folder / "pool" / "bids.csv").write_text(text + "gas;tso;1;down;5;10;\n")
    own = Scenario.load(folder)
    with pytest.raises(InputError, match=r'pool/bids.csv row 2: price "dear" is not a number'):
        own.check()
    bids = own["pool", "bids"]
    assert bids.loc[0, ["volume_mw", "price", "note"]].tolist() == [-1.5, "dear", "=call"]
    bids.loc[0, ["volume_mw", "price"]] = 1.5, 40
    assert play(saved := own.save(tmp_path / "mended"), "exact").cost == pytest.approx(30)
    assert Scenario.load(saved)["pool", "bids"].note[0] == "=call"
    with pytest.raises(InputError, match="is not empty"):
        own.save(folder)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda own: own["town", "busses"], 'did you mean "buses"'),
        (lambda own: own["town"], "name an agent and its table"),
        (lambda own: own["pool", "assets"], "pool has no table assets yet"),
        (lambda own: own.add_fsp("pool"), "already has an agent"),
        (lambda own: own.add_fsp("../out", bids=[]), "scenario.toml"),
        (lambda own: own.add_dso("x", grid_modell="ac"), 'did you mean "grid_model"'),
        (lambda own: own.public["periods"].update(count=3), "02:00, in period 3, has no value"),
    ],
)
def test_a_slip_is_named(slip, message):
    own = town()
    with pytest.raises(InputError, match=message):
        slip(own)
        own.check()


@pytest.fixture
def net():
    return pytest.importorskip("pandapower.networks").simple_four_bus_system()


def loads_mw(folder):
    system = read_system(folder)
    series = read_grid_series(folder, system, system.named("dso")[0])
    return [sum(bus.load_mw for bus in series.at(period).buses) for period in system.periods.all]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("way", ["frames", "controllers"])
def test_a_net_in_memory_brings_its_series(way, net, tmp_path):
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    times = pd.date_range("2030-01-01", periods=2, freq="15min")
    loads, more = pd.DataFrame({0: [0.01, 0.02], 1: [0.03, 0.05]}, times), {}
    if way == "frames":
        more["series"] = {"load.p_mw": loads}
    else:
        halves = DFData((loads / 2).set_axis(["x", "y"], axis=1))
        ConstControl(net, "load", "p_mw", [1, 0], ["y", "x"], halves, scale_factor=2)
    folder = import_scenario(net, role="dso", out=tmp_path / "case", **more)
    assert loads_mw(folder) == pytest.approx([0.04, 0.07])
    assert read_system(folder).periods.minutes == 15 and len(net.controller) == (way != "frames")
    assert "flexrelay-result" not in (folder / "README.md").read_text()


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (
            {"load.p_mw": pd.DataFrame({0: 1, 1: 2}, HOURS.append(HOURS.shift(3)))},
            "03:00:00 follows",
        ),
        ({"load.p_mw": pd.DataFrame({0: [1, np.nan]}, HOURS)}, "load.p_mw.csv row 3"),
        ({"load.p_mw": pd.DataFrame({"farm": 1}, HOURS)}, "must be the index of an element"),
        ({"load": pd.DataFrame({0: 1}, HOURS)}, "name a table and its column"),
    ],
)
def test_bad_frames_are_refused(series, message, net, tmp_path):
    with pytest.raises(InputError, match=message):
        import_scenario(net, series=series, out=tmp_path / "case")


@pytest.mark.filterwarnings("ignore")
def test_a_pypsa_network_in_memory_is_as_its_file(tmp_path):
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", ["a", "b"], v_nom=380)
    network.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=50)
    network.add("Load", "town", bus="b", p_set=70)
    network.add("Generator", ["coal", "gas"], bus=["a", "b"], p_nom=100, marginal_cost=[10, 30])
    network.export_to_netcdf(tmp_path / "network.nc")
    sources = {"memory": network, "file": tmp_path / "network.nc"}
    memory, file = (import_scenario(own, out=tmp_path / name) for name, own in sources.items())
    assert as_read(memory)[1:] == as_read(file)[1:]
