"""What a market changed: the grids before it, energy by kind, and who pays whom."""

from collections import Counter

import pandapower as pp
import pandapower.networks as pn
import pytest
from systems import bid, feeders

from flexrelay.study import InputError, Result, Scenario, import_scenario, run
from flexrelay.study.launch.before import before_of


def windy(**keys):
    """A park of 5 MW and roofs of 1 MW behind a line of 2 MW, for two half hours."""
    own = Scenario("windy", periods=2, minutes=30)
    own.add_tso(buses=[{"bus": "t", "load_mw": 6}])
    lines = [{"from_bus": "a", "to_bus": "b", "x_pu": 0.1, "limit_mw": 2, "name": "spur"}]
    own.add_dso("town", buses={"bus": ["a", "b"]}, lines=lines)
    own.connect("town", tso_bus="t", dso_bus="a", min_mw=-9, max_mw=9)
    plants = {"asset": ["park", "roofs"], "kind": ["wind", "solar"], "capacity_mw": [5, 1]}
    own.add_fsp("green", assets=plants | {"operator": "town", "bus": "b", "price": [20, 10]} | keys)
    own.add_fsp(
        "gas",
        bids=[
            {
                "bid": "gas",
                "operator": "tso",
                "bus": "t",
                "direction": "up",
                "volume_mw": 9,
                "price": 50,
            }
        ],
    )
    return own


def test_energy_payments_and_the_grid_before_by_hand(launcher):
    result = run(windy(), "fragmented", pricing="fixed", price={"town": 7}, launcher=launcher)
    assert result.energy.down_mwh.to_dict() == pytest.approx(
        {"plain bid": 0, "solar": 1, "wind": 3}
    )
    assert "Curtailed: 1.000 MWh of solar and 3.000 MWh of wind" in repr(result)
    paid = {(row.payer, row.payee): row.amount for row in result.payments.itertuples()}
    assert paid == pytest.approx({("tso", "gas"): 200, ("town", "green"): 70, ("town", "tso"): 28})
    before = before_of(result, launcher)
    assert (before.unsafe_hours, result.unsafe_hours, before.total_cost) == (1, 0, 0)
    assert before.violations[["element", "value"]].values.tolist() == [["line spur", 6]] * 2
    assert before_of(Result(result.folder)).folder == before.folder


@pytest.mark.parametrize(
    ("case", "scheme", "options"),
    [
        ("cascade-3", "envelope", {"pricing": "midpoint"}),
        ("three-levels", "sequential", {}),
        ("pjm5", "exact", {"settlement": "cleared"}),
        ("wind-and-sun", "filtering", {"real_time": True}),
    ],
)
def test_the_payments_are_each_partys_books(case, scheme, options, launcher):
    result, net = run(case, scheme, launcher=launcher, **options), Counter()
    for row in result.payments.itertuples():
        net.update({row.payer: row.amount, row.payee: -row.amount})
    books = result.operators.net_cost.to_dict() | (-result.fsps.revenue).to_dict()
    assert {name: net[name] for name in books} == pytest.approx(books, abs=1e-3)


@pytest.mark.parametrize("scheme", ["common", "exact", "fragmented", "flow-based"])
def test_an_infeasible_run_lists_what_stays_broken(scheme, launcher):
    own = windy(down_share=0.5, profile="more")
    own["green", "profiles"] = {"more": [0.5, 1]}
    result = run(own, scheme, launcher=launcher)
    assert result.status == "infeasible"
    (row,) = result.unmendable.itertuples()
    assert (row.operator, row.period, row.value) == ("town", 2, pytest.approx(3))
    assert before_of(result, launcher).violations.value.tolist() == pytest.approx([6, 3])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "options"), [(pn.case33bw, {}), (pn.case30, {"grid_model": "ac"})]
)
def test_the_grid_before_is_pandapowers(make, options, tmp_path, launcher):
    pp.runpp(net := make(), enforce_q_lims=True, tolerance_mva=1e-9)
    case = Scenario.load(import_scenario(make(), out=tmp_path / "case", **options))
    if options:
        # With no imbalance, it does not matter that the two tools have different slack buses.
        case["tso", "buses"].loc[0, "generation_mw"] = net.res_ext_grid.p_mw[0]
    before = before_of(run(case, "fragmented", launcher=launcher), launcher)
    name = "tso" if options else "dso"
    found = before.private_table(name, "voltages").set_index("bus").v_pu
    assert found.tolist() == pytest.approx(
        net.res_bus.vm_pu[found.index.astype(int)].tolist(), abs=1e-6
    )


def test_a_changed_scenario_has_no_before(tmp_path, launcher):
    case = feeders(1, [bid("b", "tso", "t", "up", 9, 100)]).write(tmp_path / "case")
    result = run(case, "common", launcher=launcher)
    (case / "dso" / "left_out.csv").write_text("")
    with pytest.raises(InputError, match="not the scenario as this run read it"):
        before_of(result, launcher)


def test_with_no_market_a_tsos_plants_hold_their_voltage(launcher):
    before = before_of(run("three-levels", "fragmented", launcher=launcher), launcher)
    assert before.private_table("tso", "voltages").v_pu.max() == pytest.approx(1)
