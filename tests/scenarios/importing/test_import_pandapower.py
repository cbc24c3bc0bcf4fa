"""Imported grids against pandapower's own DC and AC power flows."""

import copy
import json
import random
import sys
from pathlib import Path

import matpower
import pandapower as pp
import pytest
from commands import flexrelay
from pandapower import networks
from pandapower.converter.pypower import from_ppc
from pandapower_judge import our_dc_flows, their_dc_flows

from flexrelay.market.errors import InputError
from flexrelay.market.formulations.ac.flow import AcFlow
from flexrelay.scenarios.importing.conversion import import_grid
from flexrelay.scenarios.importing.matpower.matlab_script import read_script

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def assert_same_flows(imported, net):
    expected, found = their_dc_flows(net, imported.merged), our_dc_flows(imported)
    assert any(expected.values())
    assert {ends: found[ends] for ends in expected} == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.fixture
def saved(tmp_path):
    def imported(net, feeder=False):
        pp.to_json(net, str(tmp_path / "net.json"))
        return import_grid(str(tmp_path / "net.json"), feeder)

    return imported


@pytest.fixture(scope="module")
def built():
    """Every kind of element, with each branch in a loop so that its reactance matters."""
    net = pp.create_empty_network(sn_mva=7)
    for index, kv in {3: 110, 5: 110, 10: 20, 11: 20, 12: 20, 13: 20, 14: 20, 20: 10}.items():
        pp.create_bus(net, kv, index=index)
    pp.create_bus(net, 20, index=30, in_service=False)
    pp.create_ext_grid(net, 5)
    for ends in ((3, 5), (10, 11), (11, 12), (10, 12), (13, 10), (12, 30), (14, 10)):
        pp.create_line_from_parameters(net, *ends, 2.5, 0.1, 0.3, 10, 0.4)
    net.line.loc[1, ["parallel", "df"]] = 2, 0.8
    pp.create_switch(net, 12, 3, "l", closed=False)
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 11, 13, "b", closed=False)
    pp.create_switch(net, 11, 14, "b", z_ohm=0.5)
    tap = {"tap_neutral": 1, "tap_pos": 4, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    for hv, lv, side in ((3, 10, "hv"), (5, 11, "lv"), (5, 12, "hv")):
        pp.create_transformer_from_parameters(
            net, hv, lv, 40, 115, 21, 0.3, 12, 30, 0.9, tap_side=side, parallel=2, **tap
        )
    pp.create_switch(net, 12, 2, "t", closed=False)
    pp.create_transformer_from_parameters(net, 11, 20, 10, 20, 10, 0.5, 6, 0, 0)
    pp.create_transformer3w_from_parameters(
        net, 3, 12, 20, 112, 20.5, 10, 60, 40, 25, 10, 11, 12, 0.3, 0.31, 0.32, 35, 0.8, **tap
    )
    net.trafo3w["tap_step_degree"] = 0.0
    pp.create_impedance(net, 10, 11, 0.01, 0.05, 20)
    pp.create_load(net, 13, 9, 2, scaling=0.8)
    pp.create_load(net, 20, 4)
    pp.create_load(net, 30, 50)
    pp.create_load(net, 11, 50, in_service=False)
    pp.create_sgen(net, 11, 3, 1, scaling=0.5)
    pp.create_gen(net, 3, 6, scaling=0.9)
    pp.create_storage(net, 10, -1.5, 10)
    pp.create_motor(net, 20, 0.7, 0.9, efficiency_percent=92, loading_percent=80)
    pp.create_shunt(net, 10, -1, 0.2, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 11, 0.4, 0.1, 0.3, 0.2)
    pp.create_xward(net, 12, 0.6, 0.1, 0.2, 0.2, 0.1, 1, 1)
    pp.create_dcline(net, 3, 20, 2, 3, 0.1, 1, 1)
    return net


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


@pytest.mark.parametrize("case", ["case9", "case14", "case33bw", "case118", "case300"])
def test_matpower_flows(case):
    path = Path(matpower.path_matpower) / f"data/{case}.m"
    fields = read_script(path.read_text(), case)[0]
    # pandapower needs a voltage, and puts a tap on the side where that is higher.
    fields["bus"][:, 9] = 100
    # Its T circuit would move a transformer's charging into the series reactance.
    fields["branch"][:, 4] = 0
    net = from_ppc(fields | {"baseMVA": fields["baseMVA"].item()})
    assert_same_flows(import_grid(str(path)), net)


@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_mv", "case39"])
def test_pandapower_flows(name, saved):
    net = getattr(networks, name)()
    assert_same_flows(saved(net), net)


@pytest.mark.parametrize("at_star", [False, True])
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_every_element(net, saved, side, at_star):
    net.trafo3w["tap_side"], net.trafo3w["tap_at_star_point"] = side, at_star
    imported = saved(net)
    assert_same_flows(imported, net)
    root = imported.grid.buses[0]
    assert (root.name, root.generation_mw) == ("5", pytest.approx(net.res_ext_grid.p_mw[0]))
    for named in ("13 into 12", "dcline 0", "xward 0", "--feeder"):
        assert named in "\n".join(imported.warnings)


def test_an_open_winding_a_reversed_dc_line_and_two_external_grids(net, saved):
    pp.create_switch(net, 12, 0, "t3", closed=False)
    net.dcline["p_mw"] = -2.0
    pp.create_ext_grid(net, 20, va_degree=-3)
    net.trafo.loc[0, "shift_degree"] = 2.0
    assert_same_flows(saved(net), net)


def assert_same_voltages(imported, net):
    pp.runpp(net, tolerance_mva=1e-9, max_iteration=30)
    flow = AcFlow(imported.grid)
    found = dict(zip((bus.name for bus in imported.grid.buses), flow.voltages_pu, strict=True))
    expected = net.res_bus.vm_pu.dropna()
    names = [imported.merged.get(str(bus), str(bus)) for bus in expected.index]
    assert [found[name] for name in names] == pytest.approx(expected.tolist(), abs=1e-8)
    assert flow.drawn_mw == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
    return {
        (line.from_bus, line.to_bus): 100 * mva / line.limit_mva
        for line, mva in zip(imported.grid.lines, flow.flow_mva, strict=True)
        if line.limit_mva
    }


@pytest.fixture
def solvable(net):
    """Without the one element whose voltage control is left out."""
    net.xward["in_service"] = False
    net.gen["vm_pu"], net.dcline["vm_from_pu"], net.dcline["vm_to_pu"] = 1.002, 1.002, 0.97
    net.line["g_us_per_km"], net.line["c_nf_per_km"] = 3.0, 250.0
    net.impedance[["gf_pu", "bf_pu", "gt_pu", "bt_pu"]] = 0.001, 0.02, 0.003, -0.01
    net.trafo["leakage_resistance_ratio_hv"], net.trafo["leakage_reactance_ratio_hv"] = 0.3, 0.8
    net.trafo.loc[0, "shift_degree"] = 1.5
    return net


@pytest.mark.parametrize("opened", [None, (12, 0, "t3"), (3, 0, "t"), (10, 1, "l")])
def test_voltages_with_every_element(solvable, saved, opened):
    if opened:
        pp.create_switch(solvable, *opened, closed=False)
    assert_same_voltages(saved(solvable, feeder=True), solvable)


def test_ratings_give_pandapowers_loading(solvable, saved):
    # The magnetising current is all that tells a transformer's two ends apart.
    for table in (solvable.trafo, solvable.trafo3w):
        table["pfe_kw"] = table["i0_percent"] = 0.0
    loading = assert_same_voltages(saved(solvable, feeder=True), solvable)
    found = [loading["3", "10"], loading["5", "11"], loading["11", "20"], loading["3", "5"]]
    found.append(max(percent for ends, percent in loading.items() if "star0" in ends))
    expected = solvable.res_trafo.loading_percent[[0, 1, 3]].tolist()
    expected += [solvable.res_line.loading_percent[0], solvable.res_trafo3w.loading_percent[0]]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "name", ["create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein"]
)
def test_ordinary_nets_lose_nothing(name):
    net, imported = getattr(networks, name)(), import_grid(name, feeder=True)
    loading = assert_same_voltages(imported, net)
    assert not imported.left_out
    worst = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    assert max(loading.values()) == pytest.approx(worst, rel=1e-6)


def test_a_gen_holds_its_voltage(saved):
    net = networks.case33bw()
    pp.create_gen(net, 17, 0.3, vm_pu=1.0)
    imported = saved(net, feeder=True)
    assert_same_voltages(imported, net)
    assert "no limit on their reactive power: bus 17" in imported.left_out[0]


def test_loads_that_depend_on_the_voltage(saved):
    net = networks.case33bw()
    net.load[[f"const_{part}_{power}_percent" for part in "zi" for power in "pq"]] = 50, 70, 20, 10
    imported = saved(net, feeder=True)
    assert_same_voltages(imported, net)
    assert not imported.left_out
    pp.create_sgen(net, 9, 0.1)
    assert saved(net, feeder=True).left_out[0].endswith("buses: 9")


def test_unlike_parallel_lines_combine_exactly(saved):
    net = networks.case33bw()
    pp.create_line_from_parameters(net, 2, 1, 1, 0.2, 0.9, 300, 0.1)
    imported = saved(net, feeder=True)
    loading = assert_same_voltages(imported, net)
    assert imported.grid.is_radial
    assert loading["1", "2"] == pytest.approx(net.res_line.loading_percent.iloc[-1], rel=0.01)


def test_what_is_not_known_is_named(saved):
    net = networks.case33bw()
    net.line["sag_m"], net.load["empty"], net["tariff"] = 2.0, None, 3
    net["heat_pump"] = net.load.iloc[:1].drop(columns="in_service")
    pp.set_user_pf_options(net, trafo_model="pi", numba=False, enforce_q_lims=True)
    assert [text.split(": ")[1] for text in saved(net, feeder=True).left_out] == [
        "heat_pump 0",
        "line.sag_m",
        "tariff, user_pf_options trafo_model = pi",
    ]


def test_limits(net, saved):
    net.trafo["max_loading_percent"] = 50.0
    limits = {(line.from_bus, line.to_bus): line.limit_mva for line in saved(net).grid.lines[::-1]}
    # Each of two parallel circuits has its own row.
    assert limits["10", "11"] == pytest.approx(3**0.5 * 20 * 0.4 * 0.8)
    assert limits["3", "10"] == pytest.approx(20 / (21 / 20))
    assert limits["star0", "20"] == pytest.approx(25)


def test_a_feeder_has_no_supply_at_its_root(net, saved):
    assert saved(net, feeder=True).grid.buses[0].generation_mw == 0


def test_what_cannot_be_held_is_refused(net, saved):
    pp.create_tcsc(net, 10, 11, 1, -10, 1, 140)
    with pytest.raises(InputError, match=r"net\.json tcsc 0"):
        saved(net)


def test_a_module_that_the_file_names_is_not_imported(net, tmp_path):
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "tabnanny", "_class": "check", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    import_grid(str(tmp_path / "net.json"))
    assert "tabnanny" not in sys.modules


def test_damaged_files_are_read_or_refused(net, tmp_path):
    draw, path = random.Random(1), tmp_path / "net.json"
    tables = json.loads(pp.to_json(net))["_object"]
    frames = {name: t for name, t in tables.items() if len(getattr(net[name], "shape", ())) == 2}
    frames = {name: frame for name, frame in frames.items() if len(net[name])}
    values = [None, 0, -1, 0.5, 3, 1e308, 1e-320, 10**400, float("nan"), "x", [], {}, True]
    for _ in range(600):
        name = draw.choice(list(frames))
        table = json.loads(frames[name]["_object"])
        cells = draw.choice([*table["data"] * 4, *table.values()])
        cells[draw.randrange(len(cells))] = draw.choice(values)
        path.write_text(json.dumps(frames | {name: frames[name] | {"_object": json.dumps(table)}}))
        try:
            import_grid(str(path), feeder=draw.random() < 0.5)
        except InputError as error:
            assert str(error).startswith("net.json")


def test_a_simbench_code_names_the_extra_that_it_needs(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "simbench", None)
    monkeypatch.setenv("FLEXRELAY_CACHE", str(tmp_path / "empty"))
    done = flexrelay("import", "1-MV-comm--0-sw", "--out", tmp_path)
    assert (done.status, "'.[simbench]'" in done.err) == (2, True)
