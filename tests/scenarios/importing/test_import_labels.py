"""An import keeps its source's names for lines, and its places for buses."""

import json

import pandapower as pp
import pandas as pd
import pytest
from commands import flexrelay

from flexrelay.study import Scenario, import_scenario

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["Mill lane", "twin", "twin", "twin (1)", " ", None, "0-5", "=1+1\n", 7.0, "7"]


def star():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20, geodata=(7.5, 48.25)))
    for i, name in enumerate(NAMES, 1):
        pp.create_bus(net, 20, geodata=(i, -i) if i > 1 else None)
        pp.create_line(net, 0, i, 1, "NA2XS2Y 1x95 RM/25 12/20 kV", name=name)
    return net


def tables(case, operator="dso"):
    (scenario := Scenario.load(case)).check()
    buses = scenario[operator, "buses"].set_index("bus").reindex(columns=["x", "y"]).dropna()
    places = {str(bus): (x, y) for bus, x, y in buses.itertuples()}
    return list(scenario[operator, "lines"]["name"].fillna("")), places


def test_pandapowers_names_become_unique(tmp_path):
    names, places = tables(import_scenario(star(), out=tmp_path))
    assert names[:4] == ["Mill lane", "twin (2)", "twin (3)", "twin (1)"]
    assert names[4:] == ["", "", "0-5 (1)", "=1+1", "7 (1)", "7 (2)"]
    assert (places["0"], places["2"], "1" in places) == ((7.5, 48.25), (2, -2), False)


def test_pandapower_2_has_its_places_in_a_table(tmp_path):
    saved = json.loads(pp.to_json(net := star()))
    net.bus = net.bus.drop(columns="geo")
    net["old"] = pd.DataFrame({"x": [3.0, None], "y": [4.0, 1.0]}, [2, 3])
    tables_ = json.loads(pp.to_json(net))["_object"]
    saved["_object"] |= {"bus": tables_["bus"], "bus_geodata": tables_["old"]}
    (tmp_path / "net.json").write_text(json.dumps(saved))
    assert flexrelay("import", tmp_path / "net.json", "--feeder", "--out", tmp_path).status == 0
    buses = pd.read_csv(tmp_path / "buses.csv").dropna(subset="x")
    assert buses[["bus", "x", "y"]].to_numpy().tolist() == [[2, 3, 4]]
    assert pd.read_csv(tmp_path / "lines.csv").name[0] == "Mill lane"


@pytest.mark.parametrize("is_placed", [True, False])
def test_pypsa(is_placed, tmp_path):
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", ["a", "b"], v_nom=380, **({"x": [0, 9], "y": [0, 54]} if is_placed else {}))
    network.add("Line", "north", bus0="a", bus1="b", x=10, s_nom=50, num_parallel=2)
    network.add("Generator", "coal", bus="a", p_nom=100, marginal_cost=10)
    names, places = tables(import_scenario(network, out=tmp_path), "tso")
    assert names == ["north (1)", "north (2)"]
    assert places == ({"a": (0, 0), "b": (9, 54)} if is_placed else {})
