"""Whose grid an imported one is, which model it gets, and flags that cannot do all they ask."""

import json
import shutil

import pandapower as pp
import pandas as pd
import pytest
from commands import flexrelay
from harness import play

from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system

pytestmark = pytest.mark.filterwarnings("ignore")
MESH = """mpc.version = '2'; mpc.baseMVA = 100;
mpc.bus = [
1 3 0  0  0 0 1 1 0 KV 1 1.1 0.9;
2 1 40 20 0 0 1 1 0 KV 1 1.1 0.9;
3 1 50 20 0 0 1 1 0 KV 1 1.1 0.9;
4 1 0  0  0 0 1 1 0 KV 1 1.1 0.9;
];
mpc.gen = [1 90 0 Inf -Inf 1 100 1 400 0; 4 0 0 50 -50 1 100 0 30 0];
mpc.branch = [
1 2 0.1 0.3 0 0 0 0 0 0 1; 2 3 0.1 0.3 0 0 0 0 0 0 1;
3 4 0.05 0.2 0 0 0 0 0 0 1; 4 1 0.05 0.2 0 0 0 0 0 0 1;
];
"""
RUNNING, HOLDING = "mpc.gen(2, 8) = 1;", "mpc.bus(4, 2) = 2;"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "case"


@pytest.fixture
def attempt(tmp_path, out):
    def done(source, *options):
        if isinstance(source, pp.pandapowerNet):
            pp.to_json(source, str(source := tmp_path / "net.json"))
        elif source.startswith("mpc"):
            (tmp_path / "grid.m").write_text(source.replace("KV", "132"))
            source = tmp_path / "grid.m"
        return flexrelay("import", source, *options, "--system", "--json", "--out", out)

    return done


@pytest.fixture
def imported(attempt):
    def summary(source, *options):
        done = attempt(source, *options)
        assert done.status == 0, done.err
        return json.loads(done.out)

    return summary


def voltages(played, operator):
    table = pd.DataFrame(played.table(operator, "voltages"))
    return table.set_index(table.bus.astype(int)).v_pu


@pytest.mark.parametrize(
    ("text", "role"),
    [
        (MESH, "DSO"),
        (MESH.replace("KV", "0"), "DSO"),
        (MESH + HOLDING, "DSO"),
        (f"{MESH}{RUNNING} mpc.gen(2, 1) = 1;", "DSO"),
        (f"{MESH}{RUNNING} mpc.gen(2, 2) = 5;", "DSO"),
        (f"{MESH}{RUNNING}{HOLDING} mpc.gen(2, 9) = 0;", "DSO"),
        (f"{MESH}{RUNNING} mpc.bus(4, 2) = 3;", "DSO"),
        (MESH + RUNNING + HOLDING, "TSO"),
        (f"{MESH}{RUNNING} mpc.gencost = [2 0 0 2 9 0; 2 0 0 2 7 0];", "TSO"),
        (MESH.replace("KV", "220"), "TSO"),
    ],
    ids=range(10),
)
def test_a_mesh_is_a_dsos_unless_it_steers_plants_of_its_own(imported, text, role):
    assert f"taken as a {role}'s grid" in imported(text)["choice"]


def test_a_mesh_that_sags_is_not_called_safe(imported, out):
    imported(MESH)
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 132)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2], [40, 50], [20, 20])
    for start, (r, x) in enumerate([(0.1, 0.3), (0.1, 0.3), (0.05, 0.2), (0.05, 0.2)]):
        pp.create_impedance(net, start, (start + 1) % 4, r, x, 100)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() < 0.9
    assert play(out, "common").status == "infeasible"
    (out / "dso/buses.csv").write_text(
        (out / "dso/buses.csv").read_text().replace(",0.9,", ",0.7,")
    )
    found = voltages(play(out, "common"), "dso").sort_index()
    assert found.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)


@pytest.mark.parametrize(("options", "warned"), [((), True), (("--role", "tso"), False)])
def test_every_run_tells_of_a_guess_that_leaves_voltages_unchecked(imported, out, options, warned):
    imported(MESH + RUNNING + HOLDING, *options)
    assert ("--role dso" in " ".join(play(out, "common").summary.warnings)) == warned


def two_substations(slack_generator=False):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110)
    if slack_generator:
        pp.create_gen(net, 0, 30, vm_pu=1.03, slack=True)
    else:
        pp.create_ext_grid(net, 0, vm_pu=1.03, min_p_mw=-90, max_p_mw=90)
        pp.create_ext_grid(net, 3, vm_pu=0.99, va_degree=-1, min_p_mw=-90, max_p_mw=90)
    for start, end in ((0, 1), (1, 2), (2, 3), (0, 2)):
        pp.create_line_from_parameters(net, start, end, 30, 0.1, 0.4, 9, 0.6)
    pp.create_loads(net, [1, 2, 3], [20, 15, 4], [6, 5, 1])
    return net


def test_a_slack_generator_is_no_plant(imported):
    assert "taken as a DSO's grid" in imported(two_substations(slack_generator=True))["choice"]


@pytest.mark.parametrize("options", [(), ("--grid-model", "ac")])
def test_substations_below_one_bus_are_ac(imported, out, options):
    net = two_substations()
    dso = imported(net, *options)["operators"]["dso"]
    assert (dso["grid_model"], dso["interfaces"]) == ("ac", 2)
    pp.runpp(net, numba=False)
    for scheme in ("common", "exact"):
        played = play(out, scheme)
        assert played.status == "safe"
        found = voltages(played, "dso").sort_index()
        assert found.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)
        flows = [at.flow_mw for at in played.summary.interfaces]
        assert sum(flows) == pytest.approx(net.res_ext_grid.p_mw.sum())


def test_substations_close_a_loop_for_lindistflow(attempt):
    done = attempt(two_substations(), "--grid-model", "lindistflow")
    assert (done.status, "give --grid-model ac or dc" in done.err) == (2, True)


@pytest.mark.parametrize(
    ("options", "models"),
    [
        ((), ["dc", "ac"]),
        (("--grid-model", "ac"), ["ac", "ac"]),
        (("--grid-model", "dc"), ["dc", "dc"]),
        (("--security", "n-1"), ["dc", "dc"]),
    ],
)
def test_the_models_of_a_grid_with_several_substations(imported, out, options, models):
    operators = imported(two_substations(), *options)["operators"]
    assert [each["grid_model"] for each in operators.values()] == models
    assert [at.shared_voltage for at in read_system(out).interfaces] == [models[0] == "ac"] * 2


def test_a_feeder_shares_the_voltage_of_an_ac_tso_unless_outages_are_checked(
    imported, out, tmp_path
):
    rated = MESH.replace("0.3 0 0", "0.3 0 200")
    held = rated.replace("KV 1 1.1 0.9", "KV 1 1 1", 1).replace("KV", "20")
    (tmp_path / "below.m").write_text(held)
    options = ("--feeder", tmp_path / "below.m", "--bus", 2, "--grid-model", "ac")
    imported(rated.replace("KV", "380"), *options)
    system = read_system(out)
    assert [system.agents[name].ratings for name in system.operators] == ["power", "power"]
    root = read_grid(out, system, "dso").buses[0]
    assert system.interfaces[0].shared_voltage and root.v_set_pu is None
    assert root.v_min_pu <= 0.9 and root.v_max_pu >= 1.1
    shutil.rmtree(out)
    operators = imported(rated.replace("KV", "380"), *options, "--security", "n-1")["operators"]
    assert [each["grid_model"] for each in operators.values()] == ["dc", "ac"]


def test_an_external_grid_with_reactive_limits_still_holds_its_voltage(imported, out):
    net = two_substations()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = [[-5, 5], [None, None]]
    imported(net, "--role", "tso", "--grid-model", "ac")
    buses = {bus.name: bus for bus in read_grid(out, read_system(out), "tso").buses}
    assert (buses["0"].v_min_pu, buses["0"].v_max_pu, buses["0"].mvar_range) == (
        1.03,
        1.03,
        (-5, 5),
    )
    assert (buses["3"].v_set_pu, buses["3"].mvar_range) == (0.99, None)


def test_security_names_the_grids_that_it_does_not_cover(imported, out, tmp_path):
    (tmp_path / "below.m").write_text(MESH.replace("KV", "20").replace("0.9;", "0.5;"))
    options = ("--feeder", tmp_path / "below.m", "--bus", 2, "--security", "n-1")
    summary = imported(MESH.replace("KV", "380"), *options)
    assert "no outage is checked in dso; add --grid-model dc" in summary["warnings"][-1]
    assert "--security n-1 holds only in dc grids" in (out / "dso/left_out.csv").read_text()


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("mpc.bus(:, 3) = 0;", ("--flexible-load", 0.1)),
        ("mpc.gencost = [2 0 0 2 9 0; 2 0 0 2 7 0];", ("--seed", 4)),
    ],
)
def test_a_flag_with_nothing_to_act_on_says_so(imported, code, options):
    assert f"{options[0]} changes nothing" in imported(MESH + code, *options)["warnings"][-1]
