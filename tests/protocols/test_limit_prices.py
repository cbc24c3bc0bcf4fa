"""Each operator's table `limits`, judged by clearing again at a slightly wider limit."""

import math

import pytest
from reference_cascade import random_cascade
from reference_day import random_day
from systems import RESERVES, bid, feeders, line, random_system, with_more_interfaces
from systems_ac import KINDS, random_ac_system
from systems_controls import controlled, reactive_day
from systems_joint import joint_system
from systems_mixed import mixed
from systems_outages import secured
from systems_uncertain import park
from widening import limits_of, played, saving, step_for, widened

SYSTEMS = {
    "mesh": lambda: random_system(4, "meshed"),
    "minimums": lambda: random_system(3, "meshed", minimums=True),
    "n-1": lambda: secured(random_system(3, "meshed"), 3),
    "lindistflow": lambda: random_system(1, "voltage"),
    "ac": lambda: random_ac_system(4, KINDS[4]),
    "storage": lambda: random_day(4, "meshed"),
    "storage under ac": lambda: mixed(["ac", "battery"], 1),
    "cascade": lambda: random_cascade(7),
    "substations": lambda: with_more_interfaces(3),
    "controls": lambda: controlled(6, "lindistflow", inner=True),
    "steps": lambda: controlled(2, "lindistflow", 0.01),
}
SHED = [bid("cheap", "dso", "end", "up", 1.5, 150), bid("dear", "dso", "end", "up", 5, 180)]


def overloaded(load_mw=3.0):
    """The line takes 2 MW. Each MW shed at its end costs the TSO 100 € to take up."""
    return feeders(0, [*RESERVES, *SHED], load_mw=load_mw)


def rows_of(spec, tmp_path, scheme="common", operator="dso", **options):
    return played(spec, tmp_path, scheme, **options).table(operator, "limits").to_dict("records")


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_price_is_what_a_wider_limit_saves(name, tmp_path):
    spec = SYSTEMS[name]()
    common, savings = played(spec, tmp_path), {}
    for run in (common, played(spec, tmp_path, "exact", gap=1e-6)):
        rows = limits_of(spec, run)
        assert any(row.price > 1 for row in rows)
        for row in rows:
            if (key := (row.element, row.kind, row.side, row.limit)) not in savings:
                savings[key] = saving(spec, tmp_path, row, common.cost, 1e-4)
            assert row.price == pytest.approx(savings[key], rel=5e-3, abs=0.02), row
        assert len(rows) == len(savings)


@pytest.mark.slow
def test_so_it_is_where_grids_are_solved_together(tmp_path):
    """The cost itself is a search's, and is known to about a tenth of a cent."""
    common = played(spec := joint_system(1), tmp_path)
    rows = [row for row in limits_of(spec, common) if row.price * step_for(row, 1) > 1]
    assert {row.kind for row in rows} == {"apparent", "voltage"}
    for row in rows:
        expected = saving(spec, tmp_path, row, common.cost, 1e-2)
        assert row.price == pytest.approx(expected, rel=0.01, abs=1e-3 / step_for(row, 1e-2))


@pytest.mark.parametrize("scheme", ["common", "exact", "flow-based", "benders", "admm"])
def test_the_schemes_that_reach_the_optimum_give_its_price(scheme, tmp_path):
    (row,) = rows_of(overloaded(), tmp_path, scheme)
    assert row == {
        "period": 1,
        "kind": "active",
        "element": "line root-end",
        "outage": "",
        "from_bus": "root",
        "to_bus": "end",
        "bus": "",
        "limit": 2,
        "unit": "MW",
        "price": pytest.approx(250, abs=0.1),
        "side": "",
        "shared_price": pytest.approx(250, abs=0.1),
    }


@pytest.mark.parametrize("scheme", ["fragmented", "filtering", "three-layer", "idealized"])
def test_a_layered_scheme_gives_the_saving_in_layer_1(scheme, tmp_path):
    (row,) = rows_of(overloaded(), tmp_path, scheme, pricing="fixed", price={"dso": 40})
    assert row["price"] == 150 - 40


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_a_bid_that_is_just_used_up_sets_the_price_and_not_the_next(scheme, tmp_path):
    assert rows_of(overloaded(3.5), tmp_path, scheme)[0]["price"] == 250


def test_a_limit_that_is_just_reached_costs_nothing(tmp_path):
    assert [row["price"] for row in rows_of(overloaded(2.0), tmp_path)] == [0]
    assert not rows_of(overloaded(1.99), tmp_path)


def test_parallel_circuits_save_only_together(tmp_path):
    spec = overloaded()
    spec.grids["dso"]["lines"] = [line("root", "end", 1.0), line("root", "end", 1.0)]
    rows = limits_of(spec, run := played(spec, tmp_path))
    assert [(row.price, row.shared_price) for row in rows] == [(0, 250), (0, 250)]
    assert saving(spec, tmp_path, rows[0], run.cost) == pytest.approx(0, abs=1e-6)
    both = played(widened(spec, [(row, 0.01) for row in rows]), tmp_path)
    assert run.cost - both.cost == pytest.approx(0.01 * (250 + 250))


def test_an_outage_is_named_and_lines_go_by_their_names(tmp_path):
    spec = overloaded()
    spec.grids["dso"] |= {
        "security": "n-1",
        "lines": [line("root", "end", 2.0, name="Old"), line("root", "end", 9.0, name="New")],
    }
    (row,) = rows_of(spec, tmp_path)
    assert (row["element"], row["outage"], row["price"]) == ("line Old", "line New", 250)


def test_a_broken_limit_has_no_price(tmp_path):
    (row,) = rows_of(overloaded(), tmp_path, "centralized")
    assert (row["element"], row["limit"], row["price"]) == ("line root-end", 2, None)


def test_a_limit_that_only_trims_forwarded_bids_has_no_price(tmp_path):
    spec = feeders(10, [*RESERVES, bid("plant", "dso", "end", "up", 5, 10)])
    assert [row["price"] for row in rows_of(spec, tmp_path, "envelope")] == [None]


@pytest.mark.parametrize(("scheme", "operator"), [("common", "tso"), ("exact", "dso")])
def test_an_interface_is_priced_by_whoever_knows_both_its_ends(scheme, operator, tmp_path):
    spec = overloaded()
    spec.interfaces[0]["max_mw"] = 1.8
    (row,) = rows_of(spec, tmp_path, scheme, operator)
    assert (row["kind"], row["side"], row["price"]) == ("interface", "upper", 250)


def test_a_voltage_that_only_reactive_power_mends_has_its_price(tmp_path):
    spec = reactive_day([0.08])
    run = played(spec, tmp_path)
    (row,) = limits_of(spec, run)
    assert row.price > 1
    assert row.price == pytest.approx(saving(spec, tmp_path, row, run.cost), rel=1e-3)


def test_a_price_that_the_ports_hide_is_left_empty(tmp_path):
    """Two of these lines join two substations, so the price of their angle could stand in."""
    spec = with_more_interfaces(0)
    hidden, known = (limits_of(spec, played(spec, tmp_path, s)) for s in ("common", "exact"))
    assert sum(math.isnan(row.price) for row in hidden) == 2
    assert all(row.price > 0 for row in known)
    cuts = limits_of(spec, played(spec, tmp_path, "benders"))
    assert all(math.isnan(row.price) for row in cuts if row.operator != "tso")


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_with_a_margin_the_narrower_limit_has_the_price(scheme, tmp_path):
    run = played(spec := park(), tmp_path, scheme, risk=0.05)
    (row,) = run.table("dso", "limits").itertuples()
    kept_to = run.table("dso", "margins").set_index("element").kept_to[row.element]
    assert row.limit == pytest.approx(kept_to) and row.limit < 4
    spec.grids["dso"]["lines"][0]["limit_mw"] += 0.01
    saved = run.cost - played(spec, tmp_path, scheme, risk=0.05).cost
    assert saved > 0 and row.price == pytest.approx(saved / 0.01, rel=1e-3)
