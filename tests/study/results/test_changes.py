"""What a market changed: the grids before it, energy by kind, and who pays whom."""

import re
from collections import Counter

import pandapower as pp
import pandapower.networks as pn
import pytest
from commands import flexrelay
from systems import bid, feeders

from flexrelay.study import (
    Comparison,
    InputError,
    Result,
    Scenario,
    compare,
    import_scenario,
    report,
    run,
)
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
    before = before_of(result, launcher._handle)
    assert (before.unsafe_hours, result.unsafe_hours, before.total_cost) == (1, 0, 0)
    assert before.violations[["element", "value"]].values.tolist() == [["line spur", 6]] * 2
    assert Result(result.folder).before.folder == before.folder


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
    assert before_of(result, launcher._handle).violations.value.tolist() == pytest.approx([6, 3])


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
    before = before_of(run(case, "fragmented", launcher=launcher), launcher._handle)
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
        before_of(result, launcher._handle)


def test_with_no_market_a_tsos_plants_hold_their_voltage(launcher):
    before = before_of(run("three-levels", "fragmented", launcher=launcher), launcher._handle)
    assert before.private_table("tso", "voltages").v_pu.max() == pytest.approx(1)


def test_the_terminal_python_and_the_report_give_the_same_answers(tmp_path, launcher):
    case, flags = windy().save(tmp_path / "case"), ("-s", "exact", "--cost-split", "--out")
    said = flexrelay("run", case, *flags, tmp_path / "one", launcher=launcher).out
    lead = "Before the market, 1 limit is broken, for 1 h of 1 h. After it, no limit is broken."
    assert lead in " ".join(said.split()) and re.search(r"town +line spur +2 MW +1 +1.40", said)
    assert Result(tmp_path / "one").binding_limits.shadow_value.tolist() == pytest.approx([70])
    said = flexrelay("compare", case, *flags, tmp_path / "all", launcher=launcher).out
    assert re.search(r"exact +1.00 +0.00 +2 +0 +4.000", said)
    comparison = Comparison(tmp_path / "all")
    assert comparison.changes.violations_before.tolist() == [2, 2]
    assert comparison.payments.groupby("scheme").amount.sum().tolist() == pytest.approx([270] * 2)
    assert comparison.energy.query("kind == 'wind'").down_mwh.tolist() == pytest.approx([3] * 2)
    for folder in ("one", "all"):
        page = report(tmp_path / folder, launcher=launcher).read_text()
        headings = re.findall("<h2.*?>(.*?)</h2>", page)
        assert [own for own in headings if own.endswith("?")] == [
            *("What did congestion cost?", "What did the market change?"),
            *("Which limits matter?", "Where?"),
        ]
        assert (
            headings[-1] == "Rounds, bytes and disclosure" and lead.partition(" After")[0] in page
        )


def test_a_comparisons_page_gives_a_warning_once(tmp_path, launcher):
    case = windy().save(tmp_path / "case")
    (case / "town" / "acutal.csv").write_text("")
    runs = compare(case, schemes=["sequential", "exact"], launcher=launcher)
    assert report(runs.folder, launcher=launcher).read_text().count("acutal.csv is not read") == 1


@pytest.mark.parametrize("scheme", ["common", "exact"])
@pytest.mark.parametrize("limit_mw", [2, 2.01])
def test_a_limit_that_a_battery_keeps_has_its_value_or_none(scheme, limit_mw, launcher):
    """Each MW over it is bought back later: 5 - 10 € now, and 5 + 50 € then."""
    own, use = Scenario("tie", periods=2), {"use": [1, 0]}
    own.add_tso(buses=[{"bus": "t", "generation_mw": 3, "generation_profile": "use"}], profiles=use)
    buses = {"bus": ["a", "b"], "load_mw": [0, 3], "load_profile": "use"}
    lines = [{"from_bus": "a", "to_bus": "b", "x_pu": 0.1, "limit_mw": limit_mw}]
    own.add_dso("town", buses=buses, lines=lines, profiles=use)
    own.connect("town", tso_bus="t", dso_bus="a", min_mw=-9, max_mw=9)
    bids = {"bid": ["more", "less"], "direction": ["up", "down"], "price": [50, 10]}
    own.add_fsp("gas", bids=bids | {"operator": "tso", "bus": "t", "volume_mw": 9})
    store = {"asset": "store", "kind": "battery", "operator": "town", "bus": "b", "price": 5}
    own.add_fsp("pool", assets=[store | {"capacity_mw": 1, "energy_mwh": 4, "final_mwh": 2}])
    (row,) = run(own, scheme, launcher=launcher).binding_limits.itertuples()
    assert row.shadow_value == pytest.approx(50) or (limit_mw, row.unpriced_hours) == (2, 1)
