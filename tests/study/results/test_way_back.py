"""A result, written back into its pandapower net, and judged there by `runpp` or `rundcpp`."""

import copy
import shutil

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest

from flexrelay.study import InputError, Result, Scenario, compare, import_scenario, run

pytestmark = pytest.mark.filterwarnings("ignore")
SHAPE = np.array([[0.3], [1.0]])


def town():
    """A three-winding transformer with a tap, a closed switch, and a park behind a weak cable."""
    net = pp.create_empty_network()
    high, mid, low, bar, far = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20))
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.97, 1.03
    net.bus.loc[high, "max_vm_pu"] = 1.1
    pp.create_ext_grid(net, high, 1.05)
    pp.create_transformer3w(net, high, mid, low, "63/25/38 MVA 110/20/10 kV", tap_pos=0)
    pp.create_switch(net, mid, bar, "b")
    pp.create_line(net, mid, far, 9, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [mid, bar, far, low], [2, 1, 0.5, 4], [0.5, 0.2, 0.1, 1], scaling=0.8)
    pp.create_sgen(net, far, 14, type="wind", scaling=0.9)
    pp.create_sgen(net, far, 1, type="pv", min_q_mvar=-0.4, max_q_mvar=0.4)
    pp.create_motor(net, low, 0.4, 0.9)
    pp.create_storage(net, far, 0.0, 2, soc_percent=50, min_p_mw=-1, max_p_mw=1)
    return net


def series(net, more=1.0):
    loads = [[1, 0.5, 1, 1], [0.6, 1, 0.2, 0.9]] * net.load.p_mw.to_numpy()
    plants = SHAPE * net.sgen.p_mw.to_numpy()
    return {"load.p_mw": pd.DataFrame(loads * more), "sgen.p_mw": pd.DataFrame(plants / more)}


def table(result, operator, name, period):
    return result.private_table(operator, name).query(f"period == {period}")


def larger_end(net, column):
    start, end = net.res_line[column.format("from")], -net.res_line[column.format("to")]
    return start.where(abs(start) >= abs(end), end)


def gaps(result, net, period):
    """Between the run and pandapower: in p.u. at any bus, and in MVA on any line of its own."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    pu, mva = [], []
    ends = net.line.from_bus.astype(str) + "-" + net.line.to_bus.astype(str)
    theirs = (larger_end(net, "p_{}_mw") + 1j * larger_end(net, "q_{}_mvar")).groupby(ends).sum()
    for name in (name for name in result.operators.index if name != "tso" or len(net.gen)):
        own = table(result, name, "voltages", period).query("bus.str.isdecimal()")
        pu += list(abs(own.v_pu.to_numpy() - net.res_bus.vm_pu[own.bus.astype(int)].to_numpy()))
        own = table(result, name, "flows", period)
        ours = (own.flow_mw + 1j * own.flow_mvar).groupby(own.from_bus + "-" + own.to_bus).sum()
        mva += list(abs(ours - theirs).dropna())
    drawn = result.interfaces.query(f"period == {period}").flow_mw.sum()
    if not (len(net.gen) or result.outturn):
        mva.append(abs(drawn - net.res_ext_grid.p_mw.sum()))
    return np.max(pu), np.max(mva)


def assert_agrees(result, net):
    for period in result.periods.period:
        result.write_to(net, period)
        pu, mva = gaps(result, net, period)
        assert pu < 1e-6 and mva < 1e-4, (period, pu, mva)


@pytest.fixture(scope="module")
def stored(tmp_path_factory, launcher):
    folder, net = tmp_path_factory.mktemp("town"), town()
    case = import_scenario(net, series=series(net), minutes=60, role="dso", out=folder / "case")
    return run(case, "exact", out=folder / "run", launcher=launcher).folder


def test_the_real_elements_get_it_and_nothing_accumulates(stored):
    result, net, fresh = Result(stored), town(), town()
    assert_agrees(result, net)
    assert len(net.sgen) == 2 and net.trafo3w.tap_pos[0] != 0
    sold = result.activations.query("period == 2 and asset == 'sgen0'")
    assert 0.9 * net.sgen.p_mw[0] == pytest.approx(12.6 - sold.mw.sum()) and sold.mw.sum() > 1
    assert list(net.load.p_mw) == pytest.approx([1.2, 1, 0.1, 3.6])
    for own in (net, fresh):
        result.write_to(own, 1)
    assert pp.toolbox.nets_equal(net, fresh, check_without_results=True, name_selection=TABLES)


TABLES = ["load", "sgen", "storage", "trafo3w", "ext_grid"]


@pytest.mark.parametrize("column", ["sgen.p_mw", "sgen.q_mvar", "trafo3w.tap_pos"])
def test_the_judge_sees_each_part(column, stored):
    result, net, (name, key) = Result(stored), town(), column.split(".")
    result.write_to(net, 2)
    net[name][key] = town()[name][key]
    assert gaps(result, net, 2)[0] > 1e-3


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("errors", ["given", "made up"])
def test_what_happened_is_written(errors, real_time, tmp_path, launcher):
    net = town()
    more = {"actual": series(net, 1.15)} if errors == "given" else {"forecast_error": 0.15}
    options = {"minutes": 60, "role": "dso", "flexible_load": 0.2, **more}
    case = import_scenario(net, series=series(net), out=tmp_path, **options)
    assert_agrees(result := run(case, "common", real_time=real_time, launcher=launcher), net)
    if errors == "given" and not real_time:
        shed_mw = table(result, "dso-fsp", "deliveries", 2).actual_mw[:2].to_numpy()
        assert list(net.load.p_mw[:2] + shed_mw / 0.8) == pytest.approx([1.2 * 1.15, 1.15])


@pytest.mark.parametrize("errs", [False, True])
def test_what_was_added_to_the_scenario_gets_an_element_of_its_own(errs, stored, launcher):
    scenario, net = Scenario.load(stored.parent / "case"), town()
    bid = {"bid": "mill", "direction": "down", "volume_mw": 0.7, "price": 200}
    fleet = {"fleet": "homes", "kind": "heat_pump", "count": 50, "power_kw": 3, "price": 1}
    at = {"operator": "dso", "bus": "4"}
    scenario.add_fsp("more", bids=[bid | at], fleets=[fleet | at])
    if errs:
        scenario["more", "fleets"]["profile"] = "cold"
        scenario["more", "profiles"] = {"period": [1, 2], "cold": [0.5, 0.5]}
        scenario["more", "actual"] = {"period": [1, 2], "cold": [0.9, 0.2]}
    scenario.agents["dso"]["power_factor"] = 0.98
    scenario["dso", "buses"]["load_mw"] *= 1.1
    result = compare(scenario, schemes=["common"], launcher=launcher).result("common")
    assert_agrees(result, net)
    assert list(net.sgen.name[2:]) == ["flexrelay"] and net.sgen.p_mw.iloc[2] < -0.7


def test_storage_that_was_left_out_is_idle(tmp_path, launcher):
    net = town()
    net.storage["p_mw"] = 0.5
    case = import_scenario(net, role="dso", no_storage=True, out=tmp_path)
    assert_agrees(run(case, "common", launcher=launcher), net)
    assert net.storage.p_mw[0] == 0


def test_a_cascade_of_zones_is_one_net_again(tmp_path, launcher):
    net = town()
    net.bus["zone"] = ["up", "up", "up", "up", "down"]
    options = {"minutes": 60, "role": "dso", "zones": "each"}
    result = run(import_scenario(net, series=series(net), out=tmp_path, **options), "common")
    assert set(result.operators.index) == {"tso", "up", "down"}
    for period in (1, 2):
        result.write_to(net, period)
        pp.runpp(net, numba=False)
        own = table(result, "down", "voltages", period)
        assert list(own.v_pu) == pytest.approx(list(net.res_bus.vm_pu[own.bus.astype(int)]))


def two_slacks():
    net = networks.case9()
    net.gen["in_service"] = [True, False]
    index = pp.create_ext_grid(net, net.gen.bus[1], min_p_mw=10, max_p_mw=270)
    net.ext_grid.loc[index, ["min_q_mvar", "max_q_mvar"]] = -300, 300
    pp.create_poly_cost(net, index, "ext_grid", 22)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (networks.mv_oberrhein, {}),
        (networks.case9, {"grid_model": "ac", "forecast_error": True}),
        (two_slacks, {"grid_model": "ac"}),
    ],
)
def test_pandapowers_own_nets_agree(make, options, tmp_path, launcher):
    net = make()
    assert_agrees(
        run(import_scenario(net, out=tmp_path, **options), "common", launcher=launcher), net
    )


@pytest.mark.parametrize(("model", "errs"), [("dc", False), ("dc", True), ("ac", True)])
def test_each_net_of_several_gets_its_own_part(model, errs, tmp_path, launcher):
    top, feeder = networks.case9(), town()
    pp.to_json(feeder, path := str(tmp_path / "town.json"))
    options = {"feeder": [path, path], "bus": [4, 6], "grid_model": model, "forecast_error": errs}
    case = import_scenario(top, out=tmp_path / "case", **options)
    result, solve = (
        run(case, "common", launcher=launcher),
        {"dc": pp.rundcpp, "ac": pp.runpp}[model],
    )
    with pytest.raises(InputError, match="several times, as dso1, dso2; name one as operator="):
        result.write_to(feeder)
    for _ in range(2):
        result.write_to(top)
        result.write_to(feeder, operator="dso2")
    for net in (top, feeder):
        solve(net, numba=False)
    flows_mw = table(result, "tso", "flows", 1).flow_mw
    assert list(larger_end(top, "p_{}_mw")) == pytest.approx(list(flows_mw), abs=1e-3)
    added = pd.concat([top.sgen, top.gen]).query("name == 'flexrelay' and bus == 6")
    assert feeder.res_ext_grid.p_mw[0] == pytest.approx(-added.p_mw.sum(), abs=1e-4)


@pytest.mark.slow
def test_a_simbench_day_agrees(tmp_path, launcher):
    import simbench

    net = simbench.get_simbench_net(code := "1-MV-rural--2-sw")
    sizes, taps = (len(net.sgen), len(net.load)), net.trafo.tap_pos.copy()
    case = import_scenario(code, days="2016-07-25", minutes=720, out=tmp_path)
    assert_agrees(run(case, "common", launcher=launcher), net)
    assert (len(net.sgen), len(net.load)) == sizes
    assert (net.trafo.tap_pos != taps).all() and net.sgen.q_mvar.any()


def moved_load():
    net = town()
    net.load.loc[0, "bus"] = 2
    return net


@pytest.mark.parametrize(
    ("make", "period", "message"),
    [
        (networks.case9, 1, "not the source of dso: its table bus has 9 rows, where .* had 5"),
        (moved_load, 1, "its table load has other elements"),
        (dict, 1, "takes a pandapower net or a PyPSA network, not a dict"),
        (town, 0, "from 1 to 2"),
        (town, None, "from 1 to 2"),
    ],
)
def test_a_wrong_net_or_period_is_refused_and_changes_nothing(make, period, message, stored):
    before = copy.deepcopy(net := make())
    with pytest.raises(InputError, match=message):
        Result(stored).write_to(net, period)
    assert all(net[name].equals(before[name]) for name in TABLES if name in net)


def test_a_scenario_that_has_moved_is_asked_for(stored, tmp_path, launcher):
    case = shutil.copytree(stored.parent / "case", tmp_path / "old")
    result, net = run(case, "common", launcher=launcher), town()
    case.rename(tmp_path / "new")
    with pytest.raises(InputError, match="give its folder as scenario="):
        result.write_to(net, 1)
    result.write_to(net, 2, scenario=tmp_path / "new")
    assert gaps(result, net, 2)[0] < 1e-6
    with (tmp_path / "new" / "dso" / "buses.csv").open("a") as buses:
        buses.write("\n")
    with pytest.raises(InputError, match="is not the scenario as this run read it"):
        result.write_to(net, 2, scenario=tmp_path / "new")
    with pytest.raises(InputError, match="does not come from a pandapower net"):
        run("pjm5", "common", launcher=launcher).write_to(net)
