"""A pandapower net split by its zones, and its series."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.grids import read_grid, read_grid_series
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, import_scenario

pytestmark = pytest.mark.filterwarnings("ignore")


def zoned():
    """Zones 1 and 2 at 380 kV, a 110 kV zone 3 below both, and a 20 kV zone below that."""
    net = pp.create_empty_network()
    for kv, zone in [(380, 1), (380, 1), (380, 2), (110, 3), (110, 3), (20, "Town"), (20, "Town")]:
        pp.create_bus(net, kv, zone=zone)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for start, end in ((0, 1), (1, 2), (3, 4), (5, 6)):
        pp.create_line_from_parameters(net, start, end, 5, 0.1, 0.4, 9, 0.6)
    for high, low in ((1, 3), (2, 4)):
        pp.create_transformer(net, high, low, "160 MVA 380/110 kV")
    pp.create_transformer(net, 4, 5, "25 MVA 110/20 kV")
    pp.create_loads(net, [1, 3, 6], [50, 30, 4], [10, 6, 1])
    pp.create_sgen(net, 6, 2, type="PV")
    return net


@pytest.fixture
def imported(tmp_path):
    def case(net, zones="tso=1,2", **options):
        pp.to_json(net, str(tmp_path / "net.json"))
        out = import_scenario(tmp_path / "net.json", zones=zones, out=tmp_path / "case", **options)
        assert check_scenario(out).faults == []
        return out, read_system(out)

    return case


def names(out, system, operator):
    return {bus.name for bus in read_grid(out, system, operator).buses}


def test_a_boundary_transformer_goes_to_the_operator_below(imported):
    out, system = imported(zoned(), grid_model="ac")
    assert system.parents == {"zone3": "tso", "town": "zone3"}
    assert [(at.dso, at.parent_bus, at.dso_bus) for at in system.interfaces] == [
        *(("zone3", "1", "1"), ("zone3", "2", "2"), ("town", "4", "4"))
    ]
    assert all(at.shared_voltage and at.v_pu is None for at in system.interfaces)
    tso, ring, town = (read_grid(out, system, name) for name in system.operators)
    assert [len(grid.lines) for grid in (tso, ring, town)] == [2, 3, 2]
    assert [sum(bus.load_mw for bus in grid.buses) for grid in (tso, ring, town)] == [50, 30, 4]
    held = [(b.name, b.v_set_pu) for grid in (tso, ring, town) for b in grid.buses if b.v_set_pu]
    assert held == [("0", 1.02)]


def test_each_zone_is_an_operator_if_they_form_a_tree(imported):
    net = zoned()
    net.bus["zone"] = [1.0, 1.0, 1.0, 3.0, 3.0, "Süd 4", None]
    out, system = imported(net, "each", grid_model="dc")
    assert system.parents == {"zone3": "tso", "sud-4": "zone3"}
    assert names(out, system, "sud-4") == {"4", "5", "6"}


def test_zones_of_a_distribution_grid_hang_under_a_made_up_tso(imported):
    _, system = imported(zoned(), ["top=1,2,3", "Low=town"], role="dso")
    assert system.parents == {"top": "tso", "Low": "top"}


def test_a_switch_between_two_operators_leaves_each_its_load(imported):
    net = zoned()
    for _ in range(2):
        pp.create_switch(net, 6, bus := pp.create_bus(net, 20, zone="works"), "b")
        pp.create_load(net, bus, 1.5)
    pp.create_switch(net, 7, 8, "b")
    out, system = imported(net, grid_model="ac")
    works = read_grid(out, system, "works")
    assert {bus.name: bus.load_mw for bus in works.buses} == {"6": 0, "7": 3}
    assert [(line.x_pu, line.r_pu) for line in works.lines] == [(0, 0)]


def test_a_star_point_goes_with_most_of_its_windings(imported):
    net = zoned()
    middle, low = (pp.create_bus(net, kv, zone="works") for kv in (20, 10))
    pp.create_transformer3w(net, 3, middle, low, "63/25/38 MVA 110/20/10 kV")
    out, system = imported(net, grid_model="ac")
    assert names(out, system, "works") == {"3", "star0", "7", "8"}


@pytest.mark.parametrize(
    ("zones", "changed", "message"),
    [
        ("each", {}, r"zone1 \(zone 1\), zone2 .* in a ring.* --zones NAME=1,2,3"),
        ("tso=1,2,Town", {}, r"tso \(zones 1,2,Town\) is in 2 pieces, with the buses 0, 5"),
        ("tso=1,2,9", {}, 'unknown zone "9"'),
        (["tso=1,2", "dso=2,3"], {}, "gives zone 2 to both tso and dso"),
        ("1,2", {}, "takes each, or NAME=ZONES"),
        ("a/b=1,2", {}, "cannot name an operator"),
        (["top=1,2", "tso=3"], {}, "the slack at bus 0 is in top"),
        ("tso=1,2", {4: None}, "bus 4: it has no zone, and lies between tso and zone3 and town"),
        ("each", dict.fromkeys(range(7)), "needs a pandapower net with zones"),
    ],
)
def test_zones_that_give_no_tree_of_whole_grids_are_refused(imported, zones, changed, message):
    net = zoned()
    for bus, zone in changed.items():
        net.bus.loc[bus, "zone"] = zone
    with pytest.raises(InputError, match=message):
        imported(net, zones)


def test_only_the_top_may_have_a_slack(imported):
    pp.create_ext_grid(net := zoned(), 6)
    with pytest.raises(InputError, match=r"town \(zone Town\) one at bus 6"):
        imported(net)


@pytest.fixture
def series(tmp_path):
    (folder := tmp_path / "series").mkdir()
    pd.DataFrame({1: [30, 10, -5, 0], 2: [1.0, 2, 3, 4]}).to_csv(folder / "load.p_mw.csv")
    pd.DataFrame({1: [1.5, -2, 3, 4]}).to_csv(folder / "load.q_mvar.csv", sep=";", decimal=",")
    pd.DataFrame({0: [0, 3, 6, 0.0]}).to_parquet(folder / "sgen.p_mw.parquet")
    return folder


def test_series_become_the_periods(imported, series):
    net = zoned()
    net.load.loc[1, ["scaling", "const_z_p_percent"]] = 2.0, 50.0
    pp.create_load(net, 3, -7, const_z_p_percent=50)
    (series / "gen.vm_pu.csv").write_text("0\n1\n1\n1\n1\n")
    out, system = imported(net, series=series, minutes=720, grid_model="ac")
    assert (system.periods.count, len(system.periods.days)) == (2, 2)
    ring = read_grid_series(out, system, "zone3")
    buses = [next(b for b in ring.at(period).buses if b.name == "3") for period in range(1, 5)]
    assert [bus.load_mw for bus in buses] == pytest.approx([53, 13, -17, -7])
    assert [2 * bus.z_load_mw for bus in buses] == pytest.approx([53, 13, -17, -7])
    assert [bus.load_mvar for bus in buses] == pytest.approx([3, -4, 6, 8])
    assert "gen.vm_pu.csv" in " ".join(ring.left_out)
    (plant,) = pd.read_csv(out / "town-fsp/assets.csv").itertuples()
    shares = pd.read_csv(out / "town-fsp/profiles.csv")[plant.profile]
    assert np.allclose(plant.capacity_mw * shares, [0, 3, 6, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",9\n0,1\n1,1\n2,1\n3,1\n", 'column "9" is not the index of a load'),
        (",1\n0,1\n1,1\n", "load.p_mw.csv has 2 rows, and series/load.q_mvar.csv has 4"),
        (",1,2\n0,1,1\n1,,1\n2,1,1\n3,1,1\n", "load.p_mw.csv row 3: column 1 is empty"),
        (",1\n0,1\n1,1\n2,1\nTotal,3\n", 'row 5: its label "Total" is no period'),
        (",1,1\n0,1,1\n", 'column "1" appears twice'),
        ("step,works\n0,1\n1,2\n", "row 1: the header"),
    ],
)
def test_faulty_series_are_named(imported, series, text, message):
    (series / "load.p_mw.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        imported(zoned(), series=series, minutes=60)


def test_series_need_their_minutes(imported, series):
    with pytest.raises(InputError, match="--series needs the length of its rows"):
        imported(zoned(), series=series)
